"""The losses that each `method` minimises in turn."""

from dataclasses import dataclass

import numpy as np
import sympy as sp

from sdelang.derive.densities.euler import likelihood_terms
from sdelang.derive.densities.quadratic_variation import quadratic_variation_terms
from sdelang.derive.densities.terms import Terms, scales
from sdelang.derive.model.dependence import Estimand, Roles, estimands_in
from sdelang.estimation.problem.problem import Problem
from sdelang.language.equations import Rows


@dataclass(frozen=True)
class Stage:
    """Euler's transition, with one loss. Unless that `is_likelihood`, it is least squares."""

    fits_drift: bool = False
    fits_noise: bool = False
    fits_shared: bool = False  # what f and Σ have in common goes to the first stage that sees it
    is_likelihood: bool = False
    subtracts_drift: bool = True

    @property
    def is_joint(self) -> bool:
        return self.fits_drift and self.fits_noise

    @property
    def weighted(self) -> bool:
        """Whether the loss knows of the model's noise, by weighing with it or by fitting it."""
        return self.is_likelihood or self.fits_noise

    def estimands(self, roles: Roles) -> tuple[Estimand, ...]:
        def is_fitted(estimand: Estimand) -> bool:
            if estimand in roles.shared:
                return self.fits_shared
            return self.fits_noise if estimand in roles.noise else self.fits_drift

        return tuple(filter(is_fitted, roles.free))

    def terms(
        self, roles: Roles, noiseless: tuple[int, ...], estimands: tuple[Estimand, ...], mixed: bool = False
    ) -> Terms:
        return self.terms_of(roles.drift, roles.covariance, roles.slots(estimands), noiseless, mixed)

    def terms_of(
        self,
        drift: tuple[sp.Expr, ...],
        covariance: Rows,
        slots: list[sp.Expr],
        noiseless: tuple[int, ...],
        mixed: bool,
    ) -> Terms:
        dim = len(drift)
        if self.is_likelihood:
            held = not self.fits_noise
            return likelihood_terms(
                drift, covariance, slots, noiseless=noiseless, fixed_noise=held, mixed=mixed
            )
        if self.fits_noise:
            drift = drift if self.subtracts_drift else (sp.S.Zero,) * dim
            return quadratic_variation_terms(drift, covariance, slots, mixed=mixed)
        unit = tuple(map(tuple, sp.diag(*scales(dim)).tolist()))
        terms = likelihood_terms(drift, unit, slots, mixed=mixed, sandwich=True)
        terms.settings += scales(dim)
        return terms


JOINT = Stage(fits_drift=True, fits_noise=True, fits_shared=True, is_likelihood=True)
RAW_NOISE = Stage(fits_noise=True, fits_shared=True, subtracts_drift=False)
WEIGHTED_DRIFT = Stage(fits_drift=True, is_likelihood=True)
PLAIN_DRIFT = Stage(fits_drift=True, fits_shared=True)
RESIDUAL_NOISE = Stage(fits_noise=True)
ASSESS = Stage(is_likelihood=True)

# Each ends with a likelihood, so that every fit has one.
METHODS = {
    "likelihood": (JOINT,),
    "two-stage": (RAW_NOISE, WEIGHTED_DRIFT),
    "least-squares": (PLAIN_DRIFT, RESIDUAL_NOISE, ASSESS),
}


def state_scales(problem: Problem, stage: Stage) -> np.ndarray:
    """Return each state's mean Δx²/Δt. States whose equations are fitted as one get one scale."""
    roles, groups = problem.roles, list(range(len(problem.variances)))
    if stage.weighted:
        used = [{row[i]} for i, row in enumerate(roles.covariance)]
    else:
        used = [estimands_in([f]).intersection(roles.free) for f in roles.drift]
    for i, mine in enumerate(used):
        for j in range(i):
            if mine & used[j]:
                groups = [groups[j] if group == groups[i] else group for group in groups]
    return (np.bincount(groups, problem.variances) / np.maximum(np.bincount(groups), 1))[groups]
