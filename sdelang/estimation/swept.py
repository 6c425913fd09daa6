"""A stage's loss, summed over the increments by a compiled kernel."""

import numpy as np

from sdelang.codegen.numpy_backend import tabulate
from sdelang.derive.terms import mixing_symbols
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.problem import Problem
from sdelang.estimation.stages import Stage, compile_stage
from sdelang.estimation.summation import Summation


class SweptObjective(Objective):
    def __init__(self, problem: Problem, stage: Stage, mixing: np.ndarray | None = None) -> None:
        arrangement, self.mixing = problem.increments.arrangement, mixing
        self._program, settings, sandwich, self._pointwise = compile_stage(
            stage, problem.roles, problem.noiseless, problem.shapes, arrangement, mixing is not None
        )
        super().__init__(problem, stage, settings, bool(self._program.reports))
        self._slack, self._summation = (
            problem.indices(problem.slack),
            Summation(problem, self._program, problem.increments, sandwich),
        )

    def with_mixing(self, mixing: np.ndarray) -> Objective:
        mixed = SweptObjective(self.problem, self.stage, mixing)
        mixed.set(self.settings, self._settings)
        mixed.set((s for row in mixing_symbols(self.parameters) for s in row), mixing.ravel())
        mixed.penalty = self.penalty
        return mixed

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        return self._summation(theta, self._numbers(theta), thinning)

    def first_undefined(self, theta: np.ndarray) -> int | None:
        increments, numbers = self.problem.increments, self._numbers(theta)
        for batch in increments.batches():
            sums = increments.sums(batch.rows, self._program.pairs, numbers)
            inputs = increments.kernel_inputs(batch.rows) + [sums[row] for row in self._program.rows]
            finite = np.isfinite(tabulate(self._pointwise, inputs, *numbers)).all(axis=1)
            if not finite.all():
                return int(batch.rows[np.argmin(finite)])
        return None

    def _numbers(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        constants, table = self.problem.numbers(theta)
        step = self.problem.increments.step or 0.0
        return np.concatenate([constants, [step], theta[self._slack], self._settings]), table
