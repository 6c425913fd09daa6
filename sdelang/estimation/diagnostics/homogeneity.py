"""Whether one model holds for all the paths and all the time: the scores of groups should scatter only by chance."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations, Reported, Runs, residuals

_PERIODS, _FEWEST_PATHS, _MOST_NAMED = 8, 3, 3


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


def _differs(scores: _Scores, groups: np.ndarray) -> int | None:
    """Return the kind of score that scatters most between the groups: 0 or 1 for the drift, and 2 for the noise."""
    spreads = {}
    for k, (values, information, unit) in enumerate(zip(*scores, strict=True)):
        sums, sizes = np.bincount(groups, values), np.bincount(groups, information)
        seen = sizes > 1e-3 * sizes.max()
        if (count := np.count_nonzero(seen)) < 2 or not sizes.max():
            continue
        # Heavy tails are allowed for by the scores' own variance.
        sums, sizes, variance = sums[seen], sizes[seen], max(values @ values / information.sum(), 1.0)
        squares = np.sum((sums - sizes * sums.sum() / sizes.sum()) ** 2 / sizes) / variance
        # Small groups of squares are far from normal, which widens the sum's own scatter.
        wider = 1 + (6 * variance**2 * count / len(values) if k >= 2 * len(scores.values) // 3 else 0)
        chance = special.chdtrc((count - 1) / wider, squares / wider)
        spread = math.sqrt(max(squares - count + 1, 0) * variance / sizes.sum()) / unit
        if chance < thresholds.GROUP_CHANCE / len(scores.values) and spread > thresholds.GROUP_SPREAD:
            spreads[3 * k // len(scores.values)] = -spread
    return min(spreads, key=spreads.__getitem__, default=None)


def _pulled_to_own_centre(innovations: Innovations, runs: Runs, paths: np.ndarray) -> bool:
    """Return whether paths return to their own running means, which are known beforehand, more than the drift says."""
    states = innovations.at_places(runs.states)
    firsts = np.flatnonzero(np.diff(paths, prepend=-1))
    lengths = np.diff(firsts, append=len(paths))
    age = np.arange(len(paths)) - firsts.repeat(lengths) + 1
    away = states - states[:, firsts].repeat(lengths, axis=1)
    totals = np.cumsum(away, axis=1)
    away -= (totals - totals[:, firsts].repeat(lengths, axis=1)) / age
    whitening = np.einsum("...ii->...i", runs.whitening)
    away *= innovations.at_places(whitening) * np.sqrt(innovations.at_places(runs.steps))
    for z, offset, drift in zip(innovations.counted, away, innovations.expected, strict=True):
        pull, products = offset @ z, offset * z
        if (
            pull < thresholds.CENTRE_ERRORS * -math.sqrt(products @ products)
            and pull / min(offset @ drift, -1e-300) > thresholds.CENTRE_SHARE
        ):
            return True
    return False


def _named(innovations: Innovations, reported: Reported | None, groups: np.ndarray, kind: int) -> str:
    """Return the numbers that differ most, or else the part of the model."""
    if reported is None or innovations.derivatives is None:
        return "the noise" if kind == 2 else "the drift"
    design = innovations.derivatives(reported.directions, np.arange(len(groups)))
    flat = design.reshape(len(design), -1)
    effects = np.tensordot(reported.loadings @ np.linalg.pinv(flat @ flat.T, 1e-9, hermitian=True), design, 1)
    excess = []
    for scores in np.einsum("prn,rn->pn", effects, residuals(innovations.counted)):
        sums, sizes = np.bincount(groups, scores), np.bincount(groups, scores * scores)
        excess.append(np.mean(sums[sizes > 0] ** 2 / sizes[sizes > 0]) if sizes.any() else 0)
    worst = [k for k in np.argsort(np.array(excess))[::-1][:_MOST_NAMED] if excess[k] >= max(excess) / 3]
    return " and ".join(reported.labels[k] for k in sorted(worst))


def inhomogeneous(innovations: Innovations, reported: Reported | None) -> Findings:
    count = innovations.counted.shape[1]
    if (
        innovations.by_mode
        or innovations.first_free_lag > 1
        or count < 2 * thresholds.FEWEST_IN_GROUP
        or len(innovations.counted) > 6
    ):
        return
    scores, paths = _scores(innovations), None
    if innovations.paths is not None and innovations.keep.shape[2] == 1 and "paths" in innovations.checks:
        paths = innovations.paths[innovations.places[:2]]
        paths = np.cumsum(np.diff(paths, prepend=paths[0]) != 0)
    if paths is not None and paths[-1] + 1 >= _FEWEST_PATHS:
        runs = innovations.runs
        if (
            runs
            and runs.whitening.shape[-1] == len(innovations.counted)
            and _pulled_to_own_centre(innovations, runs, paths)
        ):
            yield Finding(
                "paths",
                "Each path returns to a centre of its own, so the pooled drift is far too weak.",
                remedies.OWN_CENTRES,
            )
        elif (kind := _differs(scores, paths)) is not None:
            yield Finding(
                "paths",
                f"The paths differ in {_named(innovations, reported, paths, kind)} by more than chance, "
                "so the estimates are averages.",
                remedies.OWN_VALUES,
            )
    times = innovations.at_places(innovations.series.times)[0]
    edges = np.quantile(
        times[:: count // 1024 + 1],
        np.linspace(0, 1, min(_PERIODS, count // thresholds.FEWEST_IN_GROUP) + 1)[1:-1],
    )
    if (kind := _differs(scores, periods := np.searchsorted(edges, times))) is not None:
        yield Finding(
            "time",
            f"The dynamics change over time, most in {_named(innovations, reported, periods, kind)}, so the estimates "
            "are averages. Fit each period by itself, or let the model depend on sl.t.",
        )
