"""The normal equations: from weighted products of basis functions to a compiled pass that sums them."""

import enum
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp

from sdelang.codegen.kernel import Kernel, PairKernel
from sdelang.codegen.loops.reduction import Product, Reduction, Side
from sdelang.codegen.loops.reduction_plan import Supplied
from sdelang.codegen.printers.summation import undefined
from sdelang.derive.model.canonical import Placeholder
from sdelang.derive.model.dependence import Estimand
from sdelang.estimation.assembly.design import UNIT, DesignColumns
from sdelang.estimation.increments.layout import MemoryLayout

Owned = tuple[Estimand, Side]


class Part(enum.IntEnum):
    SCORE = 0
    INFORMATION = 1
    SCORE_VARIANCE = 2


class Wanted(NamedTuple):
    """Σ weight · left · rightᵀ adds to a block of one statistic."""

    part: Part
    weight: sp.Expr
    left: Owned
    right: Owned | None = None
    mirrored: bool = False  # whether its transpose adds to the opposite block


class Contribution(NamedTuple):
    """The same, as factor number `factor` times the matrix of product number `product`."""

    part: Part
    product: int
    factor: int
    left: Estimand
    right: Estimand | None
    mirrored: bool


@dataclass(frozen=True)
class Program:
    reduction: Reduction
    named_sums: dict[str, slice]  # among the totals, after the loss and the count of undefined points
    factors: Kernel
    contributions: list[Contribution]
    steady: list[bool]  # for each product, whether it is the same at every θ
    pairs: PairKernel | None  # for particles, the sums over partners that the reduction reads
    rows: tuple[int, ...]  # which of them each of its last inputs is
    blocks: list[Placeholder]  # the estimand of each block of rows that they fill


def listed_sums(
    value: sp.Expr, named_sums: Mapping[str, Sequence[sp.Expr]]
) -> tuple[tuple[sp.Expr, ...], dict[str, slice]]:
    sums, places = [value, undefined(value)], {}
    for name, entries in named_sums.items():
        places[name] = slice(len(sums), len(sums) + len(entries))
        sums += entries
    return tuple(sums), places


def build_program(
    kernel: Kernel,
    named_sums: dict[str, slice],
    wanted: Iterable[Wanted],
    design: DesignColumns,
    layout: MemoryLayout,
    varied: Collection[sp.Symbol],
) -> Program:
    """`varied` are the constants that change from pass to pass."""
    kernel, pairs = replace(kernel, inputs=(*kernel.inputs, *design.inputs)), design.pair_kernel()
    products, factors, contributions = _factorise(kernel, wanted)
    moving: set[object] = set(kernel.depending_on(set(varied)))
    if pairs:
        in_pairs = pairs.one_sided.depending_on(set(varied))
        moved = {
            symbol for symbol, (row, _) in design.inputs.items() if in_pairs & pairs.sums[row][0].free_symbols
        }
        moving = {*kernel.depending_on(moved.union(varied))}
        moving |= {block for block, patch, _ in pairs.scattered if in_pairs & _symbols(patch)}
    return Program(
        Reduction(kernel, layout.reads(list(design.inputs.values())), products),
        named_sums,
        Kernel((), kernel.constants, kernel.assignments, factors),
        contributions,
        [moving.isdisjoint(w.free_symbols | _symbols(left) | _symbols(right)) for w, left, right in products],
        pairs,
        tuple(row for row, _ in design.inputs.values()),
        design.blocks,
    )


def _symbols(side: Side) -> set[object]:
    return (
        {side.block} if isinstance(side, Supplied) else set(sp.Tuple(side.start, *side.values).free_symbols)
    )


def _factorise(
    kernel: Kernel, wanted: Iterable[Wanted]
) -> tuple[list[Product], tuple[sp.Expr, ...], list[Contribution]]:
    """Take out of each weight what is the same at all points, and sum equal products once.

    So with a constant Σ, equations that share a basis share one Gram matrix.
    """
    varying = kernel.varying()
    products: dict[Product, int] = {}
    factors: dict[sp.Expr, int] = {}
    contributions = []
    for part, weight, (first, left), other, mirrored in wanted:
        split = sp.sift(sp.Mul.make_args(weight), lambda e: varying.isdisjoint(e.free_symbols), binary=True)
        (factor, rest), (second, right) = (sp.Mul(*group) for group in split), other or (None, UNIT)
        product = products.setdefault(Product(rest, left, right), len(products))
        contributions.append(
            Contribution(part, product, factors.setdefault(factor, len(factors)), first, second, mirrored)
        )
    return list(products), tuple(factors), contributions
