"""The names that generated numba code may use. Mathematical functions have NumPy's."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from sdelang.codegen.kernel import C_LIBRARY, LANES
from sdelang.codegen.simd import blocks, elementary, memory, tracing
from sdelang.codegen.simd.vector import Fusing, Operand, Vector


def _exact(function: Callable[..., Vector]) -> Callable[..., Vector]:
    """`function` on plain vectors, since its rounding analysis allows no fusing but its own."""

    def apply(*arguments: Operand) -> Vector:
        first = next(a for a in arguments if isinstance(a, Vector))
        plain = (Vector(first.builder, first.like(a).value) for a in arguments)
        return Fusing(first.builder, function(*plain).value)

    return apply


def _where(condition: Vector, chosen: Operand, otherwise: Operand) -> Vector:
    return condition.where(memory.spread(chosen, condition), otherwise)


def _sign(x: Vector) -> Vector:
    return (x > 0.0).where(1.0, (x < 0.0).where(-1.0, x))


def _maximum(a: Vector, b: Vector) -> Vector:
    return ((a > b) | a.compare("!=", a)).where(a, b)


def _minimum(a: Vector, b: Vector) -> Vector:
    return ((a < b) | a.compare("!=", a)).where(a, b)


_MATHEMATICS: dict[str, Callable[..., Vector]] = {
    "absolute": abs,
    "sign": _sign,
    "maximum": _maximum,
    "minimum": _minimum,
    **{
        name: getattr(elementary, name)
        for name in ("exp", "log", "sin", "cos", "tanh", "power", "rough_power", "remainder")
    },
    **{name: partial(Vector.intrinsic, name=name) for name in ("sqrt", "floor", "ceil")},
    **{name: partial(elementary.each_lane, c_name) for name, c_name in C_LIBRARY.items()},
}

NAMESPACE: dict[str, Any] = {
    "LANES": LANES,
    "inf": math.inf,
    "nan": math.nan,
    "where": _where,
    "stack": tuple,
    "add": operator.add,
    "logical_not": operator.invert,
    **{name: _exact(function) for name, function in _MATHEMATICS.items()},
    **{
        n: getattr(memory, n)
        for n in (
            "load",
            "load_flags",
            "shifted",
            "store",
            "kept",
            "masked",
            "prefetch",
            "spread",
            "add_total",
            "scatter",
            "dot",
            "call_python",
        )
    },
    **{n: getattr(blocks, n) for n in ("on_the_stack", "add_block", "add_logarithms")},
    **{n: getattr(tracing, n) for n in ("straight_line", "Doubles", "Integers", "Bytes", "Integer")},
}
