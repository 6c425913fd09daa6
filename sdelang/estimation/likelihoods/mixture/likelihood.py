"""The likelihood of an SDE with jumps, whose increments are a Poisson mixture of Euler's Gaussians."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sdelang.derive.densities.mixture import JumpMixture
from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.errors import FitError, ModelError
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.remedies import SECOND_ORDER_LIMIT
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Borrowed, Guesses, Likelihood, PathSums, Standing
from sdelang.estimation.likelihoods.euler.by_path import path_sums
from sdelang.estimation.likelihoods.euler.compiled import CompiledSums
from sdelang.estimation.likelihoods.euler.innovations import euler_innovations, rows_of, sampled_runs
from sdelang.estimation.likelihoods.mixture.components import (
    MOST_EXPECTED,
    chance_of_jumps,
    expected_jumps,
    laws_at,
    most_jumps,
    normal_scores,
)
from sdelang.estimation.likelihoods.mixture.starting import by_thresholds
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.objective import Statistics
from sdelang.estimation.problem.problem import Problem
from sdelang.language.model import Model

_SAMPLE, _FEWEST_TERMS = 32_768, most_jumps(0)


class MixtureProblem(Problem):
    """States without noise are left out of the likelihood, so nothing may be estimated in their equations alone."""

    def __init__(self, model: Model, data: Any, client: Any = None) -> None:
        super().__init__(model, data, client=client)
        roles = self.roles
        seen = estimands_in([*(roles.drift[k] for k in self.noisy), *roles.expressions[len(roles.drift) :]])
        for k in self.noiseless:
            unseen = estimands_in([roles.drift[k]]).intersection(roles.free) - seen
            if unseen or any(source.loading[k] != 0 for source in roles.jumps):
                raise ModelError(
                    f"{model._state[k]} has no noise of its own, which is not supported in a fit with jumps, unless it "
                    "neither jumps nor has anything to estimate. Give it a term such as s*dW."
                )
        self.nuisance = ()
        self._bind()


class MixtureLikelihood(Likelihood):
    nonlinear = True

    def __init__(self, problem: Problem, transition: JumpMixture) -> None:
        super().__init__(problem, problem.roles.free)
        self.transition, self.sample_thinning = transition, problem.increments.thinning_for(_SAMPLE)

    @classmethod
    def of(cls, model: Model, data: Any, options: Options) -> Self:
        return cls(MixtureProblem(model, data, options.client), JumpMixture(_FEWEST_TERMS, options.coarse))

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.transition)

    @functools.cached_property
    def _sums(self) -> CompiledSums:
        return CompiledSums(self.problem, self.transition)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        return self._sums(theta, self.problem.constants(theta), thinning)

    def by_path(self, theta: np.ndarray, estimands: tuple[Estimand, ...]) -> PathSums:
        return path_sums(self.problem, self.transition, theta, estimands)

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        """Return the mixture with as many terms as the rate at θ needs."""
        if (most := most_jumps(expected_jumps(self.problem, theta))) <= self.transition.most:
            return self
        finer = type(self)(self.problem, replace(self.transition, most=most))
        finer.penalty = self.penalty
        return finer

    def pilot(self, guesses: Guesses) -> tuple[Model, Any] | None:
        """Return the model without its jumps, if its drift has nonlinear parameters to find."""
        model, roles = self.problem.model, self.problem.roles
        if set(roles.drift_only) <= {*roles.linear_drift, *guesses}:
            return None
        return model._with_equations(model._template.with_sources(())), self.problem.data

    def proposals(self, guesses: Guesses, borrowed: Borrowed) -> Iterator[tuple[Self, np.ndarray]]:
        thetas = by_thresholds(self.problem, guesses, borrowed) if self.problem.size else [np.empty(0)]
        return ((self.refined(theta), theta) for theta in thetas)

    def standing(self, theta: np.ndarray, converged: bool) -> Standing:
        if self._collapsed(theta):
            return Standing.SPURIOUS
        # Rare, large jumps leave no doubt.
        return Standing.CLEAR if converged and self.transition.most == _FEWEST_TERMS else Standing.OPEN

    def undefined(self, theta: np.ndarray, place: str | None = None) -> FitError:
        return FitError(
            "The likelihood is not defined at any start: a rate is negative on the data, a noise is zero, or a root or "
            "logarithm is outside its domain. Write a rate as an exponential, use bounds, or give initial={...}."
        )

    def require_sound(self, theta: np.ndarray, converged: bool, rough: bool = False) -> None:
        if self.problem.size and self._collapsed(theta):
            raise self._tied()
        if not rough and expected_jumps(self.problem, theta) > MOST_EXPECTED:
            raise FitError(
                self._faint(theta) or "The jumps are too frequent to tell apart. Sample more finely."
            )

    def explained(self, error: FitError, theta: np.ndarray) -> FitError:
        if self._share_tied() > 0.2:
            return self._tied()
        if faint := self._faint(theta):
            return FitError(faint)
        rates = laws_at(self.problem, theta, self.problem.increments.sampled.sample).rates
        if np.any(rates.min(axis=0) < 0.02 * rates.mean(axis=0)):
            return FitError(
                "The best rate of jumps goes negative on part of the data, which no rate can. Write it as an "
                "exponential, or as sympy.Max(rate, small)."
            )
        return error

    def notes(self, theta: np.ndarray) -> list[Note]:
        return [Note(faint, CAUTION)] if (faint := self._faint(theta)) else []

    def innovations(self, theta: np.ndarray) -> Innovations:
        """Return each increment sent through the mixture's distribution function, and back through the normal's."""
        problem, plain = self.problem, euler_innovations(self.problem, theta)
        increments, frames = sampled_runs(problem)
        batch = increments.batch(rows_of(increments, frames)[plain.places])
        mixture = laws_at(problem, theta, batch), batch.changes[:, problem.noisy], batch.steps
        values = np.zeros_like(plain.values)
        values[plain.places] = np.nan_to_num(normal_scores(*mixture))

        def chances() -> np.ndarray:
            table = np.zeros(plain.keep.shape[:3])
            table[plain.places] = chance_of_jumps(*mixture)
            return table

        scored = replace(
            plain, values=values, checks=plain.checks - {"changing noise"}, jump_probability=chances
        )
        if self.transition.second_order:
            return replace(scored, checks=scored.checks - {"step bias"}, step_limit=SECOND_ORDER_LIMIT)
        return scored

    def _share_tied(self) -> float:
        return float(
            np.mean(self.problem.increments.sampled.sample.changes[:, self.problem.noisy] == 0, axis=0).max()
        )

    def _tied(self) -> FitError:
        return FitError(
            f"{self._share_tied():.0%} of the increments are exactly zero. The mixture collapses onto these tied "
            "values: its likelihood grows without limit as the diffusion shrinks. Keep only every n-th point, so "
            "that ties are rare, or add uniform noise as wide as the rounding."
        )

    def _collapsed(self, theta: np.ndarray) -> bool:
        """Return whether the diffusion has shrunk onto tied values, well within the smallest step of the data."""
        sample = self.problem.increments.sampled.sample
        changes = abs(sample.changes[:, self.problem.noisy])
        variances = (
            np.einsum("nii->ni", laws_at(self.problem, theta, sample).covariance) * sample.steps[:, None]
        )
        smallest = np.min(changes, axis=0, where=changes > 1e-9 * changes.mean(axis=0), initial=np.inf)
        narrow = np.median(variances, axis=0) < (0.3 * smallest) ** 2
        return bool(np.any(narrow & (np.mean(changes == 0, axis=0) > 0.005)))

    def _faint(self, theta: np.ndarray) -> str:
        """Return a warning if the jumps give the increments too little skewness and kurtosis to show."""
        sample, count = self.problem.increments.sampled.sample, self.problem.increments.count
        laws = laws_at(self.problem, theta, sample)
        expected, m, c = (laws.rates * sample.steps[:, None])[..., None], laws.means, laws.stds**2
        moments = m**2 + c, m**3 + 3 * m * c, m**4 + 6 * m**2 * c + 3 * c**2
        second, third, fourth = (np.sum(expected * moment, axis=1) for moment in moments)
        variance = second + np.einsum("nii->ni", laws.covariance) * sample.steps[:, None]
        evidence = np.mean(third**2 / variance**3 / 6 + fourth**2 / variance**4 / 24, axis=0) * count
        if evidence.max() > 16 and expected.sum(axis=1).mean() <= MOST_EXPECTED / 2:
            return ""
        return (
            f"The jumps are too small or frequent to tell from diffusion: {expected.sum(axis=1).mean():.2g} in a step "
            "leave the increments nearly Gaussian, so their rate and size mean little. Leave the jumps out, or give "
            "their rate or size a value with model.subs."
        )
