"""Running a kernel over data points: plain sums, and sums of products of basis functions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen import native
from sdelang.codegen.compiled import Compiled
from sdelang.codegen.kernel import LANES, Kernel, Read
from sdelang.codegen.numba_printer import print_sweep
from sdelang.codegen.numpy_backend import numpy_function
from sdelang.codegen.threads import in_order
from sdelang.language.spaces.base import Patch

# Up to this many distinct products are summed in registers, by the generated code itself.
_MOST_UNROLLED = 120
# Values in a block of rows, to stay in the second-level cache.
_BLOCK_VALUES = 65_536
# Tiles read this many rows past the last, and discard what they make of them.
_OVERRUN = 16
# Operations in a piece of work: enough to be worth a thread, few enough for a prompt Ctrl-C.
_LEAST_WORK, _MOST_WORK, _PIECES = 4_000_000, 2_000_000_000, 8


class Points(NamedTuple):
    """The arrays that a kernel's `Read`s refer to, and which of their points count."""

    arrays: tuple[np.ndarray, ...]
    keep: np.ndarray  # one flag for each point, at least LANES of them
    period: int


class Product(NamedTuple):
    """The matrix Σ weight · left · rightᵀ over the points."""

    weight: sp.Expr
    left: Patch
    right: Patch


@dataclass(frozen=True)
class Block:
    """Where a product's matrix lies in a sweep's totals."""

    index: np.ndarray  # totals[index] is the matrix, or its upper triangle if `halved`
    rows: np.ndarray  # the basis functions that its rows and columns stand for
    columns: np.ndarray
    halved: bool = False

    def matrix(self, totals: np.ndarray) -> np.ndarray:
        matrix = totals[self.index]
        return matrix + np.triu(matrix, 1).T if self.halved else matrix


class Sweep:
    """A compiled pass over data. Its totals are one vector, so those of any pieces just add.

    The vector starts with the kernel's sums. Few products are unrolled into further sums. For
    many, or for local bases, the kernel writes rows and shared routines multiply them.
    """

    def __init__(self, kernel: Kernel, reads: Sequence[Read], products: Sequence[Product]) -> None:
        self.products = products
        varying = kernel.varying()
        sides = list(dict.fromkeys(side for p in products for side in (p.left, p.right)))
        self._local = {side for side in sides if side.start.free_symbols & varying}
        sums, self._unrolled = _unroll(kernel.sums, products if not self._local else [])
        if len(self._unrolled) < len(products):
            # A product of single numbers is cheaper as a sum than as a tile.
            sums, self._unrolled = _unroll(kernel.sums, [p for p in products if self._is_scalar(p)])
        self.unrolled = len(self._unrolled) == len(products)
        tiled = [product for product in products if product not in self._unrolled]
        used = [side for product in tiled for side in (product.left, product.right)]
        groups = {side: side.values for side in used} | {
            e: (e,) for e in (*(p.weight for p in tiled), *map(self._start, used))
        }
        self._rows: dict[object, int] = {}
        outputs: list[sp.Expr] = []
        for key, values in groups.items():
            self._rows[key] = len(outputs)
            outputs += values
        self._sums, self._outputs = len(sums), len(outputs)
        self.kernel = Kernel(kernel.inputs, kernel.constants, kernel.steps, tuple(outputs), sums)
        self.printed = print_sweep(self.kernel, reads)
        self.compiled = Compiled(self.printed)
        self._sides = sides
        positions = (o + (0 if s in self._local else s.start) for s in sides for o in s.offsets)
        self._positions = numpy_function(Kernel((), kernel.constants, kernel.steps, tuple(positions)))

    def _is_scalar(self, product: Product) -> bool:
        return all(
            len(side.values) == 1 and side not in self._local for side in (product.left, product.right)
        )

    def _start(self, side: Patch) -> sp.Expr:
        return side.start if side in self._local else sp.S.Zero

    def plan(self, constants: np.ndarray, sizes: Sequence[tuple[int, int]], wanted: Sequence[bool]) -> "Plan":
        """Lay out the totals, given the number of basis functions on each side of each product."""
        found = iter(self._positions((), constants, None))
        positions = {s: np.array([next(found) for _ in s.offsets]).astype(int) for s in self._sides}
        plan = Plan(self, self._sums, self._outputs)
        for k, (weight, left, right) in enumerate(self.products):
            if not wanted[k]:
                plan.blocks.append(None)
            elif (index := self._unrolled.get(self.products[k])) is not None:
                plan.blocks.append(Block(index, positions[left], positions[right]))
            elif self._local.isdisjoint((left, right)):
                plan.add_dense(self._rows[weight], *((self._rows[s], positions[s]) for s in (left, right)))
            else:
                sides = ((self._rows[s], positions[s], self._rows[self._start(s)]) for s in (left, right))
                plan.add_local(self._rows[weight], sizes[k], *sides)
        return plan


def _unroll(
    sums: tuple[sp.Expr, ...], products: Sequence[Product]
) -> tuple[tuple[sp.Expr, ...], dict[Product, np.ndarray]]:
    """The sums with every distinct product after them, and where each matrix entry is, if they are few."""
    places: dict[sp.Expr, int] = {}
    indices = {}
    for product in products:
        weight, left, right = product
        index = []
        for a, b in itertools.product(left.values, right.values):
            index.append(len(sums) + places.setdefault(weight * a * b, len(places)))
            if len(places) > _MOST_UNROLLED:
                return sums, {}
        indices[product] = np.reshape(index, (len(left.values), len(right.values)))
    return (*sums, *places), indices


class Plan:
    """A sweep with its matrices laid out. The task formats are in `simd.gram`."""

    def __init__(self, sweep: Sweep, sums: int, rows: int) -> None:
        self.blocks: list[Block | None] = []
        self.size = sums
        self._compiled, self._row_count = sweep.compiled, rows
        self._cost = len(sweep.printed.source) // 40 + 5000 * len(sweep.printed.specials)
        self._dense: list[int] = []
        self._local: list[list[int]] = []
        self._offsets: list[int] = []

    def _reserve(self, rows: int, columns: int) -> np.ndarray:
        self.size += rows * columns
        return np.arange(self.size - rows * columns, self.size).reshape(rows, columns)

    def add_dense(self, weight: int, left: tuple[int, np.ndarray], right: tuple[int, np.ndarray]) -> None:
        counts = [-(-len(side[1]) // 4) * 4 for side in (left, right)]
        self._dense += [weight, left[0], counts[0], right[0], counts[1], self.size]
        self._cost += counts[0] * counts[1] // 2
        index = self._reserve(*counts)[: len(left[1]), : len(right[1])]
        if left[0] == right[0]:
            index = np.triu(index) + np.triu(index, 1).T
        self.blocks.append(Block(index, left[1], right[1]))

    def add_local(self, weight: int, shape: tuple[int, int], *sides: tuple[int, np.ndarray, int]) -> None:
        task = [weight]
        for row, offsets, start_row in sides:
            task += [row, len(offsets), start_row, len(self._offsets)]
            self._offsets += offsets.tolist()
        self._local.append([*task, self.size, shape[1]])
        self._cost += 8 * len(sides[0][1]) * len(sides[1][1])
        rows, columns = map(np.arange, shape)
        self.blocks.append(Block(self._reserve(*shape), rows, columns, sides[0][0] == sides[1][0]))

    def run(self, constants: np.ndarray, table: np.ndarray, points: Points, thinning: int = 1) -> np.ndarray:
        """The totals over every `thinning`-th run of LANES points."""
        count, stride = len(points.keep), LANES * thinning
        held = (*self._compiled.arguments(constants, table), *points.arrays, points.keep)
        addresses, extent = [array.ctypes.data for array in held], (points.period, count - LANES)
        # The pieces depend on the data alone, so the rounding is the same on any thread count.
        work = min(max(count // thinning * self._cost // _PIECES, _LEAST_WORK, 50 * self.size), _MOST_WORK)
        piece = (work // (self._cost * LANES) + 1) * stride
        routines = self._routines()

        def add_up(start: int) -> np.ndarray:
            totals, stop = np.zeros(self.size), min(start + piece, count)
            if not self._row_count:
                self._compiled.function(*addresses, totals, 0, *extent, start, stop, stride, 0)
                return totals
            vectors = min(max(_BLOCK_VALUES // (self._row_count * LANES), 32), -(-(stop - start) // stride))
            # An odd number of vectors keeps the rows from sharing cache sets. Two rows are scratch.
            width = (vectors | 1) * LANES
            buffer = native.aligned_zeros(self._row_count + _OVERRUN + 2, width)
            rows, sums = buffer.ctypes.data, totals.ctypes.data
            for first in range(start, stop, vectors * stride):
                last = min(first + vectors * stride, stop)
                self._compiled.function(*addresses, sums, rows, *extent, first, last, stride, width)
                for routine, tasks, task_count in routines:
                    routine(rows, width, -(-(last - first) // stride) * LANES, tasks, task_count, sums)
            return totals

        pieces = in_order(add_up, range(0, count, piece))
        totals = next(pieces)
        with np.errstate(all="ignore"):
            for more in pieces:
                totals += more
        return totals

    def _routines(self) -> list[tuple[native.Native, np.ndarray, int]]:
        routines = []
        if self._dense:
            tasks = np.array(self._dense, dtype=np.int64)
            routines.append((native.routine("gram", "dense_products"), tasks, len(tasks) // 6))
        if self._local:
            local = np.array(self._local, dtype=np.int64)
            local[:, [4, 8]] += local.size + 1
            tasks = np.concatenate([local.ravel(), [self._row_count + _OVERRUN], self._offsets])
            routines.append((native.routine("gram", "local_products"), tasks, len(local)))
        return routines
