"""Signs that the data are not what the model takes them for."""

import math

import numpy as np

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations, Runs


def mismatches(innovations: Innovations) -> Findings:
    """Yield the states that wrap around, are coarsely rounded, or break an equation that has no noise."""
    if innovations.by_mode or np.count_nonzero(innovations.keep) < thresholds.FEWEST_STEPS:
        return
    runs, exact = innovations.runs, "measurement noise" in innovations.checks
    states, changes = map(innovations.at_places, innovations.series[:2])
    for k, state in enumerate(innovations.names):
        noise_free = k in innovations.noise_free
        if span := _wrap(states[k], changes[k]):
            yield Finding(
                "wrapped",
                f"{state} jumps from one end of its range to the other (by {span:.3g}), as an angle or a position "
                "in a periodic box does. The fit takes those jumps for noise.",
                remedies.WRAPPED,
                wall=(str(state), _circle(states[k]), "periodic"),
            )
        elif not noise_free and k < innovations.values.shape[-1] and (rounded := _rounding(changes[k])):
            yield Finding(
                "rounded",
                f"{state} is rounded to steps of {rounded[0]:.3g}, and mostly stands still. Such errors are not "
                "independent from point to point.",
                remedies.for_rounding(rounded[1]),
            )
        elif noise_free and runs and (fault := _departure(runs, k, exact)):
            yield Finding(
                "equation",
                f"{state} has no noise in the model, but {fault}. Check that equation, the units of the data, "
                "and which column is which state.",
            )


def _wrap(states: np.ndarray, changes: np.ndarray) -> float:
    """Return the range of a state that leaps across all of it and otherwise moves little, and 0 for others."""
    span, sizes = float(np.ptp(states)), abs(changes)
    if sizes.max() < 0.75 * span:
        return 0.0
    leaps = sizes > span / 2
    high = states > states.min() + span / 2
    ordinary, unwrapped, *at_ends = (
        np.sqrt(np.mean(part**2)) if len(part) else 0.0
        for part in (sizes[~leaps], span - sizes[leaps], sizes[~leaps & high], sizes[~leaps & ~high])
    )
    # The two ends of a circle are one place. A peak that collapses moves far more at its top than at its foot.
    if max(at_ends) > span / 6:
        return 0.0
    # A spike also leaps, but it comes straight back.
    upper = np.count_nonzero(high)
    lone = leaps & ~np.append(leaps[1:], False) & ~np.append(False, leaps[:-1])
    stays = lone.any() and min(upper, len(states) - upper) > np.count_nonzero(leaps)
    return span if stays and 0 < ordinary < span / 6 and unwrapped < min(3 * ordinary, span / 4) else 0.0


def _circle(values: np.ndarray) -> tuple[float, float]:
    """Return the usual range of an angle that these values fill, or else their own range."""
    low, high = float(values.min()), float(values.max())
    usual = (
        (a, a + turn) for turn in (2 * math.pi, 360.0, 1.0, math.pi, 180.0, 24.0) for a in (0.0, -turn / 2)
    )
    filled = (
        (a, b)
        for a, b in usual
        if 0.95 * (b - a) < high - low and a - 1e-3 * (b - a) <= low and high <= b + 1e-3 * (b - a)
    )
    return next(filled, (low, high))


def _rounding(changes: np.ndarray) -> tuple[float, int] | None:
    """Return the grid of values that mostly stand still, and how many steps it takes to cross a cell."""
    if (moving := np.count_nonzero(changes) / len(changes)) > thresholds.MOVING or not moving:
        return None
    grid = abs(changes[changes != 0]).min()
    # A step of size σ crosses a line of the grid with probability 0.8 σ/grid.
    on_grid = np.allclose(changes / grid, np.rint(changes / grid), atol=0.01)
    return (float(grid), math.ceil((0.8 / moving) ** 2 / 3)) if on_grid else None


def _departure(runs: Runs, k: int, exact: bool) -> str:
    """Return how the changes of state k differ from its drift by the trapezoidal rule, if they do.

    Unless the measurements are taken as `exact`, their errors may dwarf the changes.
    """
    drift, keep = runs.drift[..., k], runs.keep[..., 0]
    keep = keep[:, :-2] & keep[:, 1:-1] & keep[:, 2:]
    expected = ((drift[:, 1:-1] + drift[:, 2:]) / 2 * runs.steps[:, 1:-1, :, 0])[keep]
    # The drift one point earlier shares no error of measurement with the step.
    changes, earlier = runs.changes[:, 1:-1, :, k][keep], drift[:, :-2][keep]
    if len(changes) < thresholds.FEWEST_STEPS:
        return ""
    scale = earlier @ changes / (earlier @ expected)
    error = np.linalg.norm(earlier * (changes - scale * expected)) / abs(earlier @ expected)
    unexplained = np.sum((changes - expected) ** 2) / np.sum(changes**2)
    if abs(scale - 1) > max(thresholds.OFF_SCALE, 4 * error):
        return f"it changes by {scale:.2g} times what its drift gives"
    return (
        "its drift explains less than half of its changes"
        if unexplained > thresholds.UNEXPLAINED and exact
        else ""
    )
