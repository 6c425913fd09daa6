"""Optima that need no search: a plain scale of the noise, and a linear drift beside one such scale."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdelang.derive.model.dependence import Estimand
from sdelang.estimation.objective import Objective, ResidualSums
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.problem.problem import Problem

# From this many increments a pass is dear, and a sample of this size shares out the residuals between the states.
_DEAR, _SAMPLE = 500_000, 32_768


def rescaled(
    problem: Problem, theta: np.ndarray, scales: Sequence[Estimand], ratios: np.ndarray
) -> np.ndarray:
    """`ratios` are each state's mean squared residual over its variance."""
    theta = theta.copy()
    for estimand in scales:
        power, states = problem.roles.noise_scales[estimand]
        theta[problem.places[estimand]] *= (ratios[list(states)].mean() or 1) ** (1 / power)
    return theta


def in_closed_form(
    objective: Objective,
    theta: np.ndarray,
    linear: Sequence[Estimand],
    noise: Sequence[Estimand],
    thinning: int,
) -> np.ndarray | None:
    """If one parameter scales all of Σ, a single pass gives the optimum, and on large data its statistics too."""
    problem, dim = objective.problem, len(objective.problem.variances)
    power, states = problem.roles.noise_scales.get(noise[0], (0, ())) if len(noise) == 1 else (0, ())
    if len(states) < dim or (here := objective(theta, thinning)).residuals is None or not here.usable:
        return None
    penalty = np.zeros_like(here.information) if objective.penalty is None else objective.penalty
    score, information = here.score - penalty @ theta, here.information - penalty
    before, values, ratio = here.residuals.standardised.sum(), dim * here.count, 1.0
    own, step = problem.indices(linear), np.zeros_like(theta)
    for _ in range(4):
        # Beside the data, a penalty counts in proportion to the variance.
        if len(own):
            factor = ScaledCholesky((information + ratio * penalty)[np.ix_(own, own)])
            step[own] = -factor.solve((score + ratio * penalty @ theta)[own])
        after = before + step @ (2 * score + information @ step)
        if not 1e-9 * before < after < math.inf:
            return None
        ratio = after / values
    best = rescaled(problem, theta + step, noise, np.full(dim, ratio))
    plain = here.residuals.negative_loglik[0]
    is_likelihood = math.isclose(here.value - theta @ penalty @ theta / 2, plain, rel_tol=1e-12)
    if thinning > 1 or here.count < _DEAR or after < 1e-4 * before or not is_likelihood:
        return best
    shares = objective(best, problem.increments.thinning_for(_SAMPLE)).residuals
    assert shares is not None
    value, scale = plain + (values * (1 + math.log(ratio)) - before) / 2, problem.places[noise[0]].start
    score, information = (score + information @ step) / ratio, information / ratio
    whole = values / shares.standardised.sum()
    score[scale], information[scale, scale] = 0, values / 2 * (power / best[scale]) ** 2
    sums = ResidualSums(
        np.array([value]), shares.squares * whole, shares.standardised * whole, shares.floored
    )
    objective.remember(best, replace(here, value=value, score=score, information=information, residuals=sums))
    return best
