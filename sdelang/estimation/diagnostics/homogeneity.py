"""Whether one model holds for all the paths and all the time: the scores of groups should scatter only by chance."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.extensions import Linearised, with_trend
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations, Runs
from sdelang.estimation.small_arrays import differences, quantile

_PERIODS, _FEWEST_PATHS, _MOST_NAMED = 8, 3, 2


class _Scores(NamedTuple):
    """The scores of an offset and a factor in each state's drift, and of a factor in its noise: (scores, points)."""

    values: np.ndarray
    information: np.ndarray
    units: np.ndarray  # the size of what each would change, for one point


def _scores(innovations: Innovations) -> _Scores:
    z, drift = innovations.counted, innovations.expected
    ones, size = np.ones_like(z), np.sqrt(np.mean(drift * drift, axis=1))
    # Without a drift, an offset matters if it adds to the spread of a path.
    reach = np.maximum(size, 1 / math.sqrt(innovations.keep.shape[1]))
    return _Scores(
        np.vstack([z, z * drift, z * z - 1]),
        np.vstack([ones, drift * drift, 2 * ones]),
        np.concatenate([reach, np.ones(2 * len(z))]),
    )


def _scatters(
    values: np.ndarray, information: np.ndarray, groups: np.ndarray, of_squares: np.ndarray
) -> Iterator[tuple[float, float]]:
    """Yield for each score the chance that it scatters so much between the groups, and the spread that this implies."""
    # Successive points mostly share a group, and such stretches are quick to sum.
    firsts = np.flatnonzero(differences(groups, -1))
    owners = groups[firsts]
    counts = np.bincount(owners, differences(np.append(firsts[1:], len(groups)), 0))
    cells = (owners + len(counts) * np.arange(len(values))[:, None]).ravel()
    sums, sizes = (
        np.bincount(cells, np.add.reduceat(table, firsts, axis=1).ravel()).reshape(len(values), -1)
        for table in (values, information)
    )
    seen = sizes > 1e-3 * sizes.max(axis=1, keepdims=True)
    sums, sizes, count = sums * seen, sizes * seen, seen.sum(axis=1)
    whole = sizes.sum(axis=1)
    # Heavy tails are allowed for by the scores' own variance.
    variances = np.maximum(np.einsum("kn,kn->k", values, values) / whole, 1.0)
    squares = (sums - sizes * (sums.sum(axis=1) / whole)[:, None]) ** 2 / variances[:, None]
    # Small groups of squares are far from normal, which widens the sum's own scatter.
    wider = 1 + of_squares * 6 * variances**2 * count / len(groups)
    totals = (squares / np.where(seen, sizes, 1)).sum(axis=1)
    chances = special.chdtrc((count - 1) / wider, totals / wider)
    spreads = np.sqrt(np.maximum(totals - count + 1, 0) * variances / whole)
    for k, own in enumerate(seen):
        if count[k] >= thresholds.FEWEST_INCREMENTS and (
            np.ptp(counts[own]) > 2 or np.ptp(sizes[k, own]) > whole[k] / count[k]
        ):
            # Where a path's own course sets its size, as at a wall, a short one looks extreme. Its square less its
            # size still has mean zero, wherever it stops.
            excess = squares[k] - sizes[k]
            chances[k] = max(chances[k], special.ndtr(-excess.sum() / math.sqrt(excess @ excess)) ** 2)
        yield (float(chances[k]), float(spreads[k])) if count[k] > 1 else (1.0, 0.0)


def _differs(scores: _Scores, groups: np.ndarray) -> str | None:
    """Return the part of the model that differs most between the groups, if any does."""
    spreads, in_noise = {}, np.arange(len(scores.values)) >= 2 * len(scores.values) // 3
    scatters = _scatters(scores.values, scores.information, groups, in_noise)
    for (chance, spread), unit, of_noise in zip(scatters, scores.units, in_noise, strict=True):
        if chance < thresholds.GROUP_CHANCE / len(scores.values) and spread / unit > thresholds.GROUP_SPREAD:
            spreads[spread / unit] = "the noise" if of_noise else "the drift"
    return spreads[max(spreads)] if spreads else None


def _differing(local: Linearised, groups: np.ndarray, dim: int) -> list[str]:
    """Return the reported numbers that differ between the groups by enough to matter, the clearest first."""
    faults, information = [], np.einsum("prn,prn->pn", local.effects, local.effects)
    scatters = _scatters(
        local.scores,
        information,
        groups[local.points],
        np.count_nonzero(local.effects[:, dim:], axis=(1, 2)) > 0,
    )
    for label, (chance, spread), matters in zip(local.reported.labels, scatters, local.matters, strict=True):
        if chance < thresholds.NUMBER_CHANCE / len(local.effects) and spread > matters:
            faults.append((chance, -spread / matters, label))
    return [label for *_, label in sorted(faults)]


def _pull_to_own_centre(
    innovations: Innovations, runs: Runs, paths: np.ndarray, local: Linearised | None
) -> float:
    """Return by how many standard errors paths return to their own past more than the drift says, if that matters.

    A path's past is its first point, which is the best guess of its centre early on, and later its running mean.
    """
    states = innovations.at_places(runs.states)
    firsts = np.flatnonzero(differences(paths, -1))
    lengths = np.diff(firsts, append=len(paths))
    age = np.arange(len(paths)) - firsts.repeat(lengths) + 1
    away = states - states[:, firsts].repeat(lengths, axis=1)
    totals = np.cumsum(away, axis=1)
    sizes = innovations.at_places(np.einsum("...ii->...i", runs.whitening)) * np.sqrt(
        innovations.at_places(runs.steps)
    )
    # In a trap of rate k, the first point and the last each tell as much of the centre as a stretch of time 1/k.
    rates = np.mean(2 * innovations.expected**2, axis=1, keepdims=True) / thresholds.CENTRE_SHARE
    centres = (away + rates * (totals - totals[:, firsts].repeat(lengths, axis=1))) / (2 + rates * age)
    worst = 0.0
    for k, (z, offset, drift) in enumerate(
        zip(innovations.counted, (away - centres) * sizes, innovations.expected, strict=True)
    ):
        errors = -(offset @ z) / np.linalg.norm(offset * z)
        if not offset @ z / min(offset @ drift, -1e-300) > thresholds.CENTRE_SHARE:
            continue
        if local is not None and len(local.points) == len(z):
            cross = local.effects[:, k] @ offset
            errors = -local.tested((offset * z)[None], cross[None], np.array([offset @ offset]))[0][0]
        worst = max(worst, errors)
    return worst


def inhomogeneous(innovations: Innovations, local: Linearised | None) -> Findings:
    count = innovations.counted.shape[1]
    if (
        innovations.by_mode
        or innovations.first_free_lag > 1
        or count < 2 * thresholds.FEWEST_IN_GROUP
        or len(innovations.counted) > 6
    ):
        return
    scores, paths = _scores(innovations), None

    def culprit(groups: np.ndarray, named: list[str]) -> str | None:
        """Return the numbers that are known to differ, or else the part of the model that these groups show."""
        return " and ".join(named[:_MOST_NAMED]) or _differs(scores, groups)

    if innovations.paths is not None and innovations.keep.shape[2] == 1 and "paths" in innovations.checks:
        paths = innovations.paths[innovations.places[:2]]
        paths = np.cumsum(differences(paths, paths[0]) != 0)
    if paths is not None and paths[-1] + 1 >= _FEWEST_PATHS:
        runs = innovations.runs
        square = runs is not None and runs.whitening.shape[-1] == len(innovations.counted)
        pull = _pull_to_own_centre(innovations, runs, paths, local) if runs and square else 0.0
        if pull > -special.ndtri(thresholds.NUMBER_CHANCE / len(innovations.counted)):
            yield Finding(
                "paths",
                "Each path returns to a centre of its own, so the pooled drift is far too weak.",
                remedies.OWN_CENTRES,
                sure=pull > thresholds.CENTRE_ERRORS,
            )
        elif what := culprit(paths, _differing(local, paths, len(innovations.counted)) if local else []):
            yield Finding(
                "paths",
                f"The paths differ in {what} by more than chance, so the estimates are averages.",
                remedies.OWN_VALUES,
            )
    times = innovations.at_places(innovations.series.times)[0]
    edges = quantile(
        times[:: count // 1024 + 1],
        np.linspace(0, 1, min(_PERIODS, count // thresholds.FEWEST_IN_GROUP) + 1)[1:-1],
    )
    if what := culprit(np.searchsorted(edges, times), with_trend(local, times) if local else []):
        yield Finding(
            "time",
            f"The dynamics change over time, most in {what}, so the estimates "
            "are averages. Fit each period by itself, or let the model depend on sl.t.",
        )
