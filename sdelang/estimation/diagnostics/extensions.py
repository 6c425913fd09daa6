"""Score tests of small extensions to a model, each judged by what it would do to the reported numbers.

An extension is one more term in a drift, or a trend in one number. Each has a single degree of freedom, and what the
fit has absorbed of it is projected out. So these tests see faults that hardly show in the residuals themselves.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations, Reported, residuals
from sdelang.estimation.small_arrays import symmetric_pinv

_MOST_NUMBERS, _MOST_STATES = 12, 4
_POINTS_OF_A_LARGE_FIT = 4096


class Linearised(NamedTuple):
    """The residuals at some points, and how each reported number moves their means."""

    reported: Reported
    points: np.ndarray  # among those that count
    residuals: np.ndarray  # (residuals, points)
    effects: np.ndarray  # (numbers, residuals, points), for a change of one standard error
    stderrs: np.ndarray
    design: np.ndarray  # likewise, for each of the fit's directions
    scores: np.ndarray  # (numbers, points)
    inverse: np.ndarray  # of the numbers' information at these points

    @classmethod
    def of(cls, innovations: Innovations, reported: Reported | None) -> "Linearised | None":
        """Return it if the model is small enough, and its residuals are independent."""
        dim, count = innovations.counted.shape
        if reported is None or innovations.derivatives is None or innovations.first_free_lag > 1:
            return None
        if (
            len(reported.labels) > _MOST_NUMBERS
            or dim > _MOST_STATES
            or count < 2 * thresholds.FEWEST_IN_GROUP
        ):
            return None
        points = np.arange(
            0, count, count // _POINTS_OF_A_LARGE_FIT + 1 if innovations.source.count > 8 * count else 1
        )
        stderrs = np.linalg.norm(reported.loadings, axis=1)
        design = innovations.derivatives(reported.directions, points)
        flat = np.linalg.pinv(reported.loadings / (stderrs[:, None] + 1e-300)).T @ design.reshape(
            len(design), -1
        )
        effects, values = flat.reshape(-1, *design.shape[1:]), residuals(innovations.counted[:, points])
        scores, inverse = np.einsum("prn,rn->pn", effects, values), symmetric_pinv(flat @ flat.T, 1e-11)
        return cls(reported, points, values, effects, stderrs, design, scores, inverse)

    @property
    def matters(self) -> np.ndarray:
        """The change of each number that matters, in standard errors."""
        values, least = abs(self.reported.values), self.reported.least
        floors = np.where(values > thresholds.DISTINCT * self.stderrs, 0, least)
        return np.maximum(thresholds.GROUP_SPREAD * values, floors) / self.stderrs

    def tested(self, scores: np.ndarray, cross: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each extension's statistic, its estimate, and the shift of each number if it were fitted too.

        It is given by its scores at each point, its products with the `effects`, and its own sum of squares.
        """
        absorbed = cross @ self.inverse
        efficient, information = scores - absorbed @ self.scores, squares - np.sum(absorbed * cross, axis=1)
        information = np.where(information > 1e-6 * squares, information, np.inf)
        totals = efficient.sum(axis=1)
        statistics = totals / np.sqrt(np.maximum(information, np.einsum("mn,mn->m", efficient, efficient)))
        statistics[np.isnan(statistics)] = 0
        return statistics, totals / information, -(totals / information)[:, None] * absorbed


def _beyond_chance(statistics: np.ndarray, chance: float) -> np.ndarray:
    return abs(statistics) > -special.ndtri(chance / 2 / max(int(np.count_nonzero(statistics)), 1))


def _terms(states: np.ndarray, names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a constant, the states, their products, and their cubes, about the middle of the data."""
    centred = (states - states.mean(axis=1, keepdims=True)) / (states.std(axis=1, keepdims=True) + 1e-300)
    yield "a constant", np.ones(states.shape[1])
    for name, values in zip(names, centred, strict=True):
        yield from ((name, values), (f"{name}²", values * values), (f"{name}³", values * values * values))
    for i, j in itertools.combinations(range(len(names)), 2):
        yield f"{names[i]}·{names[j]}", centred[i] * centred[j]


def missing_terms(innovations: Innovations, local: Linearised | None) -> Findings:
    """Yield a term that the drift lacks, if its absence biases some reported number."""
    runs, dim = innovations.runs, len(innovations.counted)
    if (
        local is None
        or runs is None
        or "drift form" not in innovations.checks
        or len(innovations.names) > _MOST_STATES
    ):
        return
    run, step, member = (index[local.points] for index in innovations.places)
    names = list(map(str, innovations.names))
    labels, terms = zip(*_terms(runs.states[run, step, member].T, names), strict=True)
    pushes = runs.whitening[run, step, member].transpose(2, 1, 0) * np.sqrt(runs.steps[run, step, 0, 0])
    moved, table = [k for k in range(len(names)) if pushes[k].any()], np.array(terms)
    if not moved:
        return
    statistics, _, shifts = local.tested(
        np.vstack([table * np.einsum("rn,rn->n", pushes[k], local.residuals[:dim]) for k in moved]),
        np.vstack([table @ np.einsum("rn,prn->np", pushes[k], local.effects[:, :dim]) for k in moved]),
        np.concatenate([table**2 @ np.sum(pushes[k] ** 2, axis=0) for k in moved]),
    )
    excess = abs(shifts) / np.maximum(local.matters, thresholds.BIAS_IN_ERRORS)
    if len(
        faults := np.flatnonzero(
            _beyond_chance(statistics, thresholds.TERM_CHANCE) & (excess.max(axis=1) > 1)
        )
    ):
        worst = faults[np.argmax(abs(statistics[faults]))]
        (state, term), number = divmod(worst, len(labels)), int(np.argmax(excess[worst]))
        yield Finding(
            "drift",
            f"The drift of {names[moved[state]]} seems to lack a term like {labels[term]}, which would move "
            f"{local.reported.labels[number]} by about {shifts[worst, number] * local.stderrs[number]:+.2g}. Give it "
            "another form or a larger space, such as BSpline().",
            sure=False,
        )


def with_trend(local: Linearised, times: np.ndarray) -> list[str]:
    """Return the numbers that rise or fall with the time by enough to matter, the clearest first."""
    ramp = (times[local.points] - times.mean()) / (times.std() + 1e-300)
    flat, sloped = (effects.reshape(len(effects), -1) for effects in (local.effects, local.effects * ramp))
    statistics, slopes, _ = local.tested(
        local.scores * ramp, sloped @ flat.T, np.einsum("pn,pn->p", sloped, sloped)
    )
    faults = _beyond_chance(statistics, thresholds.NUMBER_CHANCE) & (abs(slopes) > local.matters)
    return [local.reported.labels[k] for k in np.argsort(-abs(statistics)) if faults[k]]
