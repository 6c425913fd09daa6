"""The mathematical functions that generated numba code calls, under NumPy's names."""

import math
import operator
from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from sdelang.codegen.kernel import C_LIBRARY, LANES
from sdelang.codegen.simd import elementary
from sdelang.codegen.simd.lanes import Lanes, Mask, lanewise
from sdelang.codegen.simd.vector import DOUBLES, Vector


def _sign(x: Vector) -> Vector:
    return (x > 0.0).where(1.0, (x < 0.0).where(-1.0, x))


def _maximum(a: Vector, b: Vector) -> Vector:
    return ((a > b) | a.compare("!=", a)).where(a, b)


def _minimum(a: Vector, b: Vector) -> Vector:
    return ((a < b) | a.compare("!=", a)).where(a, b)


@intrinsic
def call_python(typing: Any, address: Any, arguments: Any) -> Any:
    """Hand a tuple of vectors to a callback, which overwrites the first with its result."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        buffer = cgutils.alloca_once(builder, ir.ArrayType(DOUBLES, len(arguments)))
        for index, vector in enumerate(cgutils.unpack_tuple(builder, values[1])):
            builder.store(vector, cgutils.gep_inbounds(builder, buffer, 0, index))
        callback = ir.FunctionType(ir.VoidType(), [buffer.type])
        builder.call(builder.inttoptr(values[0], callback.as_pointer()), [buffer])
        return builder.load(cgutils.gep_inbounds(builder, buffer, 0, 0))

    return Lanes(address, arguments), lower


NAMESPACE: dict[str, Any] = {
    "LANES": LANES,
    "inf": math.inf,
    "nan": math.nan,
    "call_python": call_python,
    "spread": lanewise(lambda x: x),
    "where": lanewise(Vector.where, 3),
    "logical_not": lanewise(operator.invert, result=Mask),
    "absolute": lanewise(abs),
    "sign": lanewise(_sign),
    "maximum": lanewise(_maximum, 2),
    "minimum": lanewise(_minimum, 2),
    "power": lanewise(elementary.power, 2),
    **{name: lanewise(getattr(elementary, name)) for name in ("exp", "log", "sin", "cos", "tanh")},
    **{name: lanewise(partial(Vector.intrinsic, name=name)) for name in ("sqrt", "floor", "ceil")},
    **{
        name: lanewise(partial(elementary.each_lane, c_name), 2 if c_name == "atan2" else 1)
        for name, c_name in C_LIBRARY.items()
    },
}
