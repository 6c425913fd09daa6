"""Full truncation: coefficients see the state held within its bounds, while it moves freely."""

import sympy as sp

from sdelang.derive.steps import Steps, reals
from sdelang.language.equations import Equations
from sdelang.language.primitives import at_least, at_most


def held_within_bounds(equations: Equations) -> tuple[tuple[sp.Symbol, ...], Steps]:
    """Symbols for the free state, and steps that define the equations' state from them."""
    free, steps = reals("free", len(equations.state)), Steps()
    for x, value, (low, high) in zip(equations.state, free, equations.bounds, strict=True):
        held = value if low.is_infinite else at_least(value, low)
        steps.definitions[x] = held if high.is_infinite else at_most(held, high)
    return free, steps
