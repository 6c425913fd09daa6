"""Both particle systems. The kernel and Σ are always learned together."""

import numpy as np
import sympy as sp

import sdelang as sl
from cases import STEP, diagonal_errors, gallery, relative, run_swarm, separations, x, y
from paper.session import draw_maps, panels
from table import Row

# The file, φ, the power of r that the spline stands for, φ's target, and the paper's errors in φ, Σ₁₁ and Σ₂₂.
CASES = {
    "I": ("particles_1", lambda r: r - 1, 0, 0.02, ("0.02", "0.013", "0.007")),
    "II": ("particles_2", lambda r: -(np.tanh(8 * (1 - r)) + 0.67) / r, 1, 0.07, ("0.14", "0.023", "0.025")),
}


def rows(session):
    for case in CASES:
        yield from with_splines(session, case)
        yield from with_networks(session, case)


def frames(data):
    return data.values[:, ::20].reshape(-1, 30, 2)


def with_splines(session, case):
    file, kernel, power, bound, theirs = CASES[case]
    system, name, errors = gallery(file), f"Particles {case}", []
    truth = system.model
    for seed in session.seeds(5):
        data, fresh = (run_swarm(truth, own, session.size(100, 8)) for own in (seed, seed + 100))
        result = sl.fit(system.candidate, data)
        seen = np.linalg.norm(separations(data, [0, 1]), axis=1)
        errors.append(
            [
                relative(result["phi"](seen) / seen**power, kernel(seen)),
                *diagonal_errors(truth, result, frames(data)),
                sl.metrics.trajectory_error(truth, result, fresh),
                sl.metrics.wasserstein(fresh, result, fresh) / sl.metrics.wasserstein(fresh, truth, fresh),
            ]
        )
    phi, first, second, paths, distance = np.median(errors, axis=0)
    yield Row(f"{name}, φ, knots from the data", phi, high=bound, beside=theirs[0])
    yield Row(f"{name}, Σ₁₁ with splines", first, high=0.01)
    yield Row(f"{name}, Σ₂₂ with splines", second, high=0.01)
    yield Row(f"{name}, paths from new starts under the same noise", paths, beside="plot")
    yield Row(f"{name}, W₂ to new data, over the true model's", distance)

    figure = sl.plot.kernel(result, truth=lambda r: kernel(r) * r**power)
    figure.axes[0].set(title=f"{'r·' * power}φ(r), case {case}", xlabel="r")
    session.save(figure, f"particles-{case}-kernel")
    session.save(same_noise(truth, result.model, {"training": data, "new": fresh}), f"particles-{case}-paths")


def same_noise(truth, model, starts):
    figure, axes = panels(2, 2, sharex=True, sharey=True, subplot_kw={"xlabel": "x", "ylabel": "y"})
    for row, (start, data) in zip(axes, starts.items(), strict=True):
        for own, (title, system) in zip(row, {"true": truth, "learned": model}.items(), strict=True):
            run = sl.simulate(system, data.values[0, 0], 1, STEP, seed=1).values[0]
            own.plot(run[..., 0], run[..., 1], linewidth=0.6)
            own.plot(*run[-1].T, "k.")
            own.set(title=f"{title}, from a {start} start")
    return figure


def with_networks(session, case):
    (file, _, power, _, theirs), network, errors = CASES[case], session.network(), []
    if network is None:
        return
    system, noises = gallery(file), [sp.sqrt(sl.Unknown(name, network)(x, y)) for name in "ab"]
    candidate = system.swarm(system.phi(system.r) / system.r**power, *noises)
    for seed in session.seeds(5):
        data = run_swarm(system.model, seed, session.size(100, 4))
        result = sl.fit(candidate, data, seed=seed)
        errors.append(diagonal_errors(system.model, result, frames(data)))
    for entry, error, beside in zip(("Σ₁₁", "Σ₂₂"), np.median(errors, axis=0), theirs[1:], strict=True):
        yield Row(f"Particles {case}, {entry} with networks", error, high=0.025, beside=beside)

    both = [
        sl.evaluate(model, frames(data)).covariance.reshape(-1, 2, 2)
        for model in (system.model, result.model)
    ]
    figure, axes = panels(2, 2, subplot_kw={"xlabel": "x", "ylabel": "y"})
    for k, name in enumerate(("Σ₁₁", "Σ₂₂")):
        titles = [f"true {name}", f"learned {name}"]
        draw_maps(axes[k], frames(data).reshape(-1, 2), [own[:, k, k] for own in both], titles)
    session.save(figure, f"particles-{case}-noise")
