"""Errors from the observed information, for an objective whose own information is only good enough to descend by."""

import numpy as np

from sdelang.estimation.optimise.constraints import Constrained
from sdelang.estimation.optimise.identifiability import refuse_dependent
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.subspace import Subspace

_MANY = 2000  # rows for each coefficient
_STEP = 0.1  # in standard errors
_FLAT = 1e-3  # a curvature, as a share of the expected one, that the differences cannot tell from none


def with_observed_information(solution: Solution) -> Solution:
    """Return the solution with the errors that central differences of the score give."""
    objective, theta, factor = solution.objective, solution.descent.theta, solution.covariance_factor
    moving = np.flatnonzero(factor.any(axis=1))
    loss = Constrained(objective, declared := Declared.of(objective.problem, moving)).whole
    changes = [loss(theta + _STEP * column).score - loss(theta - _STEP * column).score for column in factor.T]
    if not len(changes) or not np.isfinite(curvature := np.array(changes) @ factor / (2 * _STEP)).all():
        return solution
    sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    if (flat := sizes < _FLAT).any() and not len(declared.held(theta, loss(theta).score)):
        information = objective(theta).information[np.ix_(moving, moving)]
        refuse_dependent(objective.problem, Subspace(moving), information, factor[moving] @ axes[:, flat])
    return solution.sandwich(axes / np.where(flat, 1, sizes) @ axes.T)


def with_observed_information_if_few(solution: Solution) -> Solution:
    """Return the same, unless the rows are so many that the outer product of their scores is as good."""
    few = solution.descent.statistics.count < _MANY * solution.covariance_factor.shape[1]
    return with_observed_information(solution) if few else solution
