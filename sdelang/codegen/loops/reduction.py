"""A reduction of a kernel over data points: plain sums, and sums of products of basis functions."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel, Read
from sdelang.codegen.loops.reduction_plan import Block, Plan, Supplied
from sdelang.codegen.printers.numba_sums import print_reduction
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.codegen.runtime.compiled import Compiled
from sdelang.language.spaces.basis import Patch

# Up to this many distinct products are summed in registers, by the generated code itself.
_MOST_UNROLLED = 120

Side = Patch | Supplied


class Product(NamedTuple):
    """The matrix Σ weight · left · rightᵀ over the points."""

    weight: sp.Expr
    left: Side
    right: Side


class Reduction:
    """A compiled pass over data. Its totals are one vector, so those of any pieces just add.

    The vector starts with the kernel's sums. Few products are unrolled into further sums. For
    many, or for local bases, the kernel writes rows and shared routines multiply them.
    """

    def __init__(self, kernel: Kernel, reads: Sequence[Read], products: Sequence[Product]) -> None:
        self.products = products
        varying = kernel.varying()
        every = dict.fromkeys(side for p in products for side in (p.left, p.right))
        sides = [side for side in every if isinstance(side, Patch)]
        self._local = {side for side in sides if side.start.free_symbols & varying}
        sums, self._unrolled = _unroll(
            kernel.sums, products if len(sides) - len(self._local) == len(every) else []
        )
        if len(self._unrolled) < len(products):
            # A product of single numbers is cheaper as a sum than as a tile.
            sums, self._unrolled = _unroll(kernel.sums, [p for p in products if self._is_scalar(p)])
        self.unrolled = len(self._unrolled) == len(products)
        tiled = [product for product in products if product not in self._unrolled]
        used = [side for product in tiled for side in (product.left, product.right)]
        groups: dict[object, tuple[sp.Expr, ...]] = {s: s.values for s in used if isinstance(s, Patch)}
        groups |= {e: (e,) for e in (*(p.weight for p in tiled), *map(self._start, used))}
        self._rows: dict[object, int] = {}
        outputs: list[sp.Expr] = []
        for key, values in groups.items():
            self._rows[key] = len(outputs)
            outputs += values
        self._sums, self._outputs = len(sums), len(outputs)
        self.kernel = Kernel(kernel.inputs, kernel.constants, kernel.assignments, tuple(outputs), sums)
        self._arrays = 1 + max(read.array for read in reads)
        self.printed = print_reduction(self.kernel, reads)
        self.compiled = Compiled(self.printed)
        self._sides = sides
        positions = (o + (0 if s in self._local else s.start) for s in sides for o in s.offsets)
        self._positions = numpy_function(Kernel((), kernel.constants, kernel.assignments, tuple(positions)))

    def _is_scalar(self, product: Product) -> bool:
        return all(
            isinstance(side, Patch) and len(side.values) == 1 and side not in self._local
            for side in (product.left, product.right)
        )

    def _start(self, side: Side) -> sp.Expr:
        return side.start if isinstance(side, Patch) and side in self._local else sp.S.Zero

    def plan(self, constants: np.ndarray, sizes: Sequence[tuple[int, int]], wanted: Sequence[bool]) -> Plan:
        """Lay out the totals, given the number of basis functions on each side of each product."""
        found = iter(self._positions((), constants, None))
        positions: dict[Side, np.ndarray] = {
            s: np.array([next(found) for _ in s.offsets]).astype(int) for s in self._sides
        }
        plan = Plan(self.compiled, self.printed, self._sums, self._outputs, self._arrays)
        rows = dict(self._rows)
        for k, (weight, left, right) in enumerate(self.products):
            for side, size in zip((left, right), sizes[k], strict=True):
                if isinstance(side, Supplied) and side not in rows:
                    rows[side], positions[side] = plan.make_room(side, size), np.arange(size)
            if not wanted[k]:
                plan.blocks.append(None)
            elif (index := self._unrolled.get(self.products[k])) is not None:
                plan.blocks.append(Block(index, positions[left], positions[right]))
            elif self._local.isdisjoint((left, right)):
                plan.add_dense(rows[weight], *((rows[s], positions[s]) for s in (left, right)))
            else:
                sides = ((rows[s], positions[s], rows[self._start(s)]) for s in (left, right))
                plan.add_local(rows[weight], sizes[k], *sides)
        return plan


def _unroll(
    sums: tuple[sp.Expr, ...], products: Sequence[Product]
) -> tuple[tuple[sp.Expr, ...], dict[Product, np.ndarray]]:
    """The sums with every distinct product after them, and where each matrix entry is, if they are few."""
    places: dict[sp.Expr, int] = {}
    indices = {}
    for product in products:
        weight, left, right = product
        assert isinstance(left, Patch) and isinstance(right, Patch)
        index = []
        for a, b in itertools.product(left.values, right.values):
            index.append(len(sums) + places.setdefault(weight * a * b, len(places)))
            if len(places) > _MOST_UNROLLED:
                return sums, {}
        indices[product] = np.reshape(index, (len(left.values), len(right.values)))
    return (*sums, *places), indices
