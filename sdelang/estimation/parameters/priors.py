"""Priors, which the driver adds to any objective. The reported log-likelihood leaves them out.

There is one: a difference penalty, as in P-splines, on the coefficients of a local basis that the data barely touch.
Left free, they are undefined or wild, and a simulation that strays there goes wrong. The other
coefficients are left as they are. See Eilers and Marx, Statistical Science 11(2), 89–121, 1996.
"""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from sdelang.estimation.objective import Objective
from sdelang.estimation.optimise.cholesky import ScaledCholesky, as_sparse
from sdelang.language.spaces.basis import Basis

# A coefficient is thin if it rests on fewer increments than about this.
_FEW = 10
# Ties every pair, as a share of the mean information, for data that lie on a curve or a lattice.
_FAINT = 1e-10


def add_priors(objective: Objective, theta: np.ndarray) -> None:
    """Penalise the objective by every prior that its estimands have, scaled to the information at θ."""
    if has_priors(objective) and objective.penalty is None:
        objective.penalise(_tie_thin_cells(objective, theta), theta)


def has_priors(objective: Objective) -> bool:
    bases = map(objective.problem.basis, objective.estimands)
    return any(len(basis.neighbours) for basis in bases if basis)


def _tie_thin_cells(objective: Objective, theta: np.ndarray) -> np.ndarray:
    """Return the precision of a prior that lets neighbours differ by about the function's own size."""
    problem, here = objective.problem, objective(theta)
    matrices = functools.cache(_sparse_matrices)
    penalty = np.zeros((problem.size, problem.size))
    if not here.usable:
        return penalty
    for estimand in objective.estimands:
        basis, place = problem.basis(estimand), problem.places[estimand]
        if basis is None or not len(basis.neighbours):
            continue
        # A field covers its whole domain. If its modes cannot identify a cell, a prior should not hide that.
        if all(problem.argument_values(estimand).lengths or [None]):
            continue
        information = here.information[place, place]
        from_user, differences = matrices(basis)
        diagonal = from_user.T.multiply(from_user.T @ information).sum(axis=1)
        local = np.unique(basis.neighbours)
        per_increment = diagonal[local].sum() / here.count
        thin = (diagonal < _FEW * per_increment)[basis.neighbours].any(axis=1)
        strength = 0.0
        if thin.any():
            rough = information + _quadratic_form(differences, (thin + 1e-3) * per_increment)
            fitted = theta[place] - ScaledCholesky(rough).solve(here.score[place])
            # Σ must stay positive, so its neighbours are held closer.
            closeness = 10 if estimand in problem.roles.noise else 1
            strength = closeness * diagonal[local].sum() / max(fitted @ information @ fitted, 1.0)
        weights = thin * strength * basis.stiffness + _FAINT * diagonal[local].mean()
        penalty[place, place] = _quadratic_form(differences, weights)
    return penalty


def _sparse_matrices(basis: Basis) -> tuple[Any, Any]:
    """Return `from_user`, and the matrix that gives the difference of each pair of neighbours."""
    to_user, from_user = as_sparse(basis.to_user), as_sparse(basis.from_user)
    return from_user, to_user[basis.neighbours[:, 0]] - to_user[basis.neighbours[:, 1]]


def _quadratic_form(differences: Any, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of Σ weight · difference²."""
    return (differences.T.tocsr() @ sparse.diags_array(weights) @ differences).toarray()
