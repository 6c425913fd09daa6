"""Heston's model, with a network for each entry of f and of Σ."""

import numpy as np

import sdelang as sl
from cases import STEP, diagonal_errors, gallery
from paper.session import draw_maps, panels
from sdelang import dt
from table import Row


def rows(session):
    heston, network, errors = gallery("heston"), session.network(), []
    if network is None:
        return
    truth, (x, v) = heston.model, heston.model.state
    dN1, dN2 = sl.wiener("N1 N2", sl.Covariance("S", network, 2, "diagonal")(x, v))
    f, g = sl.Unknown("f", network), sl.Unknown("g", network)
    candidate = sl.SDE({x: f(x, v) * dt + dN1, v: g(x, v) * dt + dN2}, bounds=truth.bounds)
    for seed in session.seeds(5):
        data = sl.simulate(truth, heston.x0, 1, STEP, session.size(1000, 300), seed=seed)
        result, points = sl.fit(candidate, data, seed=seed), data.values[:, ::10].reshape(-1, 2)
        errors.append([sl.metrics.drift_error(truth, result, data), *diagonal_errors(truth, result, points)])
    for name, error in zip(("f", "Σ₁₁", "Σ₂₂"), np.median(errors, axis=0), strict=True):
        yield Row(f"Heston with networks, {name}", error, high=0.1, beside="plot")

    true, found = (sl.evaluate(model, points) for model in (truth, result.model))
    figure, axes = panels(2, 2, subplot_kw={"xlabel": "x", "ylabel": "v"})
    for k, name in enumerate(("Σ₁₁", "Σ₂₂")):
        values = [own.covariance[:, k, k] for own in (true, found)]
        draw_maps(axes[k], points, values, [f"true {name}", f"learned {name}"])
    session.save(figure, "heston-noise")
    figure, axes = panels(1, 2)
    for k, own in enumerate(axes):
        own.hist(points[:, k], 60, color="0.85")
        own.set(
            yticks=[], xlabel=str(truth.state[k]), title=f"drift of {truth.state[k]}, over the data's density"
        )
        front, order = own.twinx(), np.argsort(points[:, k])
        front.plot(points[::20, k], found.drift[::20, k], ".", markersize=2, label="learned")
        front.plot(points[order, k], true.drift[order, k], "k--", label="true")
        front.legend(frameon=False, markerscale=4)
        front.yaxis.tick_left()
    session.save(figure, "heston-drift")
    session.save(sl.plot.paths(truth, result, data), "heston-paths")
