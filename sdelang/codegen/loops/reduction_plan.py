"""A compiled reduction with its matrices laid out, and the threads that run it."""

import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdelang.codegen.kernel import FEWEST_ARRAYS, LANES
from sdelang.codegen.printers.numba import Printed
from sdelang.codegen.runtime import loader
from sdelang.codegen.runtime.compiled import Compiled
from sdelang.codegen.runtime.threads import in_order

# Values in a block of rows, to stay in the second-level cache.
_BLOCK_VALUES = 32_768
# Tiles read this many rows past the last, and discard what they make of them.
_OVERRUN = 16
# Operations in a piece of work: enough to be worth a thread, few enough for a prompt Ctrl-C.
_LEAST_WORK, _MOST_WORK, _PIECES = 4_000_000, 2_000_000_000, 8


class Points(NamedTuple):
    """The arrays that a kernel's `Read`s refer to, and which of their points count."""

    arrays: tuple[np.ndarray, ...]
    keep: np.ndarray  # one flag for each point, at least LANES of them
    period: int


class Supplied(NamedTuple):
    """A value of every function of a basis at each point, in rows that the kernel does not compute."""

    block: int
    point: int = 0  # of the window


class Slab(NamedTuple):
    """Points that were prepared for one call. Each array reaches a vector past the last point."""

    points: Points
    supplied: Mapping[Supplied, np.ndarray]


@dataclass(frozen=True)
class Block:
    """Where a product's matrix lies in a reduction's totals."""

    index: np.ndarray  # totals[index] is the matrix, or its upper triangle if `halved`
    rows: np.ndarray  # the basis functions that its rows and columns stand for
    columns: np.ndarray
    halved: bool = False

    def matrix(self, totals: np.ndarray) -> np.ndarray:
        matrix = totals[self.index]
        return matrix + np.triu(matrix, 1).T if self.halved else matrix


class Plan:
    """A reduction with its matrices laid out. The task formats are in `simd.gram`."""

    def __init__(self, compiled: Compiled, printed: Printed, sums: int, rows: int, arrays: int) -> None:
        self.blocks: list[Block | None] = []
        self.size, self._arrays = sums, arrays
        self._compiled, self._row_count = compiled, rows
        self.cost = len(printed.source) // 40 + 5000 * len(printed.specials)
        self._dense: list[int] = []
        self._local: list[list[int]] = []
        self._offsets: list[int] = []
        self.recipe: Callable[[], Plan]
        self._supplied: dict[Supplied, int] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code cannot travel, so another process makes the plan again."""
        return self.recipe, ()

    def make_room(self, side: Supplied, size: int) -> int:
        """The first of the rows that will be copied in."""
        self._supplied[side], self._row_count = self._row_count, self._row_count + size
        return self._supplied[side]

    def _reserve(self, rows: int, columns: int) -> np.ndarray:
        self.size += rows * columns
        return np.arange(self.size - rows * columns, self.size).reshape(rows, columns)

    def add_dense(self, weight: int, left: tuple[int, np.ndarray], right: tuple[int, np.ndarray]) -> None:
        counts = [len(side[1]) for side in (left, right)]
        self._dense += [weight, left[0], counts[0], right[0], counts[1], self.size]
        self.cost += (counts[0] + 2) * (counts[1] + 2) // 2
        index = self._reserve(*counts)
        if left[0] == right[0]:
            index = np.triu(index) + np.triu(index, 1).T
        self.blocks.append(Block(index, left[1], right[1]))

    def add_moments(self, one: int, functions: tuple[int, int], weights: tuple[int, int]) -> np.ndarray:
        """Sum each of some rows times each of some weights, both given by a first row and a count. Return where."""
        self._dense += [one, *functions, *weights, self.size]
        self.cost += (functions[1] + 2) * (weights[1] + 2) // 2
        return self._reserve(functions[1], weights[1])

    def add_local(self, weight: int, shape: tuple[int, int], *sides: tuple[int, np.ndarray, int]) -> None:
        task = [weight]
        for row, offsets, start_row in sides:
            task += [row, len(offsets), start_row, len(self._offsets)]
            self._offsets += offsets.tolist()
        self._local.append([*task, self.size, shape[1]])
        self.cost += 8 * len(sides[0][1]) * len(sides[1][1])
        rows, columns = map(np.arange, shape)
        self.blocks.append(Block(self._reserve(*shape), rows, columns, sides[0][0] == sides[1][0]))

    def run(self, constants: np.ndarray, table: np.ndarray, points: Points, thinning: int = 1) -> np.ndarray:
        """The totals over every `thinning`-th run of LANES points."""
        count, stride = len(points.keep), LANES * thinning
        held = (*self._compiled.arguments(constants, table), *self._padded(points.arrays), points.keep)
        addresses, extent = loader.addresses(held), (points.period, count - LANES)
        # The pieces depend on the data alone, so the rounding is the same on any thread count.
        work = min(max(count // thinning * self.cost // _PIECES, _LEAST_WORK, 50 * self.size), _MOST_WORK)
        piece = (work // (self.cost * LANES) + 1) * stride
        routines = self._routines()

        def add_up(start: int) -> np.ndarray:
            totals, stop = np.zeros(self.size), min(start + piece, count)
            if not self._row_count:
                self._compiled.function(*addresses, totals, 0, *extent, start, stop, stride, 0)
                return totals
            vectors = min(max(_BLOCK_VALUES // (self._row_count * LANES), 32), -(-(stop - start) // stride))
            # An odd number of vectors keeps the rows from sharing cache sets. Two rows are scratch.
            width = ((vectors + 1) | 1) * LANES
            buffer = loader.aligned_zeros(self._row_count + _OVERRUN + 2, width)
            call = np.array([self._compiled.function.address, *addresses, *extent], dtype=np.int64)
            listed = np.array(
                [[own.address, tasks.ctypes.data, n] for own, tasks, n in routines], dtype=np.int64
            )
            loader.routine("sweep", "sweep")(
                call, listed, len(routines), totals, buffer, start, stop, stride, width
            )
            return totals

        return _added(in_order(add_up, range(0, count, piece)))

    def run_slabs(
        self, constants: np.ndarray, table: np.ndarray, pieces: Sequence[Callable[[], Iterable[Slab]]]
    ) -> np.ndarray:
        """The totals over points that each piece of work prepares for itself, a slab at a time."""
        arguments, routines = self._compiled.arguments(constants, table), self._routines()

        def add_up(piece: Callable[[], Iterable[Slab]]) -> np.ndarray:
            totals, buffer = np.zeros(self.size), np.empty((0, 0))
            for (arrays, keep, period), supplied in piece():
                count = len(keep) - LANES
                vectors = -(-count // LANES)
                if buffer.shape[1] < vectors * LANES:
                    buffer = loader.aligned_zeros(self._row_count + _OVERRUN + 2, (vectors | 1) * LANES)
                for side, row in self._supplied.items():
                    buffer[row : row + len(supplied[side]), :count] = supplied[side][:, :count]
                width = buffer.shape[1]
                self._compiled.function(
                    *arguments,
                    *self._padded(arrays),
                    keep,
                    totals,
                    buffer,
                    period,
                    count,
                    0,
                    count,
                    LANES,
                    width,
                )
                for routine, tasks, task_count in routines:
                    routine(buffer, width, vectors * LANES, tasks, task_count, totals)
            return totals

        return _added(in_order(add_up, pieces))

    def _padded(self, arrays: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return (arrays * FEWEST_ARRAYS)[: max(self._arrays, FEWEST_ARRAYS)]

    def _routines(self) -> list[tuple[loader.Native, np.ndarray, int]]:
        routines = []
        if self._dense:
            tasks = np.array(self._dense, dtype=np.int64)
            routines.append((loader.routine("gram", "dense_products"), tasks, len(tasks) // 6))
        if self._local:
            local = np.array(self._local, dtype=np.int64)
            local[:, [4, 8]] += local.size + 1
            tasks = np.concatenate([local.ravel(), [self._row_count + _OVERRUN], self._offsets])
            routines.append((loader.routine("gram", "local_products"), tasks, len(local)))
        return routines


def _added(pieces: Iterable[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):
        return functools.reduce(operator.iadd, pieces)
