"""LLVM vectors with Python operators, so that vector mathematics reads as arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from sdelang.codegen.kernel import LANES

DOUBLE, INT64, INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
DOUBLES = ir.VectorType(DOUBLE, LANES)
INTEGERS = ir.VectorType(INT64, LANES)
FLAGS = ir.VectorType(ir.IntType(1), LANES)


def declare(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Type) -> ir.Function:
    known = builder.module.globals.get(name)
    return known or ir.Function(builder.module, ir.FunctionType(result, arguments), name)


class Vector:
    """`LANES` doubles, 64-bit integers or flags. Each operator rounds once, as IEEE 754 says."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def broadcast(cls, builder: ir.IRBuilder, scalar: ir.Value) -> Vector:
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
        first = builder.insert_element(empty, scalar, INT32(0))
        return cls(builder, first).pick([0] * LANES)

    @classmethod
    def of(cls, builder: ir.IRBuilder, scalars: Sequence[ir.Value]) -> Vector:
        value = ir.Constant(ir.VectorType(scalars[0].type, LANES), ir.Undefined)
        for lane, scalar in enumerate(scalars):
            value = builder.insert_element(value, scalar, INT32(lane))
        return cls(builder, value)

    @classmethod
    def counting(cls, builder: ir.IRBuilder, first: ir.Value) -> Vector:
        """The integers first, first + 1, …"""
        return cls.broadcast(builder, first) + cls(builder, ir.Constant(INTEGERS, [*range(LANES)]))

    def lanes(self) -> list[ir.Value]:
        return [self.builder.extract_element(self.value, INT32(lane)) for lane in range(LANES)]

    def pick(self, lanes: Sequence[int]) -> Vector:
        order = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return self._new(self.builder.shuffle_vector(self.value, self.value, order))

    def like(self, other: Operand) -> Vector:
        """`other`, with a Python number turned into a vector of this one's type."""
        if isinstance(other, Vector):
            return other
        number = float(other) if self.value.type == DOUBLES else other
        return self._new(ir.Constant(self.value.type, [number] * LANES))

    def _new(self, value: ir.Value) -> Vector:
        return Vector(self.builder, value)

    def _apply(self, for_doubles: str, for_integers: str, other: Operand) -> Vector:
        name = for_doubles if self.value.type == DOUBLES else for_integers
        return self._new(getattr(self.builder, name)(self.value, self.like(other).value))

    def compare(self, operator: str, other: Operand) -> Vector:
        if self.value.type != DOUBLES:
            instruction = self.builder.icmp_signed
        elif operator == "!=":
            instruction = self.builder.fcmp_unordered
        else:
            instruction = self.builder.fcmp_ordered
        return self._new(instruction(operator, self.value, self.like(other).value))

    def intrinsic(self, name: str, *others: Operand) -> Vector:
        values = [self.value, *(self.like(other).value for other in others)]
        kinds = [DOUBLES] * len(values)
        function = declare(self.builder, f"llvm.{name}.v{LANES}f64", DOUBLES, *kinds)
        return self._new(self.builder.call(function, values))

    def fma(self, factor: Operand, addend: Operand) -> Vector:
        """self * factor + addend, rounded once."""
        return self.intrinsic("fma", factor, addend)

    def bits(self) -> Vector:
        return self._new(self.builder.bitcast(self.value, INTEGERS))

    def from_bits(self) -> Vector:
        return self._new(self.builder.bitcast(self.value, DOUBLES))

    def where(self, chosen: Operand, otherwise: Operand) -> Vector:
        """Choose lane by lane, with these flags. One of the two must be a vector."""
        model: Any = chosen if isinstance(chosen, Vector) else otherwise
        first, second = model.like(chosen), model.like(otherwise)
        return self._new(self.builder.select(self.value, first.value, second.value))

    def any(self) -> ir.Value:
        packed = self.builder.bitcast(self.value, ir.IntType(LANES))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def __add__(self, other: Operand) -> Vector:
        return self._apply("fadd", "add", other)

    def __sub__(self, other: Operand) -> Vector:
        return self._apply("fsub", "sub", other)

    def __mul__(self, other: Operand) -> Vector:
        return self._apply("fmul", "mul", other)

    def __truediv__(self, other: Operand) -> Vector:
        return self._apply("fdiv", "sdiv", other)

    def __and__(self, other: Operand) -> Vector:
        return self._apply("", "and_", other)

    def __or__(self, other: Operand) -> Vector:
        return self._apply("", "or_", other)

    def __xor__(self, other: Operand) -> Vector:
        return self._apply("", "xor", other)

    def __lshift__(self, count: int) -> Vector:
        return self._apply("", "shl", count)

    def __rshift__(self, count: int) -> Vector:
        return self._apply("", "lshr", count)

    def __lt__(self, other: Operand) -> Vector:
        return self.compare("<", other)

    def __gt__(self, other: Operand) -> Vector:
        return self.compare(">", other)

    def __neg__(self) -> Vector:
        return self._new(self.builder.fneg(self.value))

    def __invert__(self) -> Vector:
        return self ^ -1

    def __abs__(self) -> Vector:
        return self.intrinsic("fabs")


Operand = Vector | float
