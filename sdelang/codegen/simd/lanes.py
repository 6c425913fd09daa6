"""`Lanes`, a numba type that holds one value for each of `LANES` paths or data points.

Arithmetic on it is vector arithmetic by construction. Left to LLVM's loop vectoriser, a kernel
turns scalar without a word at the first library call, reduction or possible overlap of arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from sdelang.codegen.kernel import LANES
from sdelang.codegen.simd.vector import DOUBLES, FLAGS, INT32, Vector, declare

# Annotations of a kernel's arguments. Arrays arrive as bare addresses.
Doubles: Any = types.CPointer(types.float64)
Integers: Any = types.CPointer(types.int64)
Bytes: Any = types.CPointer(types.uint8)
Integer: Any = types.int64


class VectorType(types.Type):
    def __init__(self, name: str, element: ir.Type) -> None:
        super().__init__(name)
        self.element = element


Lanes, Mask = VectorType("Lanes", DOUBLES), VectorType("Mask", FLAGS)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.element)


def _as_vector(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> Vector:
    if isinstance(kind, VectorType):
        return Vector(builder, value)
    if not isinstance(kind, types.Boolean):
        value = context.cast(builder, value, kind, types.float64)
    return Vector.broadcast(builder, value)


def _lowering(emit: Callable[..., Vector]) -> Callable[..., ir.Value]:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pairs = zip(signature.args, values, strict=True)
        return emit(*(_as_vector(context, builder, *pair) for pair in pairs)).value

    return lower


def lanewise(emit: Callable[..., Vector], arity: int = 1, result: VectorType = Lanes) -> Any:
    """A numba function from one that builds vector code. Scalar arguments are broadcast."""
    lower = _lowering(emit)
    typers = {
        1: lambda context, a: (result(a), lower),
        2: lambda context, a, b: (result(a, b), lower),
        3: lambda context, a, b, c: (result(a, b, c), lower),
    }
    return intrinsic(typers[arity])


def _define(
    function: Any, lower: Callable[..., ir.Value], result: VectorType, *overloads: tuple[Any, ...]
) -> None:
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            plain = tuple(types.unliteral(kind) for kind in kinds)
            return result(*plain) if plain in overloads else None

    infer_global(function)(Template)
    for kinds in overloads:
        lower_builtin(function, *kinds)(lower)


def _fusable(instruction: str) -> Callable[[Vector, Vector], Vector]:
    # Fusing a multiply with an add is the one liberty taken: NaN and inf stay detectable.
    def emit(a: Vector, b: Vector) -> Vector:
        return Vector(a.builder, getattr(a.builder, instruction)(a.value, b.value, flags=["contract"]))

    return emit


def _comparison(symbol: str) -> Callable[[Vector, Vector], Vector]:
    return lambda a, b: a.compare(symbol, b)


def _integer_power(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    """LLVM turns this into multiplications, since the exponent is a literal."""
    function = declare(builder, f"llvm.powi.v{LANES}f64.i32", DOUBLES, DOUBLES, INT32)
    return builder.call(function, [values[0], builder.trunc(values[1], INT32)])


_NUMBERS = (Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes)
_FLAGS = (Mask, Mask), (Mask, types.boolean), (types.boolean, Mask)
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _lowering(_fusable(_instruction)), Lanes, *_NUMBERS)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), _lowering(_comparison(_symbol)), Mask, *_NUMBERS)
_define(operator.neg, _lowering(operator.neg), Lanes, (Lanes,))
_define(operator.and_, _lowering(operator.and_), Mask, *_FLAGS)
_define(operator.or_, _lowering(operator.or_), Mask, *_FLAGS)
_define(operator.pow, _integer_power, Lanes, (Lanes, types.int64))
