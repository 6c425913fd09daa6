"""Terms that the data cannot tell apart, and terms that only rounding confuses."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from sdelang.errors import FitError
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.cholesky import ScaledCholesky, unit_scales
from sdelang.estimation.optimise.fisher_scoring import Descent
from sdelang.estimation.problem.initial_values import default_theta
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import Subspace

# Below this eigenvalue at unit diagonal, the parameters' normal equations lose too many digits.
_ILL_CONDITIONED = 1e-9
_NAMES_SHOWN = 8


def separate_parameters(
    objective: Objective, subspace: Subspace, here: Statistics
) -> tuple[Objective, Subspace] | None:
    """An objective and subspace in which nearly dependent parameters are orthogonal, if any are.

    1, x, x² and x³ on data that vary by 0.1 around 50 are distinct, but their Gram matrix is
    singular in double precision.
    """
    if objective.problem.model._knowledge:
        # Bounds and priors hold for the parameters themselves.
        return None
    every = objective.problem.indices(objective.parameters)
    moving = (every[:, None] == subspace.indices).any(axis=1)
    block = here.information[every[moving, None], every[moving]]
    if len(block) < 2 or objective.mixing is not None or not (block.diagonal() > 0).all():
        return None
    scales = unit_scales(block)
    values, vectors = np.linalg.eigh(block * scales * scales[:, None])
    if values[0] > _ILL_CONDITIONED:
        return None
    mixing = np.eye(len(every))
    mixing[np.ix_(moving, moving)] = scales[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
    on_subspace, places = np.eye(len(subspace.indices)), np.searchsorted(subspace.indices, every[moving])
    on_subspace[np.ix_(places, places)] = mixing[np.ix_(moving, moving)]
    mixed = objective.with_mixing(mixing)
    return None if mixed is None else (mixed, replace(subspace, mixing=on_subspace))


def require_identified(objective: Objective, subspace: Subspace, descent: Descent) -> ScaledCholesky:
    """The factor of the information, or a FitError that names the dependent terms."""
    information = subspace.matrix(descent.statistics.information)
    factor = descent.factor or ScaledCholesky(information)
    scales = factor.scales
    if subspace.mixing is not None:
        # Mixed directions are of unit size already. Scaling one up would pass rounding for signal.
        mixed = np.flatnonzero(np.isin(subspace.indices, objective.problem.indices(objective.parameters)))
        scales = scales.copy()
        scales[mixed] = np.minimum(scales[mixed], 1e2)
    elif not factor.singular:
        return factor
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    if values[0] > 1e-9 and not factor.singular:
        return factor
    null = scales[:, None] * vectors[:, : max(np.count_nonzero(values < 1e-11), 1)]
    if (
        objective.problem.roles.nonlinear
        and objective.parameters
        and _determined_elsewhere(objective, subspace)
    ):
        names = involved(objective.problem, subspace, information, subspace.displacement(null))
        raise FitError(
            f"The search failed: it stopped where the data cannot determine {listing(names)}, though elsewhere they "
            "can. Give starting values with initial={...}. If it stops there again, the best value lies at zero or "
            "infinity: fix it with model.subs, or use the simpler model that this leaves."
        )
    refuse_dependent(objective.problem, subspace, information, subspace.displacement(null))


def _determined_elsewhere(objective: Objective, subspace: Subspace) -> bool:
    """A dependence that is in the model itself holds at any θ."""
    problem, indices = objective.problem, objective.problem.indices(objective.parameters)
    theta = default_theta(problem, {})
    if objective.mixing is not None:
        objective = objective.with_mixing(np.eye(len(indices))) or objective
    random, plain = np.random.default_rng(0), np.where(theta[indices], theta[indices], 1.0)
    size = np.sqrt(np.mean(problem.increments.sampled.sample.states**2))
    for attempt in range(8):
        # A threshold shows only where the data lie.
        levels = np.where(random.random(len(indices)) < 0.3 * bool(attempt), size, 1.0)
        theta[indices] = plain * levels * random.uniform(0.6, 1.4, len(indices))
        here = objective(theta)
        block = here.information[np.ix_(subspace.indices, subspace.indices)]
        scales = unit_scales(block)
        if here.usable and np.linalg.eigvalsh(block * scales * scales[:, None])[0] > 1e-11:
            return True
    return False


def involved(
    problem: Problem, subspace: Subspace, information: np.ndarray, directions: np.ndarray
) -> list[str]:
    """The user's terms that take a real part in some changes of θ[subspace.indices]."""
    moves = np.zeros((problem.size, directions.shape[1]))
    sizes = np.zeros((problem.size, problem.size))
    moves[subspace.indices] = directions
    back = (
        np.linalg.pinv(subspace.displacement(np.eye(subspace.size)), rcond=0)
        if subspace.size < 500
        else np.eye(subspace.size, len(subspace.indices))
    )
    sizes[np.ix_(subspace.indices, subspace.indices)] = back.T @ information @ back
    shares = []
    names: list[str] = []
    for estimand, place in problem.places.items():
        to_user, from_user = problem.conversions(estimand)
        norms = np.sqrt(abs(np.sum(from_user * (sizes[place, place] @ from_user), axis=0)))
        shares.append(abs(to_user @ moves[place]) * np.where(norms > 0, norms, 1.0)[:, None])
        names += map(str, problem.labels(estimand))
    share = np.vstack(shares)
    return [names[k] for k in np.flatnonzero((share > 1e-3 * share.max(axis=0)).any(axis=1))]


def listing(names: list[str]) -> str:
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def refuse_dependent(
    problem: Problem, subspace: Subspace, information: np.ndarray, null: np.ndarray
) -> NoReturn:
    names = involved(problem, subspace, information, null)
    if len(names) == 1 or (subspace.mixing is None and not information.diagonal().all()):
        raise FitError(
            f"The data cannot determine {listing(names)}: the fit does not change with it. Its term may be "
            "zero on all the data, or its best value infinite. Remove it, give it a value with model.subs, "
            f"or {problem.increments.sampled.wider_data}."
        )
    raise FitError(
        f"The data cannot tell apart {listing(names)}: a change in one can be undone by the others. "
        f"Remove one of these terms, give one a value with model.subs, or {problem.increments.sampled.wider_data}."
    )
