"""Floors under a least-squares Σ. It can be near zero or negative, and then a few points would decide the drift."""

import math

import numpy as np

from sdelang.derive.densities.euler import floors
from sdelang.estimation.likelihoods.euler.likelihood import EulerLikelihood
from sdelang.estimation.likelihoods.euler.stages import state_scales

# As shares of the mean variance.
_FLOORS = (0.0, 1e-4, 1e-3, 1e-2, 0.03, 0.1)


def choose_floors(objective: EulerLikelihood, theta: np.ndarray) -> list[str]:
    """Set the floors that give the best likelihood, and return a warning if they are above zero."""
    problem, roles = objective.problem, objective.problem.roles
    variances = state_scales(problem, objective.stage)
    symbols = floors(len(variances))
    objective.set(symbols, _FLOORS[-2] * variances)
    learned = any(problem.basis(e) or e in roles.linear_noise for e in roles.variance_of)
    if not learned or not objective.residual_sums(theta).floored.any():
        objective.set(symbols, 0 * variances)
        return []
    trials = []
    for share in _FLOORS:
        objective.set(symbols, share * variances)
        here = objective(theta)
        # A floor must earn its place by more than chance.
        price = 10 if share else 0
        trials.append(
            (here.value + price if here.usable else math.inf, share, objective.residual_sums(theta).floored)
        )
    _, share, floored = min(trials, key=lambda trial: trial[:2])
    objective.set(symbols, share * variances)
    if not share:
        return []
    return [
        f"The least-squares Σ is near zero or negative at {int(floored.max()):,} "
        f"increments, where {share:g} of the mean variance stood in for it in the likelihood. "
        'method="likelihood" keeps Σ positive on the data.'
    ]
