"""The few operations that derived expressions need and sympy lacks. Every backend prints them."""

from typing import Any

import numpy as np
import sympy as sp


class IfPositive(sp.Function):
    """`IfPositive(test, a, b)` is a where test > 0, and b elsewhere, NaN included.

    Unlike Piecewise, sympy never tries to simplify it.
    """

    is_real = True

    @staticmethod
    def _imp_(test: Any, a: Any, b: Any) -> Any:
        return np.where(test > 0, a, b)

    @classmethod
    def eval(cls, test: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        if test.is_Number:
            return a if test > 0 else b
        return a if a == b else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        test, a, b = self.args
        return IfPositive(test, a.diff(symbol), b.diff(symbol))

    def _eval_rewrite_as_Piecewise(self, test: sp.Expr, a: sp.Expr, b: sp.Expr, **hints: Any) -> sp.Expr:  # noqa: N802
        return sp.Piecewise((a, test > 0), (b, True))


class Power(sp.Function):
    """A real power whose derivative by the exponent is 0, not NaN, where the base is 0."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        base, exponent = self.args
        if argindex == 1:
            return exponent * Power(base, exponent - 1)
        return IfPositive(sp.Abs(base), self * sp.log(base), 0)


class Dot(sp.Function):
    """`Dot(start, *factors)` sums table[start + k] * factors[k] over a kernel's table."""

    is_real = True

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        factors = [factor.diff(symbol) for factor in self.args[1:]]
        return Dot(self.args[0], *factors) if any(f != 0 for f in factors) else sp.S.Zero


def at_least(value: sp.Expr, low: Any) -> sp.Expr:
    """max(value, low), keeping a NaN value."""
    return IfPositive(low - value, low, value)


def at_most(value: sp.Expr, high: Any) -> sp.Expr:
    """min(value, high), keeping a NaN value."""
    return IfPositive(value - high, high, value)
