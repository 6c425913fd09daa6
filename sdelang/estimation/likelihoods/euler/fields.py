"""A stage's loss on the modes of a field.

The noise has one unknown level. So the loss is that of a single state, and it depends on the drift only
through the mean squared residual, which is a quadratic wherever the drift is linear in θ.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.assignments import real
from sdelang.derive.densities.euler import euler_residual, nuisance_symbols
from sdelang.derive.densities.terms import Terms, changes, scales
from sdelang.derive.model.canonical import STEP
from sdelang.derive.model.dependence import Roles
from sdelang.estimation.assembly.galerkin import FieldDrift, by_row
from sdelang.estimation.increments.fields import FieldIncrements
from sdelang.estimation.likelihoods.euler.likelihood import EulerLikelihood
from sdelang.estimation.likelihoods.euler.stages import Stage
from sdelang.estimation.objective import ResidualSums, Statistics
from sdelang.estimation.problem.problem import Problem

_DRIFT = real("mode_drift")
# The quadratic is summed afresh once it has fallen this far, before rounding eats its minimum.
_CANCELLED = 1e-5


class _Quadratic(NamedTuple):
    """Σ weight r²/Δt near `centre`: squares − 2 rhs·δ + δ·gram·δ."""

    centre: np.ndarray
    squares: float
    rhs: np.ndarray
    gram: np.ndarray
    meat: np.ndarray  # of the sandwich covariance, for an unweighted loss
    rows: int
    log_steps: float

    def at(self, theta: np.ndarray) -> "_Quadratic":
        moved = self.gram @ (change := theta - self.centre)
        return self._replace(
            centre=theta, squares=self.squares + change @ (moved - 2 * self.rhs), rhs=self.rhs - moved
        )


@functools.lru_cache(maxsize=64)
def single_state_terms(stage: Stage, roles: Roles, noiseless: tuple[int, ...]) -> tuple[Terms, Kernel]:
    """Return the terms for one mode, whose drift is the first slot; and a kernel for them at a unit step."""
    estimands = [estimand for estimand in stage.estimands(roles) if estimand in roles.noise]
    terms = stage.terms_of((_DRIFT,), roles.covariance, [_DRIFT, *estimands], noiseless, False)
    places = range(len(terms.slots))
    information = [terms.information.get((min(a, b), max(a, b)), sp.S.Zero) for a in places for b in places]
    outputs = (
        terms.value,
        *terms.score,
        *information,
        *(entries[0] for entries in terms.named_sums.values() if entries),
    )
    constants = (
        *roles.system.parameters,
        *roles.system.literals,
        *nuisance_symbols(noiseless).values(),
        *terms.settings,
    )
    steps = tuple(terms.assignments.definitions.items())
    return terms, Kernel((*changes(1), _DRIFT, STEP), constants, steps, tuple(map(sp.sympify, outputs)))


def mode_weights(increments: FieldIncrements, stage: Stage) -> np.ndarray:
    """Return 1/q², or 1 in an unweighted stage. Modes without noise get zero."""
    return increments.weights if stage.weighted else np.where(increments.weights > 0, 1.0, 0.0)


class FieldLikelihood(EulerLikelihood):
    def __init__(self, problem: Problem, stage: Stage) -> None:
        self._terms, self._kernel = single_state_terms(stage, problem.roles, problem.noiseless)
        super().__init__(problem, stage)
        self._function, self._drift = numpy_function(self._kernel), FieldDrift(problem, self.estimands)
        self._increments, self._known = self._drift.increments, dict[object, _Quadratic]()
        self._weights = mode_weights(self._increments, stage)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        problem = self.problem
        quadratic = self._quadratic(theta, thinning)
        size = len(self._terms.slots)
        count, numbers = quadratic.rows * self._increments.per_row, self._kernel.bind(self.constants(theta))
        mean = quadratic.squares / count
        value, *rest = count * np.array(self._function([np.sqrt(mean), 0.0, 1.0], numbers, None), dtype=float)
        slot_score = np.array(rest[:size])
        slot_information = np.reshape(rest[size : size + size**2], (size, size))
        names = [name for name, entries in self._terms.named_sums.items() if entries]
        named_sums = {
            name: np.array([total]) for name, total in zip(names, rest[size + size**2 :], strict=True)
        }
        if named_sums and not problem.noiseless:
            # Each mode's variance is the level times its q² and its step.
            spectrum = self._increments.spectrum
            units = (
                quadratic.log_steps * self._increments.per_row
                + quadratic.rows * np.log(spectrum[spectrum > 0]).sum()
            ) / 2
            named_sums["negative_loglik"] += units
        residuals = ResidualSums(**{"floored": np.empty(0)} | named_sums) if named_sums else None

        score, information = np.zeros(problem.size), np.zeros((problem.size, problem.size))
        noise = [problem.places[slot].start for slot in self._terms.slots[1:]]
        score[noise], information[np.ix_(noise, noise)] = slot_score[1:], slot_information[1:, 1:]
        weight = slot_information[0, 0] / count
        block = np.ix_(self._drift.indices, self._drift.indices)
        score[self._drift.indices] -= weight * quadratic.rhs
        variance = None
        if self._terms.sandwich:
            # Gaussian residuals: a square has twice the squared mean for its variance.
            variance = information * (mean / self.settings[scales(1)[0]]) ** 2
            variance[block] += (
                weight**2 * mean / np.mean(self._increments.spectrum[self._weights > 0]) * quadratic.meat
            )
        information[block] += weight * quadratic.gram
        return Statistics(
            value, 0 if math.isfinite(value) else count, count, score, information, variance, residuals
        )

    def _quadratic(self, theta: np.ndarray, thinning: int) -> _Quadratic:
        # One pass gives a linear drift for good, so a sample would save nothing.
        thinning = 1 if self._drift.is_linear else thinning
        centre, key = theta[self._drift.indices], (theta[self._drift.held].tobytes(), thinning)
        known = self._known.get(key)
        if known is not None and (self._drift.is_linear or np.array_equal(known.centre, centre)):
            moved = known.at(centre)
            if moved.squares >= _CANCELLED * known.squares:
                return moved
        self._known[key] = self._summed(theta, thinning)
        return self._known[key]

    def _summed(self, theta: np.ndarray, thinning: int) -> _Quadratic:
        jacobian = self._drift.jacobian(theta)
        weights = self._weights
        spectrum = self._increments.spectrum
        increments, thinning = self.problem.increments.thinned(thinning)
        grams = [weights] if self.stage.weighted else [weights, spectrum]
        tally = functools.partial(
            _tally,
            thinning,
            jacobian,
            weights,
            grams if self._drift.estimands else [],
            self.stage.subtracts_drift,
        )
        squares, rows, log_steps, *totals = increments.each(tally, lambda a, b: list(map(operator.add, a, b)))
        centre = theta[self._drift.indices]
        if not self._drift.estimands:
            return _Quadratic(centre, squares, centre, np.empty((0, 0)), np.empty((0, 0)), rows, log_steps)
        gram = jacobian.gram(totals[1], weights, jacobian)
        meat = 0 * gram if self.stage.weighted else jacobian.gram(totals[2], spectrum, jacobian)
        return _Quadratic(
            centre, squares, jacobian.rhs(totals[0]), (gram + gram.T) / 2, meat, rows, log_steps
        )


def _tally(
    thinning: int,
    jacobian: Any,
    weights: np.ndarray,
    grams: list[np.ndarray],
    subtracts_drift: bool,
    part: FieldIncrements,
) -> list[Any]:
    """Return the weighted squares, the rows, the logarithms of their steps, Xᵀy, and a total for each of `grams`."""
    totals: list[Any] = [0] * (4 + len(grams))
    for states, times, steps, keep in part.stretches(jacobian.rows_at_once, thinning):
        residuals = np.diff(states, axis=0)
        if subtracts_drift:
            residuals = euler_residual(residuals, jacobian.drift(states[:-1], times[:-1]), steps[:, None])
        residuals[~keep] = 0
        weighted = residuals * weights
        sums = [
            np.einsum("ij,ij->i", weighted, residuals) @ (1 / steps),
            int(keep.sum()),
            np.log(steps) @ keep,
        ]
        if grams:
            features = jacobian.features(states[:-1], times[:-1])
            features[~keep] = 0
            timed = by_row(np.sqrt(steps), features)
            sums += [
                jacobian.with_residuals(features, weighted),
                *(jacobian.with_features(timed, timed, gram) for gram in grams),
            ]
        for k, more in enumerate(sums):
            totals[k] += more
    return totals
