"""The filter's innovations on the excerpt, for the checks."""

import math
from typing import NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.diagnostics.remedies import FILTER_LIMIT
from sdelang.estimation.innovations import Innovations, Series
from sdelang.estimation.likelihoods.euler.innovations import arguments_of
from sdelang.estimation.likelihoods.kalman.accuracy import fastest_rate, innovations_at
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory

_NUDGE = 1e-3  # in standard errors


class Predictions(NamedTuple):
    """What a filter that is not Gaussian predicts, as (rows, columns). A variance of 0 marks what does not count."""

    data: Trajectories
    scores: np.ndarray  # the probability integral transforms, as normal ones
    means: np.ndarray
    variances: np.ndarray
    rate: float  # the fastest


@np.errstate(all="ignore")
def filter_innovations(
    problem: FilterProblem, theta: np.ndarray, given: Predictions | None = None
) -> Innovations:
    data, count = given.data if given else problem.excerpt, len(problem.space.means)
    seen, part = data._rows[:, list(problem.columns[:count])], InMemory(data)
    values, variances = (
        (seen - given.means, given.variances) if given else innovations_at(problem, theta, part)
    )
    scores = given.scores if given else problem.tuning.law.as_normal(values / np.sqrt(variances))
    times = data._row_times()
    names = problem.model._columns[:count]
    counts = variances > 0
    begins = np.zeros(len(seen), dtype=bool)
    begins[data._starts] = True
    # The innovations on either side of a gap are as independent as any, so gaps are closed up.
    if apart := np.count_nonzero(counts.all(axis=1)) < np.count_nonzero(counts.any(axis=1)) / 2:
        # The columns are seldom seen together, so their innovations make one series.
        scores, values, variances, seen, counts = (
            table.reshape(-1, 1) for table in (scores, values, variances, seen, counts)
        )
        times, begins, names = times.repeat(count), begins.repeat(count), (" and ".join(names),)
    chosen = counts.all(axis=1) | begins

    def along(array: np.ndarray) -> np.ndarray:
        return array[chosen].reshape(1, np.count_nonzero(chosen), 1, -1)

    keep, predicted = along(counts.all(axis=1) & ~begins), along(np.nan_to_num(seen - values))
    # A path may begin without a reading, and then the prediction stands in for the one before.
    before = np.where(np.isnan(before := np.roll(along(seen), 1, axis=1)), predicted, before)
    roots, changes = along(np.sqrt(variances)), along(np.nan_to_num(seen)) - before
    series = Series(before, changes, along(times), np.full(keep.shape, problem.usual_step))
    covariates = (
        {} if apart else {f"the predicted {name}": predicted[..., k : k + 1] for k, name in enumerate(names)}
    )
    rows = np.flatnonzero(counts.all(axis=1) & ~begins)
    errors = problem.roles.measured[count :: count + 1]

    def derivatives(changes: np.ndarray, some: np.ndarray) -> np.ndarray:
        slopes, at = [], rows[some]
        for change in changes:
            moved = innovations_at(problem, theta + _NUDGE * change, part)
            value, variance = (table.reshape(values.shape)[at] for table in moved)
            columns = [
                (values[at] - value) / np.sqrt(variances[at]),
                (variance / variances[at] - 1) / math.sqrt(2),
            ]
            slopes.append(np.hstack([*columns, np.zeros((len(at), len(names) * (len(names) - 1) // 2))]).T)
        return np.nan_to_num(np.array(slopes) / _NUDGE)

    return Innovations(
        np.where(keep, along(scores), 0),
        keep,
        series,
        problem.increments,
        names=names,
        covariates=covariates | {"the time": series.times},
        arguments=arguments_of(problem),
        step_limit=FILTER_LIMIT,
        predicted=np.where(keep, (changes - along(values)) / roots, 0),
        checks=frozenset({"drift form", "noise form", "variance", "strays", "paths"}),
        rate=given.rate if given else fastest_rate(problem, theta),
        fitted_errors=bool(errors) and all(error.has(*problem.scalars) for error in errors),
        resolution=problem.shortest_step,
        paths=np.cumsum(begins)[chosen][None] if len(data._rows) >= problem.increments.count else None,
        robust_errors=given is not None,
        derivatives=None if given else derivatives,
    )
