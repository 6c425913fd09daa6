"""Steps that are too long: for the drift's time scale, for a noise that changes, or because sampling paused."""

import functools
import math

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.increments.paths import Increments, IncrementSource
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.small_arrays import symmetric_pinv

_GROUPS, _SAMPLE_FOR_RATES = 6, 4096


def _tally(longest: float, part: Increments) -> np.ndarray:
    """Return the pauses' number, length and squared length, the length of all steps, and Σ Δx²/Δt over pauses."""
    totals = np.zeros(4 + len(part.columns))
    steps = np.diff(part.data._row_times()).repeat(part.n_particles)
    steps = np.where(part.keep[: len(steps)], steps, 0)
    totals[3] = steps.sum()
    if len(rows := np.flatnonzero(steps > longest)):
        totals[:3] = len(rows), steps[rows].sum(), steps[rows] @ steps[rows]
        totals[4:] = np.sum(part.batch(rows).changes ** 2 / steps[rows, None], axis=0)
    return totals


def pauses(innovations: Innovations, rate: float) -> Findings:
    """Yield pauses that decide the drift, since a step weighs as much as it is long.

    They are harmless if the state moves as slowly across them as the fitted `rate` and the short steps say.
    """
    increments = innovations.source
    if increments.step is not None or innovations.runs is None:
        return
    sample = increments.sampled.sample
    usual = float(np.median(sample.steps))
    count, length, squares, whole, *moved = increments.each(
        functools.partial(_tally, thresholds.PAUSE * usual)
    )
    if length < thresholds.PAUSED_SHARE * whole:
        return
    short = sample.steps <= thresholds.PAUSE * usual
    # The fitted rate is itself too low after long pauses. But then the state spreads less than a free walk.
    spread = np.array(moved) / count / np.mean(sample.changes[short] ** 2 / sample.steps[short, None], axis=0)
    held_back = (spread < thresholds.HELD_BACK) & (
        special.chdtr(count, count * spread) < 0.05 / len(spread) ** 0.5
    )
    if held_back.any() or rate * squares / length > innovations.step_limit.ratio:
        yield Finding(
            "pauses",
            f"{count / increments.n_particles:,.0f} pause(s) of about {length / count:.3g}, "
            f"between steps of {usual:.3g}, make up {length / whole:.0%} of the time. They are too long to count as "
            "steps, and bias the drift towards zero. Cut the paths there with "
            f"data.split({thresholds.PAUSE * usual:.2g}).",
        )


def mean_step(increments: IncrementSource) -> float:
    """Return the mean step, in which each weighs as much as it is long."""
    steps = increments.sampled.sample.steps
    return increments.step or float(np.average(steps, weights=steps))


def too_coarse(innovations: Innovations, rate: float, step: float) -> Findings:
    step = innovations.resolution or step
    ratio, limit = rate * step, innovations.step_limit
    # On few data, chance alone makes a drift look this fast.
    if ratio > max(limit.ratio, 3 * math.sqrt(2 / innovations.source.count)):
        effect = limit.effect.format(bias=min(ratio / 2, 1))
        yield Finding(
            "coarse",
            f"A step ({step:.3g}) is {ratio:.2g} times the fastest fitted time scale{effect}",
            limit.remedies,
        )


def changing_noise(innovations: Innovations) -> Findings:
    """Yield a noise that grows manyfold within a step where it nearly vanishes, so that those steps set its size."""
    if "changing noise" not in innovations.checks or innovations.runs is None:
        return
    runs, white, keep = innovations.runs, innovations.values, innovations.keep
    variances = 1 / np.einsum("...ij,...ij->...i", runs.whitening, runs.whitening)
    grows, keep = variances[:, 1:] > thresholds.GROWING_NOISE * variances[:, :-1], keep[:, :-1] & keep[:, 1:]
    if not np.any(grows & keep):
        return
    squares, weights = (np.where(keep, part[:, :-1], 0) for part in (white * white, variances))
    share = np.sum(squares * grows, axis=(0, 1, 2)) / np.sum(squares, axis=(0, 1, 2))
    # Weighted by the variance, the steps with a small one hardly count.
    ratio = np.sum(squares * weights, axis=(0, 1, 2)) / np.sum(weights, axis=(0, 1, 2))
    error = np.sqrt(2 * np.sum(weights**2, axis=(0, 1, 2))) / np.sum(weights, axis=(0, 1, 2))
    if len(
        low := ratio[
            (share > thresholds.GROWING_SHARE)
            & (ratio < 1 - np.maximum(thresholds.GROWING_SHARE, thresholds.SIGNIFICANT * error))
        ]
    ):
        yield Finding(
            "coarse",
            "Where the noise is small, it grows manyfold within a step. In a continuous process that inflates Σ, "
            f"here about {1 / low[0]:.2g} times.",
            remedies.LONG_STEPS,
        )


def fastest_rate(innovations: Innovations) -> float:
    """Return the Jacobian's largest eigenvalue, by regressing changes of the drift on those of the state."""
    if (runs := innovations.runs) is None:
        return innovations.rate
    responses, moved = runs.responses, runs.changes[:, :-1]
    keep = runs.keep[:, :-1] & np.isfinite(responses).all(axis=-1, keepdims=True)
    if innovations.by_mode:
        squares = [np.sum(np.where(keep, part, 0) ** 2, axis=(0, 1)) for part in (responses, moved)]
        return float(np.sqrt(np.nanmax(squares[0] / np.where(squares[1] > 0, squares[1], np.inf))))
    chosen = tuple(index[:: len(index) // _SAMPLE_FOR_RATES + 1] for index in np.nonzero(keep[..., 0]))
    responses, moved, drift = responses[chosen], moved[chosen], runs.drift[chosen]
    scales = np.sqrt(np.mean(moved**2, axis=0)) if len(moved) else np.zeros(1)
    if not scales.any():
        return 0.0
    responses, moved, drift = (part[:, scales > 0] / scales[scales > 0] for part in (responses, moved, drift))
    # A drift is steepest where it is largest, and one mean slope would hide that.
    count = min(_GROUPS, len(moved) // (20 * len(scales)) + 1)
    groups = np.argsort(np.einsum("ni,ni->n", drift, drift))[len(moved) % count :].reshape(count, -1)
    moved = moved[groups]
    grams, products = (moved.swapaxes(1, 2) @ right for right in (moved, responses[groups]))
    jacobians = symmetric_pinv(grams, 1e-10) @ products
    return float(np.sqrt(np.mean(abs(np.linalg.eigvals(np.nan_to_num(jacobians))).max(axis=1) ** 2)))
