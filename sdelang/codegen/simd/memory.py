"""Moving lanes to and from memory. Nothing here checks bounds: the launchers size the arrays."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.lanes import Lanes, Mask
from sdelang.codegen.simd.vector import DOUBLE, DOUBLES, INT32, INT64, INTEGERS, Vector

# Up to this stride, one wide load and a shuffle beat a load for each lane.
_WIDEST_SHUFFLE = 4


def lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt `emit(builder, *values)` to numba's convention."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        result = emit(builder, *values)
        if result is None:
            return context.get_dummy_value()
        return result.value if isinstance(result, Vector) else result

    return lower


def _address(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, kind: ir.Type) -> ir.Value:
    return builder.bitcast(builder.gep(array, [index]), kind.as_pointer())


def _load(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, count: int = LANES) -> Vector:
    address = _address(builder, array, index, ir.VectorType(DOUBLE, count))
    return Vector(builder, builder.load(address, align=8))


def _gather(builder: ir.IRBuilder, array: ir.Value, indices: list[ir.Value], shift: int) -> Vector:
    addresses = [builder.gep(array, [builder.add(index, INT64(shift))]) for index in indices]
    return Vector.of(builder, [builder.load(address) for address in addresses])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]"""
    return Lanes(array, types.int64), lowering(_load)


@intrinsic(prefer_literal=True)
def load_strided(typing: Any, array: Any, index: Any, stride: Any) -> Any:
    """array[index :: stride], for a literal stride."""
    step = stride.literal_value

    def emit(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, _: ir.Value) -> Vector:
        offsets = range(0, LANES * step, step)
        if step <= _WIDEST_SHUFFLE:
            return _load(builder, array, index, offsets[-1] + 1).pick(offsets)
        return _gather(builder, array, [builder.add(index, INT64(k)) for k in offsets], 0)

    return Lanes(array, types.int64, stride), lowering(emit)


@intrinsic
def store(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """array[index : index + LANES] = lanes"""

    def emit(builder: ir.IRBuilder, array: ir.Value, index: ir.Value, value: ir.Value) -> None:
        builder.store(value, _address(builder, array, index, DOUBLES), align=8)

    return types.void(array, types.int64, Lanes), lowering(emit)


@intrinsic
def store_strided(typing: Any, array: Any, index: Any, stride: Any, lanes: Any) -> Any:
    """array[index :: stride] = lanes"""

    def emit(builder: ir.IRBuilder, array: Any, index: Any, stride: Any, value: Any) -> None:
        for scalar in Vector(builder, value).lanes():
            builder.store(scalar, builder.gep(array, [index]))
            index = builder.add(index, stride)

    return types.void(array, types.int64, types.int64, Lanes), lowering(emit)


@intrinsic
def kept(typing: Any, flags: Any, index: Any, first: Any) -> Any:
    """Which of flags[index : index + LANES] are set and lie at or after `first`."""

    def emit(builder: ir.IRBuilder, flags: ir.Value, index: ir.Value, first: ir.Value) -> Vector:
        address = _address(builder, flags, index, ir.VectorType(ir.IntType(8), LANES))
        chosen = Vector(builder, builder.load(address, align=1)).compare("!=", 0)
        return chosen & ~(Vector.counting(builder, index) < Vector.broadcast(builder, first))

    return Mask(flags, types.int64, types.int64), lowering(emit)


@intrinsic
def total(typing: Any, lanes: Any) -> Any:
    """The sum over the lanes, in a fixed order."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        vector, distance = Vector(builder, value), LANES // 2
        while distance:
            vector = vector + vector.pick([lane ^ distance for lane in range(LANES)])
            distance //= 2
        return builder.extract_element(vector.value, INT32(0))

    return types.float64(Lanes), lowering(emit)


@intrinsic
def dot(typing: Any, table: Any, start: Any, factors: Any) -> Any:
    """The sum of table[start + k] * factors[k]. `start` may differ from lane to lane."""

    def emit(builder: ir.IRBuilder, table: ir.Value, first: ir.Value, packed: ir.Value) -> Vector:
        if start == Lanes:
            indices = Vector(builder, builder.fptosi(first, INTEGERS)).lanes()
        else:
            base = builder.gep(table, [builder.fptosi(first, INT64)])
        result = None
        for k, value in enumerate(cgutils.unpack_tuple(builder, packed)):
            factor = Vector(builder, value) if factors[k] == Lanes else Vector.broadcast(builder, value)
            if start == Lanes:
                entry = _gather(builder, table, indices, k)
            else:
                entry = Vector.broadcast(builder, builder.load(builder.gep(base, [INT64(k)])))
            result = entry * factor if result is None else entry.fma(factor, result)
        assert result is not None
        return result

    return Lanes(table, start, factors), lowering(emit)


@intrinsic
def call_kernel(typing: Any, address: Any, arguments: Any) -> Any:
    """Call another compiled kernel, so that shared routines are compiled once for all models."""

    def emit(builder: ir.IRBuilder, address: ir.Value, packed: ir.Value) -> None:
        # numba's convention puts slots for the result and for an exception first.
        slots = [cgutils.alloca_once(builder, INT64) for _ in range(2)]
        values = [*slots, *cgutils.unpack_tuple(builder, packed)]
        kind = ir.FunctionType(INT32, [value.type for value in values])
        builder.call(builder.inttoptr(address, kind.as_pointer()), values)

    return types.void(types.int64, arguments), lowering(emit)


NAMESPACE: dict[str, Any] = {
    function.__name__: function
    for function in (load, load_strided, store, store_strided, kept, total, dot, call_kernel)
}
