"""A reduction of a kernel over data points: plain sums, and sums of products of basis functions."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel, Read
from sdelang.codegen.loops.reduction_plan import Block, Plan, Supplied
from sdelang.codegen.printers.numba_sums import print_reduction
from sdelang.codegen.printers.numpy import array_source, numpy_function
from sdelang.codegen.runtime.compiled import Compiled
from sdelang.language.spaces.basis import Patch

# Up to this many distinct products are summed in registers, by the generated code itself.
_MOST_UNROLLED = 120
# Beyond this many entries of a matrix, sympy takes longer to find the equal ones than a fit gains.
_MOST_COMPARED = 1600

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
        self._moments = _moments([p for p in tiled if self._local.isdisjoint((p.left, p.right))])
        tiled = [product for product in tiled if product not in self._moments]
        used = [side for product in tiled for side in (product.left, product.right)]
        groups: dict[object, tuple[sp.Expr, ...]] = {s: s.values for s in used if isinstance(s, Patch)}
        groups |= {e: (e,) for e in (*(p.weight for p in tiled), *map(self._start, used))}
        for own in self._moments.values():
            groups |= {values: values for values in (own.functions, own.weights, (sp.S.One,))}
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

    @functools.cached_property
    def formulas(self) -> str:
        """What is summed, in a form that is the same on every processor."""
        return array_source(self.kernel)[0]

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

        @functools.cache
        def summed(*sides: tuple[sp.Expr, ...]) -> np.ndarray:
            return plan.add_moments(rows[sp.S.One,], *((rows[side], len(side)) for side in sides))

        for k, (weight, left, right) in enumerate(self.products):
            for side, size in zip((left, right), sizes[k], strict=True):
                if isinstance(side, Supplied) and side not in rows:
                    rows[side], positions[side] = plan.make_room(side, size), np.arange(size)
            if not wanted[k]:
                plan.blocks.append(None)
            elif (index := self._unrolled.get(self.products[k])) is not None:
                plan.blocks.append(Block(index, positions[left], positions[right]))
            elif moments := self._moments.get(self.products[k]):
                places = summed(moments.functions, moments.weights)[:, moments.weights.index(weight)]
                plan.blocks.append(Block(places[moments.entries], positions[left], positions[right]))
            elif self._local.isdisjoint((left, right)):
                plan.add_dense(rows[weight], *((rows[s], positions[s]) for s in (left, right)))
            else:
                sides = ((rows[s], positions[s], rows[self._start(s)]) for s in (left, right))
                plan.add_local(rows[weight], sizes[k], *sides)
        return plan


class _Moments(NamedTuple):
    """The distinct products of two sides' functions, which of them each entry is, and the weights that they take."""

    functions: tuple[sp.Expr, ...]
    entries: np.ndarray
    weights: tuple[sp.Expr, ...]


def _moments(products: Sequence[Product]) -> dict[Product, _Moments]:
    """Return those that are cheaper to sum this way. Two cubics in two states have 100 products, but 28 distinct."""
    families, found = collections.defaultdict(list), dict[Product, _Moments]()
    for product in products:
        families[product.left, product.right].append(product)
    for (left, right), family in families.items():
        if not (isinstance(left, Patch) and isinstance(right, Patch)):
            continue
        if (entries := len(left.values) * len(right.values)) > _MOST_COMPARED:
            continue
        places: dict[sp.Expr, int] = {}
        index = [[places.setdefault(a * b, len(places)) for b in right.values] for a in left.values]
        # Tiles are about four rows by three, and a row costs as much to write as three entries do to sum.
        padded = (len(left.values) + 2) * (len(right.values) + 2) if entries > len(places) else 3 * entries
        if len(places) * (3 + max(len(family), 3)) < len(family) * padded * (0.6 if left == right else 1):
            moments = _Moments(tuple(places), np.array(index), tuple(product.weight for product in family))
            found |= dict.fromkeys(family, moments)
    return found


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
