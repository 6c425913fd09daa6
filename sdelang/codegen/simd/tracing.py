"""`straight_line`, which makes a numba intrinsic out of a function of vectors.

numba compiles the loops of a kernel. The body is run once, on objects that write LLVM vector
instructions. So it is vector code by construction, where LLVM's own vectoriser gives up at the
first library call or reduction. It also skips numba's type inference, which takes a minute on
the body of a large model.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from sdelang.codegen.simd.vector import DOUBLES, INT64, Fusing, Vector

# Annotations of a kernel's arguments. Arrays arrive as bare addresses.
Doubles: Any = types.CPointer(types.float64)
Integers: Any = types.CPointer(types.int64)
Bytes: Any = types.CPointer(types.uint8)
Integer: Any = types.int64


class _LanesType(types.Type):
    """How numba carries a vector from one turn of a loop to the next."""


_LANES = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, DOUBLES)


class Index:
    """A 64-bit integer."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value | Index | int) -> None:
        self.builder = builder
        self.value: ir.Value = INT64(value) if isinstance(value, int) else getattr(value, "value", value)

    def _apply(self, instruction: str, other: Index | int) -> Index:
        return Index(
            self.builder, getattr(self.builder, instruction)(self.value, Index(self.builder, other).value)
        )

    def __add__(self, other: Index | int) -> Index:
        return self._apply("add", other)

    def __mul__(self, other: Index | int) -> Index:
        return self._apply("mul", other)

    def __mod__(self, other: Index | int) -> Index:
        return self._apply("urem", other)

    __radd__, __rmul__ = __add__, __mul__


class Uniform(Fusing):
    """One number in every lane."""

    scalar: ir.Value


class Array:
    """An address. Nothing checks bounds: the launchers size the arrays."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    def address(self, index: Index | int, kind: ir.Type | None = None) -> ir.Value:
        address = self.builder.gep(self.value, [Index(self.builder, index).value])
        return address if kind is None else self.builder.bitcast(address, kind.as_pointer())

    def __getitem__(self, index: Index | int) -> Any:
        scalar = self.builder.load(self.address(index))
        if scalar.type == INT64:
            return Index(self.builder, scalar)
        uniform = Uniform(self.builder, Vector.broadcast(self.builder, scalar).value)
        uniform.scalar = scalar
        return uniform


def _wrap(builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Any:
    if isinstance(kind, types.BaseTuple):
        items = cgutils.unpack_tuple(builder, value, len(kind))
        return [_wrap(builder, *pair) for pair in zip(kind, items, strict=True)]
    if isinstance(kind, types.CPointer):
        return Array(builder, value)
    return Fusing(builder, value) if kind == _LANES else Index(builder, value)


def straight_line(returns: int = 0) -> Callable[[Callable[..., Any]], Any]:
    """Decorates a function without loops or branches on data, which returns that many vectors.

    Its arguments may be arrays, integers, and tuples of these or of vectors.
    """
    result = types.UniTuple(_LANES, returns) if returns else types.void

    def decorate(function: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            vectors = function(*_wrap(builder, signature.args[0], values[0]))
            if not returns:
                return context.get_dummy_value()
            return context.make_tuple(builder, result, [vector.value for vector in vectors])

        def typer(context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types([types.unliteral(a) for a in arguments])), lower

        return intrinsic(typer)

    return decorate
