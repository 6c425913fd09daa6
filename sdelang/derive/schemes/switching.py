"""The regime after one step, to first order in the rates."""

from collections.abc import Sequence

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.model.canonical import STEP
from sdelang.derive.schemes.uniforms import uniform_within
from sdelang.language.primitives import IfPositive
from sdelang.language.regimes import Chain, Choice


def picked(chances: Sequence[sp.Expr], uniform: sp.Expr) -> sp.Expr:
    """Return the number of the outcome that a uniform draw picks."""
    return sp.Add(*(IfPositive(uniform - sp.Add(*chances[:k]), 1, 0) for k in range(1, len(chances))))


def switched(chain: Chain, draw: sp.Symbol, assignments: Assignments) -> sp.Expr:
    """Return the next regime, or NaN if a rate is negative."""
    let, uniform = assignments.let, assignments.let(uniform_within(draw))
    rates = [let(Choice(chain.symbol, *column)) for column in zip(*chain.held_rates, strict=True)]
    total = let(sp.Add(*rates))
    leaving = let(1 - sp.exp(-total * STEP))
    faults = sp.Add(*(IfPositive(-rate, sp.nan, 0) for rate in rates))
    return IfPositive(leaving - uniform, picked(rates, uniform / leaving * total), chain.symbol) + faults


def first_regime(chain: Chain, draw: sp.Expr) -> sp.Expr:
    """Return the regime at the start, from a standard normal draw."""
    return picked(chain.shares, uniform_within(draw))
