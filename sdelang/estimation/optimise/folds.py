"""Minima on a fold, as where two rates that may swap places are equal.

The expected information is singular there, just as along a ridge. But the profile of the loss rises, so the data do
determine the estimate, and that rise gives its error.
"""

from dataclasses import replace

import numpy as np

from sdelang.estimation.objective import Objective
from sdelang.estimation.optimise.cholesky import unit_scales
from sdelang.estimation.optimise.fisher_scoring import Descent
from sdelang.estimation.problem.subspace import Subspace

_SINGULAR, _NEWTON_STEPS = 1e-7, 6  # an eigenvalue at unit diagonal
_REACHES = (0.1, 0.2, 0.4, 0.7)  # as shares of the parameters that move
_ONE_ERROR = 0.5  # the rise of the loss at one standard error


def on_a_fold(objective: Objective, subspace: Subspace, descent: Descent) -> Descent | None:
    """Return the descent with the profile's curvature in its one singular direction, if the loss rises both ways."""
    here, theta = descent.statistics, descent.evaluated
    if not (
        objective.dear_derivatives and descent.converged and subspace.mixing is None and subspace.size > 1
    ):
        return None
    if objective.problem.model._knowledge.priors:
        return None
    information = subspace.matrix(here.information)
    scales = unit_scales(information)
    sizes, axes = np.linalg.eigh(information * scales * scales[:, None])
    if not (sizes[0] < _SINGULAR < sizes[1] and information.diagonal().all()):
        return None
    null, others = scales * axes[:, 0], scales[:, None] * axes[:, 1:]
    moved = subspace.move(0 * theta, null)[scalars := slice(len(objective.problem.scalars))]
    if not (
        rate := np.max(abs(moved) / np.where(theta[scalars] != 0, abs(theta[scalars]), np.inf), initial=0)
    ):
        return None
    for length in (reach / rate for reach in _REACHES):
        ends = (subspace.move(theta, side * length * null) for side in (1, -1))
        rises = np.array([_profile(objective, subspace, end, others) for end in ends]) - here.value
        if np.isfinite(rises).all() and rises.mean() > _ONE_ERROR and rises.min() > _ONE_ERROR / 5:
            normal, covector = axes[:, 0] / scales, np.zeros(len(theta))
            covector[subspace.indices] = subspace.displacement(normal)
            curved = here.information + 2 * rises.min() / length**2 * np.outer(covector, covector)
            # The last step of the descent was taken without this curvature, and may be wild.
            return Descent(theta, replace(here, information=curved), True)
    return None


def _profile(objective: Objective, subspace: Subspace, theta: np.ndarray, directions: np.ndarray) -> float:
    """Return the least loss along these directions from θ, or NaN if Newton's method does not find it."""
    for _ in range(_NEWTON_STEPS):
        if not (here := objective(theta)).usable:
            break
        score = subspace.vector(here.score) @ directions
        step = np.linalg.lstsq(directions.T @ subspace.matrix(here.information) @ directions, -score)[0]
        if -score @ step < _ONE_ERROR / 10:
            return float(here.value + score @ step / 2)
        theta = subspace.move(theta, directions @ step)
    return np.nan
