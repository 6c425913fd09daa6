"""A transition's loss, summed over the increments by a compiled kernel."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.codegen.kernel import Constants, Kernel, PairKernel
from sdelang.codegen.printers.numpy import tabulate
from sdelang.derive.densities.terms import Transition
from sdelang.estimation.assembly.accumulate import Accumulator
from sdelang.estimation.assembly.normal_equations import Program
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.likelihoods.euler.kernels import compile_transition
from sdelang.estimation.objective import ResidualSums, Statistics
from sdelang.estimation.problem.problem import Problem


class CompiledSums:
    def __init__(self, problem: Problem, transition: Transition, mixed: bool = False) -> None:
        structure = (
            transition,
            problem.roles,
            problem.noiseless,
            problem.shapes,
            problem.increments.layout,
            mixed,
        )
        self._problem = problem
        self._program, sandwich, self._pointwise = compile_transition(*structure)
        self._accumulator = Accumulator(
            problem, functools.partial(_program, *structure), problem.increments, sandwich
        )

    def __call__(self, theta: np.ndarray, constants: Constants, thinning: int) -> Statistics:
        statistics, named = self._accumulator(theta, constants, self._problem.table(theta), thinning)
        return replace(statistics, residuals=ResidualSums(**named)) if named else statistics

    def first_undefined(self, theta: np.ndarray, constants: Constants) -> str | None:
        """Return where the loss or its score is first not finite, if one increment is to blame."""
        problem, program = self._problem, self._program
        numbers = constants, problem.table(theta)
        search = functools.partial(
            first_undefined_in, self._pointwise, program.pairs, program.rows, *numbers, problem.model._state
        )
        return problem.increments.each(search, lambda a, b: a or b)


def _program(*structure: Any) -> Program:
    return compile_transition(*structure).program


def first_undefined_in(
    kernel: Kernel,
    pairs: PairKernel | None,
    rows: Sequence[int],
    constants: Constants,
    table: np.ndarray,
    state: Sequence[object],
    part: Increments,
) -> str | None:
    for batch in part.batches():
        sums = part.sums(batch.rows, pairs, (pairs.bind(constants), table)) if pairs else []
        inputs = part.kernel_inputs(batch.rows) + [sums[k] for k in rows]
        finite = np.isfinite(tabulate(kernel, inputs, kernel.bind(constants), table)).all(axis=1)
        if not finite.all():
            row = batch.rows[np.argmin(finite)]
            part.refuse_if_coincident(row)
            return part.describe(row, state)
    return None
