"""Moving vectors to and from memory, inside `straight_line` functions."""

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


def store(array: Array, index: Index | int, vector: Vector, stride: Index | None = None) -> None:
    """array[index :: stride] = vector"""
    if stride is None:
        array.builder.store(vector.value, array.address(index, DOUBLES), align=8)
    else:
        for lane, scalar in enumerate(vector.lanes()):
            array.builder.store(scalar, array.address(stride * lane + index))


def kept(flags: Array, index: Index, first: Index) -> Vector:
    """Which of flags[index : index + LANES] are set and lie at or after `first`."""
    builder = flags.builder
    loaded = builder.load(flags.address(index, ir.VectorType(ir.IntType(8), LANES)), align=1)
    overlap = Vector.broadcast(builder, index.value) + range(LANES) < Vector.broadcast(builder, first.value)
    return Vector(builder, loaded).compare("!=", 0) & ~overlap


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
    distance = LANES // 2
    while distance:
        vector = combine(vector, vector.pick([lane ^ distance for lane in range(LANES)]))
        distance //= 2
    sums.builder.store(combine(sums[index], vector).lanes()[0], sums.address(index))


Scattered = tuple[Index, Index, int, Vector, Sequence[Operand], Sequence[Operand]]


def scatter(sums: Array, width: Index, active: Vector, groups: Sequence[Scattered]) -> None:
    """For each active lane, add values to rows that differ from lane to lane.

    A group is (base, column, stride, start, offsets, values), and does
    sums[(base + start + offsets[k]) * width + column + stride * lane] += values[k].
    """
    builder, spilled = sums.builder, {}

    def spill(vector: Vector) -> Array:
        """A loop can only index lanes in memory."""
        if vector.value not in spilled:
            slot = cgutils.alloca_once(builder, vector.value.type)
            builder.store(vector.value, slot)
            spilled[vector.value] = Array(
                builder, builder.bitcast(slot, vector.value.type.element.as_pointer())
            )
        return spilled[vector.value]

    def whole(number: Operand) -> Vector:
        return Vector(builder, builder.fptosi(spread(number, sums).value, INTEGERS))

    widths, plan = Vector.broadcast(builder, width.value), []
    for base, column, stride, start, offsets, values in groups:
        shifts = [(base + Index(builder, whole(offset).lanes()[0])) * width + column for offset in offsets]
        plan.append((spill(whole(start) * widths), stride, shifts, [spill(spread(v, sums)) for v in values]))

    flags = builder.zext(builder.bitcast(active.value, ir.IntType(LANES)), INT64)
    left = cgutils.alloca_once_value(builder, flags)
    count = builder.call(declare(builder, "llvm.ctpop.i64", INT64, INT64), [flags])
    with cgutils.for_range(builder, count):
        bits = builder.load(left)
        lane = Index(builder, builder.cttz(bits, ir.IntType(1)(1)))
        builder.store(builder.and_(bits, builder.sub(bits, INT64(1))), left)
        for corners, stride, shifts, columns in plan:
            corner = corners[lane] + lane * stride
            for shift, column_of_values in zip(shifts, columns, strict=True):
                target, value = sums.address(corner + shift), builder.load(column_of_values.address(lane))
                builder.store(builder.fadd(builder.load(target), value), target)


def dot(table: Array, start: Vector, factors: Sequence[Operand]) -> Vector:
    """The sum of table[start + k] * factors[k]. `start` may differ from lane to lane."""
    builder, count = table.builder, len(factors)

    def with_one_start(scalar: ir.Value) -> Vector:
        first = Index(builder, builder.fptosi(scalar, INT64))
        return _fused_sum([table[first + k] for k in range(count)], factors)

    def with_many() -> Vector:
        firsts = [Index(builder, i) for i in Vector(builder, builder.fptosi(start.value, INTEGERS)).lanes()]
        loads = ([builder.load(table.address(first + k)) for first in firsts] for k in range(count))
        return _fused_sum([Fusing.of(builder, entries) for entries in loads], factors)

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
