"""The moment conditions of SDEs and particles, summed by compiled kernels."""

import functools
import math

import numpy as np

from sdelang.codegen.kernel import Constants
from sdelang.derive.densities.euler import euler_residual, regularisers
from sdelang.derive.model.basis_expansion import function_constants
from sdelang.derive.moments.conditions import Correction, measurement_covariance, upper
from sdelang.derive.moments.instruments import USUAL_LENGTH, pilot_parameters
from sdelang.estimation.assembly.accumulate import Accumulator
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.estimators.gmm.kernels import compile_conditions, compile_variance
from sdelang.estimation.estimators.gmm.objective import MomentConditions, Sums, undamped
from sdelang.estimation.likelihoods.euler.innovations import runs_at
from sdelang.estimation.objective import Statistics

# The share of a usual variance that is added to the pilot's, for the weights.
_REGULARISER = 0.5


class CompiledConditions(MomentConditions):
    def __init__(self, pilot: Estimate, correction: Correction) -> None:
        super().__init__(pilot, correction)
        problem = self.problem
        self._structure = problem.roles, problem.noiseless, problem.shapes
        self._accumulator = Accumulator(
            problem,
            functools.partial(compile_conditions, *self._structure, self.windows.layout, correction),
            self.windows,
        )
        runs = runs_at(problem, pilot.theta)
        squares = (euler_residual(runs.changes, runs.drift, runs.steps) ** 2 / runs.steps)[runs.keep[..., 0]]
        # The median of a squared normal is 0.45 of its variance.
        sizes = _REGULARISER / 0.45 * np.nanmedian(squares[:: len(squares) // 2048 + 1], axis=0)
        step = problem.increments.step or float(np.median(problem.increments.sampled.sample.steps))
        self._pilot_table = problem.table(pilot.theta)
        self._fixed = {
            **self._pilot_constants(),
            **dict(zip(regularisers(len(sizes)), sizes, strict=True)),
            USUAL_LENGTH: correction.steps_spanned * step,
        }

    def _pilot_constants(self) -> Constants:
        """The pilot's functions are numbered after the model's, and its table follows the model's."""
        problem, own = self.problem, self.problem.constants(self._pilot)
        starts = [*problem.starts, *(start + len(self._pilot_table) for start in problem.starts)]
        return (
            {copy: own[parameter] for parameter, copy in pilot_parameters(problem.system).items()}
            | {symbol: own[symbol] for symbol in problem.nuisance}
            | function_constants(problem.bases * 2, starts)
        )

    def _accumulate(
        self, accumulator: Accumulator, theta: np.ndarray, thinning: int
    ) -> tuple[Statistics, dict[str, np.ndarray]]:
        problem, dim = self.problem, len(self.problem.model._state)
        symbols = measurement_covariance(dim)
        known = np.zeros((dim, dim)) if self.measurement is None else self.measurement
        constants = (
            problem.constants(theta) | self._fixed | {symbols[i][j]: known[i, j] for i, j in upper(dim)}
        )
        return accumulator(
            theta, constants, np.concatenate([problem.table(theta), self._pilot_table]), thinning
        )

    def reported(self, measurement: np.ndarray) -> tuple[np.ndarray, str]:
        pairs = zip(measurement.diagonal(), self.problem.model._state, strict=True)
        return measurement, ", ".join(
            f"{math.sqrt(max(variance, 0)):.3g} in {x.name}" for variance, x in pairs
        )

    def _sums(self, theta: np.ndarray, thinning: int) -> Sums:
        found, named = self._accumulate(self._accumulator, theta, thinning)
        dim = len(self.problem.model._state)
        measurement = np.zeros((dim, dim))
        if self.correction.noisy and np.isfinite(found.value):
            measurement[np.triu_indices(dim)] = measurement.T[np.triu_indices(dim)] = (
                named["noise"] / found.count
            )
            damping = np.eye(dim) - named["feedback"].reshape(dim, dim) / found.count
            measurement = undamped(measurement, damping)
        return Sums(found.score, found.information, found.count, measurement)

    def _variance(self, theta: np.ndarray, thinning: int) -> np.ndarray:
        windows = self.problem.increments.windows(self.correction.window_length, self.correction.ma_order)
        program = functools.partial(compile_variance, *self._structure, windows.layout, self.correction)
        found, _ = self._accumulate(Accumulator(self.problem, program, windows), theta, thinning)
        return found.information * (self.windows.count / max(found.count, 1))
