"""Expressions in a model's coefficients at single increments, in NumPy: for starts, checks and sums by path."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel, PairKernel
from sdelang.codegen.particles.pair_sums import summing_kernel
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.assignments import Assignments
from sdelang.derive.densities.terms import changes
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import STEP, TIME
from sdelang.derive.model.dependence import Roles
from sdelang.derive.model.values import model_constants
from sdelang.estimation.increments.paths import Batch, Increments
from sdelang.estimation.problem.problem import Problem
from sdelang.language.spaces.basis import Shaped


class Pointwise:
    """The expressions may hold the state, the time, Δx, Δt, sums over partners, and these `nuisance` variances."""

    def __init__(
        self,
        roles: Roles,
        shapes: tuple[Shaped, ...],
        expressions: Iterable[sp.Expr],
        assignments: Assignments | None = None,
        nuisance: Iterable[sp.Symbol] = (),
    ) -> None:
        expander = Expander(shapes, assignments)
        outputs = tuple(map(expander, expressions))
        inputs = (
            *roles.system.equations.state,
            TIME,
            *changes(len(roles.drift)),
            STEP,
            *expander.sums.values(),
        )
        constants = (*model_constants(roles.system, expander), *nuisance)
        self._kernel = Kernel(inputs, constants, tuple(expander.assignments.definitions.items()), outputs)
        self._pairs: PairKernel | None = summing_kernel(roles.system, shapes, expander.sums)

    def __call__(
        self, problem: Problem, theta: np.ndarray, batch: Batch, increments: Increments | None = None
    ) -> np.ndarray:
        """Return the values as (expressions, points). Particles need the `increments` that the batch is from."""
        sums: Sequence[np.ndarray] = ()
        if increments is not None and self._pairs:
            sums = increments.sums(batch.rows, self._pairs, problem.numbers(theta))
        numbers = list(map(np.asarray, self._kernel.ordered(problem.constants_at(theta, batch.rows))))
        inputs = [*batch.inputs, *batch.changes.T, batch.steps, *sums]
        table = np.empty((len(self._kernel.outputs), len(batch.rows)))
        for row, values in zip(
            table, numpy_function(self._kernel)(inputs, numbers, problem.table(theta)), strict=True
        ):
            row[:] = values
        return table
