"""Euler's likelihood, and the losses of a fit in stages: their settings, and keeping Σ from collapsing."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NoReturn, Self

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Constants
from sdelang.derive.densities.euler import floors, regularisers
from sdelang.derive.densities.terms import mixing_symbols, scales
from sdelang.derive.model.dependence import Estimand
from sdelang.errors import FitError
from sdelang.estimation.diagnostics.excess import Excess
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Guesses, Likelihood, Loglik, PathSums
from sdelang.estimation.likelihoods.euler.by_path import path_sums
from sdelang.estimation.likelihoods.euler.compiled import CompiledSums
from sdelang.estimation.likelihoods.euler.innovations import euler_innovations
from sdelang.estimation.likelihoods.euler.stages import ASSESS, Stage, state_scales
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.objective import ResidualSums, Statistics
from sdelang.estimation.problem.problem import Problem
from sdelang.language.model import Model

# The least misfit granted to an equation without noise, as a share of its mean Δx²/Δt.
_LEAST_MISFIT = 1e-7
# Regularisers tried in turn, as multiples of 1/√n of the mean variance. The first raises Σ by a third of
# the standard error that a constant Σ would have.
REGULARISERS = (0.5, 5.0)


class EulerLikelihood(Likelihood):
    """Each increment is Gaussian, with mean f Δt and covariance Σ Δt."""

    separable = True
    _residuals: tuple[np.ndarray, Innovations] | None = None

    def __init__(self, problem: Problem, stage: Stage) -> None:
        super().__init__(problem, stage.estimands(problem.roles))
        self.stage, dim = stage, len(problem.variances)
        if not stage.weighted:
            self.in_drift = list(self.estimands)
        if stage.is_likelihood and stage.fits_drift:
            self.nuisance = problem.nuisance
        # A Σ that can reach zero at an outlying point makes the likelihood unbounded.
        if stage.is_joint and problem.roles.linear_noise:
            self.regularisers = tuple(size / math.sqrt(problem.increments.count) for size in REGULARISERS)
        self.least_regularisers = np.zeros(dim)
        if stage.weighted:
            self.least_regularisers[list(problem.noiseless)] = (
                _LEAST_MISFIT * problem.variances[list(problem.noiseless)]
            )
        self.settings: Constants = dict.fromkeys(floors(dim), 0.0)
        self.set(scales(dim), state_scales(problem, stage))
        self.set(regularisers(dim), self.least_regularisers)

    def set(self, symbols: Iterable[sp.Symbol], values: Iterable[float]) -> None:
        settings = self.settings | dict(zip(symbols, values, strict=True))
        if settings != self.settings:
            self.settings, self._last = settings, None

    def constants(self, theta: np.ndarray) -> Constants:
        return self.problem.constants(theta) | self.settings

    def residual_sums(self, theta: np.ndarray) -> ResidualSums:
        """Return the further sums of a stage that is a likelihood."""
        sums = self(theta).residuals
        assert sums is not None
        return sums

    def regulariser_sizes(self, strength: float, theta: np.ndarray) -> np.ndarray:
        """Return `strength` times each state's mean squared residual."""
        squares = self.residual_sums(theta).squares
        return np.maximum(strength * squares / self(theta).count, self.least_regularisers)

    def regularise(self, strength: float, theta: np.ndarray) -> None:
        sizes = self.least_regularisers
        if strength:
            self._require_noise(theta)
            sizes = self.regulariser_sizes(strength, theta)
        self.set(regularisers(len(sizes)), sizes)

    def _require_noise(self, theta: np.ndarray) -> None:
        problem = self.problem
        exact = self.residual_sums(theta).squares < 1e-14 * self(theta).count * problem.variances
        if names := [problem.model._state[k] for k in np.flatnonzero(exact) if k not in problem.noiseless]:
            refuse_noiseless(names[0])

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.stage)

    def by_path(self, theta: np.ndarray, estimands: tuple[Estimand, ...]) -> PathSums:
        return path_sums(self.problem, self.stage, theta, estimands)

    def innovations(self, theta: np.ndarray) -> Innovations:
        # The selection and the checks both ask for those of the estimate.
        if self._residuals is None or not np.array_equal(self._residuals[0], theta):
            self._residuals = theta.copy(), euler_innovations(self.problem, theta)
        return self._residuals[1]

    def excess(self, theta: np.ndarray) -> Excess | None:
        return super().excess(theta) if self.stage.is_joint else None

    @np.errstate(all="ignore")
    def loglik(self, theta: np.ndarray, floor: float = 1e-300) -> Loglik:
        """Return the log-likelihood. Where Σ falls below `floor` times the mean variance, that stands in for it."""
        problem, assessed = self.problem, type(self)(self.problem, ASSESS)
        assessed.set(floors(len(problem.variances)), floor * problem.variances)
        here, sums = assessed(theta), assessed.residual_sums(theta)
        value = -float(sums.negative_loglik[0]) if here.usable else -math.inf
        return Loglik(
            value, here.count, here.undefined, int(np.delete(sums.floored, problem.noiseless).max(initial=0))
        )

    def pilot(self, guesses: Guesses) -> tuple[Model, Any] | None:
        """Return the model with a plain noise, if its drift is not linear in what it shares with the noise.

        Variable projection solves only for what is in the drift alone, so it is blind to rates of reactions.
        """
        model, roles = self.problem.model, self.problem.roles
        shared = [p for p in roles.shared if isinstance(p, sp.Symbol)]
        if model._kind != "sde" or all(roles.is_linear_in_drift(p, shared) for p in shared):
            return None
        noisy = self.problem.noisy
        loading = tuple(
            tuple(sp.Symbol(f"plain size {i}") if i == k else sp.S.Zero for k in noisy)
            for i in range(len(roles.drift))
        )
        independent = tuple(tuple(sp.Integer(i == k) for k in noisy) for i in noisy)
        return model._with_equations(model._template.with_noises(loading, independent)), self.problem.data


class PointLikelihood(EulerLikelihood):
    """That of paths or particles, which a compiled kernel sums."""

    @functools.cached_property
    def _sums(self) -> CompiledSums:
        return CompiledSums(self.problem, self.stage, self.mixing is not None)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        return self._sums(theta, self.constants(theta), thinning)

    def with_mixing(self, mixing: np.ndarray) -> Self:
        mixed = self.on(self.problem)
        mixed.mixing, mixed.settings, mixed.penalty = mixing, self.settings, self.penalty
        mixed.set((s for row in mixing_symbols(self.parameters) for s in row), mixing.ravel())
        return mixed

    def undefined(self, theta: np.ndarray, place: str | None = None) -> FitError:
        return super().undefined(theta, self._sums.first_undefined(theta, self.constants(theta)))


def significant_tails(factor: float, count: int) -> float:
    return factor if factor > 1.2 + 12 / math.sqrt(count) else 1.0


def refuse_noiseless(state: object) -> NoReturn:
    raise FitError(
        f"{state} has no noise of its own in these data: the drift and the other states explain its "
        "increments exactly. If it follows from the others, as when a total is conserved, leave it out "
        "with sl.read(..., state=[...]). Otherwise write the model out, with no noise in that equation."
    )


def regulariser_warning(strength: float) -> Note:
    return Note(
        "The likelihood kept growing as Σ fell to zero at the edge of the data. To keep Σ positive, "
        f"{strength:.2%} of the mean variance was added to each squared residual. "
        "A smaller space for the noise avoids this.",
        CAUTION,
    )
