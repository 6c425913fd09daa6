"""The filter's innovations on the excerpt, for the checks."""

import math

import numpy as np

from sdelang.estimation.diagnostics.remedies import FILTER_LIMIT
from sdelang.estimation.innovations import Innovations, Series
from sdelang.estimation.likelihoods.euler.innovations import arguments_of
from sdelang.estimation.likelihoods.kalman.accuracy import fastest_rate, innovations_at
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory

_NUDGE = 1e-3  # in standard errors


@np.errstate(all="ignore")
def filter_innovations(problem: FilterProblem, theta: np.ndarray) -> Innovations:
    data, count = problem.excerpt, len(problem.space.means)
    values, variances = innovations_at(problem, theta, part := InMemory(data))
    seen = data._rows[:, list(problem.columns[:count])]
    times = data._row_times()
    names = problem.model._columns[:count]
    counts = variances > 0
    begins = np.zeros(len(seen), dtype=bool)
    begins[data._starts] = True
    # The innovations on either side of a gap are as independent as any, so gaps are closed up.
    if apart := np.count_nonzero(counts.all(axis=1)) < np.count_nonzero(counts.any(axis=1)) / 2:
        # The columns are seldom seen together, so their innovations make one series.
        values, variances, seen, counts = (
            table.reshape(-1, 1) for table in (values, variances, seen, counts)
        )
        times, begins, names = times.repeat(count), begins.repeat(count), (" and ".join(names),)
    chosen = counts.all(axis=1) | begins

    def along(array: np.ndarray) -> np.ndarray:
        return array[chosen].reshape(1, np.count_nonzero(chosen), 1, -1)

    keep, predicted = along(counts.all(axis=1) & ~begins), along(np.nan_to_num(seen - values))
    roots, changes = along(np.sqrt(variances)), np.diff(along(np.nan_to_num(seen)), axis=1, prepend=0)
    series = Series(
        along(np.nan_to_num(seen)) - changes, changes, along(times), np.full(keep.shape, problem.usual_step)
    )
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
        np.where(keep, problem.tuning.law.as_normal(along(values) / roots), 0),
        keep,
        series,
        problem.increments,
        names=names,
        covariates=covariates | {"the time": series.times},
        arguments=arguments_of(problem),
        step_limit=FILTER_LIMIT,
        predicted=np.where(keep, (changes - along(values)) / roots, 0),
        checks=frozenset({"drift form", "noise form", "variance", "strays", "paths"}),
        rate=fastest_rate(problem, theta),
        fitted_errors=bool(errors) and all(error.has(*problem.scalars) for error in errors),
        resolution=problem.shortest_step,
        paths=np.cumsum(begins)[chosen][None] if len(data._rows) >= problem.increments.count else None,
        derivatives=derivatives,
    )
