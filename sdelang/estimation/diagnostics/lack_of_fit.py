"""Lack-of-fit tests: the drift or the noise has the wrong form if the innovations depend on a covariate.

See the NIST/SEMATECH e-Handbook of Statistical Methods, section 4.4.4.6.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations

_GROUPS = 12


class _Points(NamedTuple):
    """The increments that count. Arrays are (states with noise, points)."""

    white: np.ndarray
    expected: np.ndarray  # the drift over the step, in units of the noise
    regressor: (
        np.ndarray
    )  # what a missing drift would add: a constant, or for a mode a multiple of its own drift


def lack_of_fit(innovations: Innovations) -> Findings:
    series, counted = innovations.series, innovations.at_places
    if (
        "drift form" not in innovations.checks
        or innovations.counted.shape[1] < 2 * thresholds.FEWEST_IN_GROUP
    ):
        return
    roots, expected = np.sqrt(counted(series.steps) * innovations.steps_spanned), innovations.expected
    points = _Points(
        innovations.counted,
        expected,
        expected if innovations.by_mode else np.broadcast_to(roots, expected.shape),
    )
    groups = {name: _groups(counted(values)[0]) for name, values in innovations.covariates.items()}
    chance = thresholds.FORM_CHANCE / len(groups) / len(expected)
    drift = {
        name: _drift_missed(points, numbers, innovations.first_free_lag, chance, innovations.by_mode)
        for name, numbers in groups.items()
    }
    if drift[name := max(drift, key=drift.__getitem__)] > thresholds.MISSED_SHARE:
        remedy = (
            "Check the operator and the boundary, or use fewer modes: a grid or an instrument distorts the highest."
            if name == "the mode"
            else "Give it another form or a larger space, such as BSpline()."
        )
        yield Finding(
            "drift", f"The residuals show a drift that the model lacks, which varies with {name}. {remedy}"
        )
    if "noise form" not in innovations.checks:
        return
    noise = {name: _noise_missed(points, numbers, chance) for name, numbers in groups.items()}
    if noise[name := max(noise, key=noise.__getitem__)] > thresholds.MISSED_SHARE:
        yield Finding(
            "noise",
            f"The residuals' variance changes with {name}, by {noise[name]:.0%} in root mean square. "
            "Give the noise another form or a larger space.",
        )


def _groups(values: np.ndarray) -> np.ndarray:
    """Return numbers for groups of about equal size, in order of value."""
    some = np.sort(values[:: len(values) // 512 | 1])
    count = min(_GROUPS, len(values) // thresholds.FEWEST_IN_GROUP)
    numbers = np.zeros(len(values), dtype=np.int8)
    for edge in np.unique(some[np.arange(1, count) * len(some) // count]):
        numbers += values > edge
    return numbers.astype(np.intp)


def _beyond_chance(sums: np.ndarray, variances: np.ndarray, chance: float) -> bool:
    seen = variances > 0
    return bool(special.chdtrc(np.count_nonzero(seen), np.sum(sums[seen] ** 2 / variances[seen])) < chance)


def _drift_missed(points: _Points, groups: np.ndarray, overlap: int, chance: float, by_mode: bool) -> float:
    worst = 0.0
    for white, expected, regressor in zip(*points, strict=True):
        scores = white * regressor
        sums, variances = np.bincount(groups, scores), overlap * np.bincount(groups, scores * scores)
        if _beyond_chance(sums, variances, chance):
            sizes = np.bincount(groups, regressor * regressor)
            missed = np.nansum((sums**2 - variances) / sizes)
            # The fastest modes dwarf the others, so each group of modes is held to its own drift.
            shares = (abs(sums) - 2 * np.sqrt(variances)) / sizes
            worst = max(
                worst, np.nanmax(shares) if by_mode else np.sqrt(missed / (expected @ expected + missed))
            )
    return float(worst)


def _noise_missed(points: _Points, groups: np.ndarray, chance: float) -> float:
    worst, counts = 0.0, np.bincount(groups)
    for white in points.white:
        excess = white * white / np.mean(white * white) - 1
        sums, variances = np.bincount(groups, excess), counts * np.mean(excess * excess)
        if _beyond_chance(sums, variances, chance):
            worst = max(worst, float(np.sqrt(np.nansum((sums**2 - variances) / counts) / len(groups))))
    return worst
