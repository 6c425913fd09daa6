"""Experiment 4: the drift of an oscillator, weighted by the true Σ, by a learned one, and not at all."""

import numpy as np

import sdelang as sl
from cases import STEP, gallery, uniform, x, y
from paper.session import draw_maps, panels
from sdelang import dt
from table import Row


def rows(session):
    system = gallery("van_der_pol")
    truth, errors = system.model, []
    dN1, dN2 = sl.wiener("N1 N2", truth.covariance)
    ways = {
        "true Σ": (sl.SDE({x: system.f(x, y) * dt + dN1, y: system.g(x, y) * dt + dN2}), "likelihood"),
        "learned Σ": (system.candidate, "likelihood"),
        "identity for Σ": (system.candidate, "least-squares"),
        "the paper's two stages": (system.candidate, "two-stage"),
    }
    for seed in session.seeds(9):
        data = sl.simulate(truth, uniform(2, (500, 2), seed), 1, STEP, seed=seed)
        fits = [sl.fit(model, data, method=method) for model, method in ways.values()]
        metrics = sl.metrics.drift_error, sl.metrics.covariance_error
        errors.append([[metric(truth, fit, data) for fit in fits] for metric in metrics])
    drifts, noises = np.median(errors, axis=0)
    for name, error in zip(ways, drifts, strict=True):
        yield Row(f"4: Van der Pol f, with {name}", error, high=0.03, beside="plot")
    yield Row("4: Van der Pol Σ", noises[1], high=0.02, beside=f"its estimator: {noises[3]:.3f}")

    points = data.values[:, ::10].reshape(-1, 2)
    values = [sl.evaluate(model, points).drift for model in (truth, *(fit.model for fit in fits[:3]))]
    figure, axes = panels(2, 4, subplot_kw={"xlabel": "x", "ylabel": "y"})
    for k, name in enumerate(("f₁", "f₂")):
        titles = [f"true {name}", *(f"{name} with {way}" for way in list(ways)[:3])]
        draw_maps(axes[k], points, [own[:, k] for own in values], titles)
    session.save(figure, "experiment-4")
