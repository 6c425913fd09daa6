"""Short loops over a block of vectors on the stack, which a reduction has just written."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from sdelang.codegen.simd.elementary import ONE_BITS, log_of_normal
from sdelang.codegen.simd.memory import load, spread, store
from sdelang.codegen.simd.tracing import Array, Doubles, Index
from sdelang.codegen.simd.vector import DOUBLE, Fusing, Vector

_MANTISSA = (1 << 52) - 1


def on_the_stack(size: int) -> Any:
    """Return a function that gives room for so many doubles, on a cache line of their own."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        room = cgutils.alloca_once(builder, DOUBLE, size=max(size, 1))
        room.align = 64
        return room

    return intrinsic(lambda context: (Doubles(), lower))


def folded(
    count: Index, firsts: Sequence[Vector], step: Callable[[Index, list[Vector]], Sequence[Vector]]
) -> list[Vector]:
    """Return some vectors after a step for each of `count` places, which lie a vector apart."""
    builder = count.builder
    slots = [cgutils.alloca_once(builder, first.value.type) for first in firsts]

    def held() -> list[Vector]:
        return [type(first)(builder, builder.load(slot)) for first, slot in zip(firsts, slots, strict=True)]

    for first, slot in zip(firsts, slots, strict=True):
        builder.store(first.value, slot)
    with cgutils.for_range(builder, count.value) as loop:
        for vector, slot in zip(
            step(Index(builder, loop.index) * firsts[0].width, held()), slots, strict=True
        ):
            builder.store(vector.value, slot)
    return held()


def add_block(
    room: Array, places: Sequence[int], count: Index, terms: Callable[[Index], Sequence[Vector]]
) -> None:
    """Add the terms at each place in the block to the totals that lie at these places of the room."""
    firsts = [load(room, place) for place in places]
    totals = folded(count, firsts, lambda at, held: list(map(Fusing.__add__, held, terms(at))))
    for place, total in zip(places, totals, strict=True):
        store(room, place, total)


def add_logarithms(room: Array, place: int, count: Index, row: int) -> None:
    """Add the logarithms of a row of numbers, by one logarithm of their mantissas' product.

    The caller finds those that are not positive. An infinite one makes the total NaN.
    """

    def step(at: Index, held: list[Vector]) -> list[Vector]:
        x = Vector(room.builder, load(room, at + row).value)
        mantissa = ((x.bits() & _MANTISSA) | ONE_BITS).from_bits()
        return [held[0] * mantissa, held[1] + (x.bits() >> 52) - 1023, x.fma(0.0, held[2])]

    one = Vector(room.builder, spread(1.0, room).value)
    product, exponent, zero = folded(count, [one, one.bits() & 0, one.like(0.0)], step)
    # Beside 1.5 × 2⁵², a whole number's bits are those of a double.
    shift = one.like(1.5 * 2.0**52)
    total = log_of_normal(product) + ((exponent + shift.bits()).from_bits() - shift) * math.log(2)
    store(room, place, load(room, place) + total + zero)
