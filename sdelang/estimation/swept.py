"""A stage's loss, summed over the increments by a compiled kernel."""

import functools
from typing import Any

import numpy as np

from sdelang.codegen.numpy_backend import numpy_function, tabulate
from sdelang.codegen.plan import Plan
from sdelang.derive.terms import mixing_symbols
from sdelang.estimation.increments import PairWork
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.problem import Problem
from sdelang.estimation.stages import Part, Stage, compile_stage


class SweptObjective(Objective):
    def __init__(self, problem: Problem, stage: Stage, mixing: np.ndarray | None = None) -> None:
        arrangement, self.mixing = problem.increments.arrangement, mixing
        self.program = compile_stage(
            stage, problem.roles, problem.noiseless, problem.shapes, arrangement, mixing is not None
        )
        super().__init__(problem, stage, self.program.settings, bool(self.program.reports))
        self._slack = problem.indices(problem.slack)
        self._factors = numpy_function(self.program.factors)
        self._identity = object()
        self._steady: dict[int, dict[int, np.ndarray]] = {}
        self._plans: dict[bool, Plan] = {}
        self._counts = {1: problem.increments.count}

    def with_mixing(self, mixing: np.ndarray) -> Objective:
        mixed = SweptObjective(self.problem, self.stage, mixing)
        mixed.set(self.settings, self._settings)
        mixed.set((s for row in mixing_symbols(self.parameters) for s in row), mixing.ravel())
        mixed.penalty = self.penalty
        return mixed

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        constants, table = self._numbers(theta)
        # Products that no θ changes are summed in the first pass only.
        known = self._steady.get(thinning)
        plan = self._plan(constants, known is None)
        work = self._pair_work(theta)
        totals = self.problem.increments.total(plan, (constants, table), thinning, work)
        matrices = {k: block.matrix(totals) for k, block in enumerate(plan.blocks) if block}
        if known is None:
            known = self._steady[thinning] = {k: m for k, m in matrices.items() if self.program.steady[k]}
        parts = self._assemble(known | matrices, self._factors((), constants, table))
        reports = {name: totals[place] for name, place in self.program.reports.items()}
        return Statistics(totals[0], int(totals[1]), self._count(thinning), *parts, reports)

    def _pair_work(self, theta: np.ndarray) -> PairWork | None:
        if self.program.pairs is None:
            return None
        key = self._identity, theta[self.problem.indices(self.problem.roles.paired)].tobytes()
        return PairWork(self.program.pairs, [self._size(owner) for owner in self.program.blocks], key)

    def first_undefined(self, theta: np.ndarray) -> int | None:
        kernel, numbers = self.program.pointwise, self._numbers(theta)
        for batch in self.problem.increments.batches():
            inputs = self.problem.increments.kernel_inputs(batch.rows)
            inputs += self.problem.increments.sums(batch.rows, self.program.pairs, numbers)
            finite = np.isfinite(tabulate(kernel, inputs, *numbers)).all(axis=1)
            if not finite.all():
                return int(batch.rows[np.argmin(finite)])
        return None

    def _numbers(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        constants, table = self.problem.numbers(theta)
        step = self.problem.increments.step or 0.0
        return np.concatenate([constants, [step], theta[self._slack], self._settings]), table

    def _count(self, thinning: int) -> int:
        if thinning not in self._counts:
            self._counts[thinning] = self.problem.increments.count_at(thinning)
        return self._counts[thinning]

    def _plan(self, constants: np.ndarray, everything: bool) -> Plan:
        everything = everything or not any(self.program.steady) or self.program.sweep.unrolled
        if everything not in self._plans:
            sizes = [(1, 1)] * len(self.program.steady)
            for c in self.program.contributions:
                sizes[c.product] = (self._size(c.left), self._size(c.right))
            wanted = [everything or not steady for steady in self.program.steady]
            self._plans[everything] = self.program.sweep.plan(constants, sizes, wanted)
        return self._plans[everything]

    def _size(self, owner: object) -> int:
        place = self.problem.places.get(owner, slice(0, 1))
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
        parts = [np.zeros((size, 1)), *(np.zeros((size, size)) for _ in range(1 + self.program.sandwich))]
        with np.errstate(all="ignore"):
            for c, (target, opposite) in zip(self.program.contributions, self._targets, strict=True):
                block = factors[c.factor] * matrices[c.product]
                parts[c.part][target] += block
                if c.mirrored:
                    parts[c.part][opposite] += block.T
        variance = parts[Part.SCORE_VARIANCE] if self.program.sandwich else None
        return parts[Part.SCORE][:, 0], parts[Part.INFORMATION], variance
