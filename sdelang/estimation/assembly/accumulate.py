"""Running a program over the data, and putting its totals in the order of θ."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sdelang.codegen.kernel import Constants
from sdelang.codegen.loops.reduction_plan import Plan
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.errors import FitError
from sdelang.estimation.assembly.normal_equations import Part, Program
from sdelang.estimation.increments.layout import PairWork
from sdelang.estimation.increments.paths import IncrementSource
from sdelang.estimation.objective import Statistics
from sdelang.estimation.problem.problem import Problem


class Accumulator:
    def __init__(
        self,
        problem: Problem,
        recipe: Callable[[], Program],
        increments: IncrementSource,
        sandwich: bool = False,
    ) -> None:
        """`recipe` compiles the program, and must pickle."""
        self._recipe, program = recipe, recipe()
        self.problem, self.program, self._increments, self._sandwich = problem, program, increments, sandwich
        self._factors, self._identity = numpy_function(program.factors), object()
        self._steady: dict[int, dict[int, np.ndarray]] = {}
        self._plans: dict[bool, Plan] = {}
        self._counts = {1: increments.count}

    def __call__(
        self, theta: np.ndarray, constants: Constants, table: np.ndarray, thinning: int
    ) -> tuple[Statistics, dict[str, np.ndarray]]:
        """The normal equations, and the program's further sums by name."""
        numbers = self.program.reduction.kernel.bind(constants), table
        # Products that no θ changes are summed in the first pass only.
        known = self._steady.get(thinning)
        plan = self._plan(numbers[0], known is None)
        totals = self._increments.total(plan, numbers, thinning, self._pair_work(theta, constants, table))
        matrices = {k: block.matrix(totals) for k, block in enumerate(plan.blocks) if block}
        if known is None:
            known = self._steady[thinning] = {k: m for k, m in matrices.items() if self.program.steady[k]}
        parts = self._assemble(known | matrices, self._factors((), *numbers))
        named = {name: totals[place] for name, place in self.program.named_sums.items()}
        return Statistics(totals[0], int(totals[1]), self._count(thinning), *parts), named

    def _pair_work(self, theta: np.ndarray, constants: Constants, table: np.ndarray) -> PairWork | None:
        if self.program.pairs is None:
            return None
        key = self._identity, theta[self.problem.indices(self.problem.roles.paired)].tobytes()
        # A pilot's copy of a function is numbered after the model's own.
        sizes = [
            self.problem.bases[estimand.index % len(self.problem.bases)].size
            for estimand in self.program.blocks
        ]
        return PairWork(self.program.pairs, (self.program.pairs.bind(constants), table), sizes, key)

    def _count(self, thinning: int) -> int:
        if thinning not in self._counts:
            self._counts[thinning] = self._increments.count_at(thinning)
        return self._counts[thinning]

    def _plan(self, constants: np.ndarray, everything: bool) -> Plan:
        everything = everything or not any(self.program.steady) or self.program.reduction.unrolled
        if everything not in self._plans:
            sizes = [(1, 1)] * len(self.program.steady)
            for c in self.program.contributions:
                sizes[c.product] = (self._size(c.left), self._size(c.right))
            wanted = [everything or not steady for steady in self.program.steady]
            plan = self._plans[everything] = self.program.reduction.plan(constants, sizes, wanted)
            plan.recipe = functools.partial(
                _planned, self._recipe, self.program.reduction.formulas, constants, sizes, wanted
            )
        return self._plans[everything]

    def _size(self, estimand: object) -> int:
        place = self.problem.places.get(estimand, slice(0, 1))
        return int(place.stop - place.start)

    @functools.cached_property
    def _targets(self) -> list[tuple[Any, Any]]:
        """For each contribution, indices for its block of a statistic and for the opposite block."""
        blocks: list[Any] = self._plans[True].blocks
        places = self.problem.places
        targets: list[tuple[Any, Any]] = []
        for c in self.program.contributions:
            rows = places[c.left].start + blocks[c.product].rows
            columns = blocks[c.product].columns + (0 if c.right is None else places[c.right].start)
            if all(run[-1] - run[0] == len(run) - 1 for run in (rows, columns)):
                runs = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
                targets.append((runs, runs[::-1]))
            else:
                targets.append((np.ix_(rows, columns), np.ix_(columns, rows)))
        return targets

    def _assemble(
        self, matrices: dict[int, np.ndarray], factors: list[float]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        size = self.problem.size
        parts = [np.zeros((size, 1)), *(np.zeros((size, size)) for _ in range(1 + self._sandwich))]
        with np.errstate(all="ignore"):
            for c, (target, opposite) in zip(self.program.contributions, self._targets, strict=True):
                block = factors[c.factor] * matrices[c.product]
                parts[c.part][target] += block
                if c.mirrored:
                    parts[c.part][opposite] += block.T
        variance = parts[Part.SCORE_VARIANCE] if self._sandwich else None
        return parts[Part.SCORE][:, 0], parts[Part.INFORMATION], variance


def _planned(recipe: Callable[[], Program], formulas: str, *layout: Any) -> Plan:
    reduction = recipe().reduction
    if reduction.formulas != formulas:
        raise FitError(
            "A worker generated other code than this process did. Install the same sdelang and sympy on all machines."
        )
    return reduction.plan(*layout)
