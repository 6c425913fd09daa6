"""Moving vectors to and from memory, inside `straight_line` functions."""

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.tracing import Array, Index, Uniform, straight_line
from sdelang.codegen.simd.vector import (
    DOUBLE,
    DOUBLES,
    INT32,
    INT64,
    INTEGERS,
    Fusing,
    Operand,
    Vector,
    declare,
    either,
)

# Up to this stride, one wide load and a shuffle beat a load for each lane.
_WIDEST_SHUFFLE = 4


def load(array: Array, index: Index | int, stride: int = 1) -> Vector:
    """array[index :: stride]"""
    builder, offsets = array.builder, range(0, LANES * stride, stride)
    if stride > _WIDEST_SHUFFLE:
        return Fusing.of(builder, [builder.load(array.address(index + k)) for k in offsets])
    wide = builder.load(array.address(index, ir.VectorType(DOUBLE, offsets[-1] + 1)), align=8)
    return Fusing(builder, wide).pick(offsets)


def shifted(array: Array, index: Index) -> Array:
    """array[index:]"""
    return Array(array.builder, array.address(index))


def load_flags(array: Array, index: Index) -> Vector:
    """LANES bytes as numbers, whatever the array was declared to hold."""
    builder, byte = array.builder, ir.IntType(8)
    address = Array(builder, builder.bitcast(array.value, byte.as_pointer())).address(
        index, ir.VectorType(byte, LANES)
    )
    return Fusing(builder, builder.uitofp(builder.load(address, align=1), DOUBLES))


def store(array: Array, index: Index | int, vector: Vector, stride: Index | None = None) -> None:
    """array[index :: stride] = vector"""
    if stride is None:
        array.builder.store(vector.value, array.address(index, DOUBLES), align=8)
    else:
        for lane, scalar in enumerate(vector.lanes()):
            array.builder.store(scalar, array.address(stride * lane + index))


def kept(flags: Array, index: Index, first: Index) -> Vector:
    """All bits in the lanes whose flags[index : index + LANES] are set and lie at or after `first`, and else none.

    Without mask registers, LLVM would pack and unpack a vector of booleans at every use.
    """
    builder, word = flags.builder, ir.IntType(8 * LANES)
    loaded = builder.load(flags.address(index, word), align=1)
    overlap = builder.zext(builder.mul(builder.sub(first.value, index.value), INT64(8)), word)
    filled = builder.mul(builder.and_(loaded, builder.shl(word(-1), overlap)), word(255))
    return Vector(
        builder, builder.sext(builder.bitcast(filled, ir.VectorType(ir.IntType(8), LANES)), INTEGERS)
    )


def masked(active: Vector, value: Operand, idle: float = 0.0) -> Vector:
    """The value in the lanes that are `kept`, and `idle` in the others."""
    other = spread(idle, active).bits()
    return (((spread(value, active).bits() ^ other) & active) ^ other).from_bits()


def prefetch(array: Array, index: Index) -> None:
    """Ask for array[index] to be brought to the cache. An address beyond the array is harmless."""
    builder, pointer = array.builder, array.address(index, ir.IntType(8))
    function = declare(builder, "llvm.prefetch.p0", ir.VoidType(), pointer.type, INT32, INT32, INT32)
    builder.call(function, [pointer, INT32(0), INT32(3), INT32(1)])


def spread(value: Index | Operand, near: Index | Array | Vector) -> Vector:
    """An integer or a number in every lane."""
    builder = near.builder
    if isinstance(value, Index):
        return Fusing.broadcast(builder, builder.sitofp(value.value, DOUBLE))
    return Fusing(builder, ir.Constant(DOUBLES, None)).like(value)


def add_total(
    sums: Array,
    index: Index | int,
    vector: Vector,
    combine: Callable[[Vector, Vector], Vector] = operator.add,
) -> None:
    """sums[index] += the sum over the lanes, in a fixed order."""
    distance = vector.width // 2
    while distance:
        vector = combine(vector, vector.pick([lane ^ distance for lane in range(vector.width)]))
        distance //= 2
    sums.builder.store(combine(sums[index].pick([0]), vector.pick([0])).lanes()[0], sums.address(index))


def lane_totals(vectors: Sequence[Vector]) -> Vector:
    """Lane k is the sum over the lanes of vector k. Halving two vectors at once shares the additions."""
    while len(vectors) > 1:
        pairs = [_joined(pair) for pair in zip(vectors[::2], vectors[1::2], strict=True)]
        vectors = [pair.pick(range(0, 2 * LANES, 2)) + pair.pick(range(1, 2 * LANES, 2)) for pair in pairs]
    return vectors[0]


def _joined(vectors: Sequence[Vector]) -> Vector:
    """The vectors end to end. A shuffle takes two of one width, so the count is padded to a power of 2."""
    if len(vectors) == 1:
        return vectors[0]
    builder, width = vectors[0].builder, 2 * vectors[0].width
    order = ir.Constant(ir.VectorType(INT32, width), list(range(width)))
    pairs = itertools.zip_longest(vectors[::2], vectors[1::2], fillvalue=vectors[0])
    return _joined([Fusing(builder, builder.shuffle_vector(a.value, b.value, order)) for a, b in pairs])


def scatter(
    sums: Array, active: Vector, groups: Sequence[tuple[Index, Index | int, Vector, Sequence[Operand]]]
) -> None:
    """For each active lane and each (base, stride, start, values), add the lane's values to
    sums[base + stride * lane + start[lane]] and on. They lie side by side, so that is one addition.
    """
    builder = sums.builder

    def spilled(vector: Vector) -> Array:
        """A loop can only index lanes in memory."""
        slot = cgutils.alloca_once(builder, vector.value.type)
        builder.store(vector.value, slot)
        return Array(builder, builder.bitcast(slot, vector.value.type.element.as_pointer()))

    plan = []
    for base, stride, start, values in groups:
        places = Vector(builder, builder.fptosi(start.value, INTEGERS))
        by_lane = [k * LANES + lane for lane in range(LANES) for k in range(len(values))]
        stacked = _joined([spread(value, sums) for value in values]).pick(by_lane)
        plan.append((base, stride, spilled(places), spilled(stacked), len(values)))

    flags = builder.zext(builder.bitcast(active.value, ir.IntType(LANES)), INT64)
    left = cgutils.alloca_once_value(builder, flags)
    with cgutils.for_range(builder, builder.ctpop(flags)):
        bits = builder.load(left)
        lane = Index(builder, builder.cttz(bits, ir.IntType(1)(1)))
        builder.store(builder.and_(bits, builder.sub(bits, INT64(1))), left)
        for base, stride, starts, by_lanes, count in plan:
            kind = ir.VectorType(DOUBLE, count)
            target = sums.address(base + lane * stride + starts[lane], kind)
            added = builder.load(by_lanes.address(lane * count, kind), align=8)
            builder.store(builder.fadd(builder.load(target, align=8), added), target, align=8)


def dot(table: Array, start: Vector, factors: Sequence[Operand]) -> Vector:
    """The sum of table[start + k] * factors[k]. `start` may differ from lane to lane."""
    builder, count = table.builder, len(factors)

    def with_one_start(scalar: ir.Value) -> Vector:
        first = Index(builder, builder.fptosi(scalar, INT64))
        return _fused_sum([table[first + k] for k in range(count)], factors)

    def with_many() -> Vector:
        firsts = [Index(builder, i) for i in Vector(builder, builder.fptosi(start.value, INTEGERS)).lanes()]
        # One load for each lane and a transposition beat a load for each entry.
        kind = ir.VectorType(DOUBLE, count)
        loaded = _joined([Fusing(builder, builder.load(table.address(at, kind), align=8)) for at in firsts])
        return _fused_sum([loaded.pick(range(k, count * LANES, count)) for k in range(count)], factors)

    if isinstance(start, Uniform):
        return with_one_start(start.scalar)
    # Successive points of a path mostly share a cell, and then nothing need be gathered.
    scattered = start.compare("!=", start.pick([0] * LANES)).any()
    return either(builder, scattered, with_many, lambda: with_one_start(start.lanes()[0]))


def _fused_sum(entries: Sequence[Vector], factors: Sequence[Operand]) -> Vector:
    result = entries[0] * factors[0]
    for entry, factor in zip(entries[1:], factors[1:], strict=True):
        result = entry.fma(factor, result)
    return result


def call_python(address: Index, arguments: Sequence[Operand]) -> Vector:
    """Hand vectors to a callback, which overwrites the first with its result."""
    builder = address.builder
    buffer = Array(builder, cgutils.alloca_once(builder, DOUBLE, LANES * len(arguments)))
    for k, argument in enumerate(arguments):
        store(buffer, k * LANES, spread(argument, address))
    callback = ir.FunctionType(ir.VoidType(), [buffer.value.type])
    builder.call(builder.inttoptr(address.value, callback.as_pointer()), [buffer.value])
    return load(buffer, 0)


@straight_line()
def call_kernel(address: Index, *arguments: Any) -> None:
    """Call another compiled kernel, so that shared routines are compiled once for all models."""
    builder = address.builder
    # numba's convention puts slots for the result and for an exception first.
    values = [*(cgutils.alloca_once(builder, INT64) for _ in range(2)), *(a.value for a in arguments)]
    kind = ir.FunctionType(INT32, [value.type for value in values])
    builder.call(builder.inttoptr(address.value, kind.as_pointer()), values)
