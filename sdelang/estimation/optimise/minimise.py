"""Minimising an objective: on a sample first, then on all the data, in better coordinates if need be."""

import functools
from collections.abc import Callable

import numpy as np

from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.fisher_scoring import Descent, descend
from sdelang.estimation.optimise.identifiability import separate_parameters
from sdelang.estimation.problem.subspace import Subspace


def minimise(
    objective: Objective,
    start: np.ndarray,
    subspace: Subspace,
    passes: int,
    thinning: int = 1,
    near: float = 0.0,
) -> tuple[Objective, Subspace, Descent]:
    """Descend on all the data. The objective and subspace that come back may be better conditioned."""
    theta, secants = start, []
    if thinning > 1:
        # The last small steps on a sample show the loss's true curvature, which saves a pass over the whole.
        probing = not (objective.nonlinear or near)
        limit = 150 if objective.nonlinear else 15
        rough = descend(
            objective, start, subspace, tolerance=0.01 if probing else 0.3, passes=limit, thinning=thinning
        )
        theta = rough.theta
        secants = [(step, change * thinning) for step, change in rough.secants[-3:] if probing]
        for share in (0.8, 0.5, 0.0):
            # A Σ that suits a sample may be negative at a point that it missed, so back off towards the start.
            if not objective(theta).usable:
                theta = start + share * (theta - start)
    here = require_defined(objective, theta)
    run: Callable[..., Descent] = functools.partial(
        descend, tolerance=objective.tolerance(here.count), passes=passes, near=near
    )
    separated = separate_parameters(objective, subspace, here)
    if separated is None:
        descent = run(objective, theta, subspace, known=secants)
        separated, theta = separate_parameters(objective, subspace, descent.statistics), descent.theta
    if separated is not None:
        objective, subspace = separated
        descent = run(objective, theta, subspace)
    return objective, subspace, descent


def require_defined(objective: Objective, theta: np.ndarray) -> Statistics:
    """Return the statistics at θ, or raise the objective's own account of why they are not finite."""
    if not (here := objective(theta)).usable:
        raise objective.undefined(theta)
    return here
