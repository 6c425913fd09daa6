"""Running a particle filter's kernels over the rows of some data."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import BLOCK, Kernel, Sieve
from sdelang.codegen.printers.numba_steps import print_in_place
from sdelang.codegen.runtime import loader
from sdelang.codegen.runtime.compiled import Compiled
from sdelang.codegen.runtime.random import SPARE_ROWS
from sdelang.codegen.runtime.threads import thread_count, together

Fields = Mapping[sp.Symbol, Any]
# The steps of single samples in a row of the data, from which threads that share the row outweigh their waiting.
_WORTH_SHARING = 40_000


class Passage(NamedTuple):
    """Some rows of the data. The fields are constants of the kernels, with a value for each call."""

    plan: np.ndarray  # as `sift` takes it
    counter: int  # of the substeps before these
    of_paths: Fields
    of_substeps: Fields
    of_rows: Fields


@functools.lru_cache(maxsize=192)
def _compiled(kernel: Kernel) -> Compiled:
    return Compiled(print_in_place(kernel))


class Samples:
    """The samples of one run. Their number is rounded up to whole blocks."""

    def __init__(self, sieve: Sieve, count: int, key: int) -> None:
        self._sieve, self._key, self._kernels = sieve, key, (sieve.begin, sieve.step, sieve.weigh)
        self._compiled, self._sift = list(map(_compiled, self._kernels)), loader.routine("sifting", "sift")
        self._filler, self._blocks = loader.routine("noise", "draw_normals").address, -(-count // BLOCK)
        self.count = self._blocks * BLOCK
        self.state, self._spare = loader.aligned_zeros(2, self._blocks, sieve.carried, BLOCK)
        self._weights, self._work = (
            loader.aligned_zeros(self.count),
            np.zeros(4 * self.count + 2, dtype=np.int64),
        )
        self._draws = [len(kernel.inputs) - sieve.carried for kernel in self._kernels]
        self._noises = [
            loader.aligned_zeros(max(self._draws) + SPARE_ROWS // 8, BLOCK) for _ in range(thread_count())
        ]
        self._random = np.random.default_rng(key)

    @property
    def values(self) -> np.ndarray:
        """A copy of the carry, as (carried, samples)."""
        return self.state.swapaxes(0, 1).reshape(self._sieve.carried, -1)

    @property
    def ancestors(self) -> np.ndarray:
        """Which sample each one came from at the last resampling."""
        return self._work[: self.count].copy()

    def load(self, passage: Passage, constants: Fields, table: np.ndarray) -> None:
        """Make these the rows to go through. Each gets its log-likelihood and effective samples in `results`."""
        plan = passage.plan
        counts = plan[:, 0].max() + 1, plan[-1, 2], len(plan)
        self._numbers = [
            compiled.numbers_of_calls(
                [fields.get(c, constants.get(c, 0.0)) for c in kernel.constants], table, count
            )
            for kernel, compiled, fields, count in zip(
                self._kernels, self._compiled, passage[2:], counts, strict=True
            )
        ]
        self._stages = np.array(
            [
                (
                    compiled.function.address,
                    numbers.ctypes.data,
                    8 * numbers.shape[1],
                    compiled.hooks.ctypes.data,
                    draws,
                )
                for compiled, numbers, draws in zip(self._compiled, self._numbers, self._draws, strict=True)
            ]
        )
        # The loop gets only the addresses of these, so they must be kept.
        self._passage, self._table, self._uniforms = passage, table, self._random.random(len(plan))
        self.results = np.zeros((len(plan), 2))
        # Finding the arrays' addresses for every row would take as long as resampling.
        later = (
            self.state, self._spare, self._sieve.carried, self._blocks, self._sieve.sorted_by, plan, passage.counter,
            self._uniforms, self._weights, self._work, self.results,
        )  # fmt: skip
        self._arguments = [
            loader.addresses((self._stages, table, self._filler, self._key, noise, *later))
            for noise in self._noises
        ]

    def _call(self, rows: Sequence[int], blocks: Sequence[int], resampling: bool, thread: int = 0) -> None:
        self._sift(*self._arguments[thread], *rows, *blocks, int(resampling))

    def move(self, row: int, resampling: bool = True) -> None:
        """Go through one row."""
        self._call((row, row + 1), (0, self._blocks), resampling)

    def run(self, alone: bool = False) -> np.ndarray:
        """Go through all the rows, and return the results. A run that is `alone` may use every thread."""
        plan, threads = self._passage.plan, len(self._noises)
        if not (alone and threads > 1 and plan[-1, 2] * self.count > _WORTH_SHARING * len(plan)):
            self._call((0, len(plan)), (0, self._blocks), True)
            return self.results
        edges = [self._blocks * k // threads for k in range(threads + 1)]

        def share(row: int, thread: int) -> None:
            self._call((row, row + 1), edges[thread : thread + 2], False, thread)

        for row in range(len(plan)):
            together(functools.partial(share, row), threads)
            self._call((row, row + 1), (0, 0), True)
        return self.results
