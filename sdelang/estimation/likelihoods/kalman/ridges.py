"""Noticing a likelihood that is a curved ridge, along which a standard error is no guide."""

import functools
from collections.abc import Iterator

import numpy as np

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.sums import losses
from sdelang.estimation.notes import Note
from sdelang.estimation.optimise.identifiability import listing


@np.errstate(all="ignore")
def ridges(problem: FilterProblem, theta: np.ndarray, factor: np.ndarray) -> Iterator[Note]:
    """Yield the parameters at whose 95% limits the loss is far above its parabola. `factor` is θ's covariance root."""
    stderrs = np.linalg.norm(factor, axis=1)
    places = [
        place
        for place, parameter in enumerate(problem.scalars)
        if parameter not in problem.roles.noise and stderrs[place] > thresholds.LOOSE * abs(theta[place])
    ]
    if not places or problem.unknowns:
        return
    moves = 2 * factor[places] @ factor.T / stderrs[places, None]
    trials = problem.trials(np.vstack([theta, theta + moves, theta - moves]))
    top, *others = problem.records.total(problem.runner, functools.partial(losses, trials))
    curved = ~(np.reshape(others, (2, -1)) < top + thresholds.RIDGE).all(axis=0)
    if names := [problem.original(problem.scalars[place]).name for place in np.compress(curved, places)]:
        yield Note(
            f"The likelihood is a curved ridge in {listing(names)}, so the ± may mislead. "
            f'sl.profile(result, data, "{names[0]}") gives an interval that follows it.'
        )
