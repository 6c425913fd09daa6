"""A loss for one increment, with its derivatives by the slots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import sympy as sp

from sdelang.derive.assignments import Assignments, real, reals
from sdelang.derive.model.dependence import Estimand, Roles

# The non-zero entries of a vector or matrix, by index.
Sparse = dict[Any, sp.Expr]


def changes(dim: int) -> tuple[sp.Symbol, ...]:
    """Δx."""
    return reals("change", dim)


def scales(dim: int) -> tuple[sp.Symbol, ...]:
    """A typical variance for each state, which makes unweighted losses free of units."""
    return reals("scale", dim)


@dataclass
class Terms:
    """Summing these over the increments gives all that a Newton step and the errors need."""

    assignments: Assignments
    slots: list[sp.Expr]
    value: sp.Expr
    score: list[sp.Expr]  # ∂ value / ∂ slot
    information: Sparse  # the expected second derivatives, on and above the diagonal
    sandwich: bool  # whether errors need the score's own variance: the loss is no likelihood
    settings: tuple[sp.Symbol, ...]  # constants beyond the model's own
    named_sums: dict[str, list[sp.Expr]] = field(default_factory=dict)  # further sums, by name


class Transition(Protocol):
    """The law of one increment of states that are seen exactly. It must be hashable, since kernels are cached by it."""

    def __hash__(self) -> int: ...

    def estimands(self, roles: Roles) -> tuple[Estimand, ...]:
        """Return those that its loss is minimised over."""

    def terms(
        self, roles: Roles, noiseless: tuple[int, ...], estimands: tuple[Estimand, ...], mixed: bool = False
    ) -> Terms:
        """Return the loss, with its derivatives by these estimands."""


def mixing_symbols(slots: Sequence[sp.Expr]) -> list[list[sp.Symbol]]:
    count = sum(slot.is_Symbol for slot in slots)
    return [[real(f"mix{a}_{b}") for b in range(count)] for a in range(count)]


def mix(jacobian: list[Sparse], slots: Sequence[sp.Expr], assignments: Assignments) -> list[Sparse]:
    """Derivatives along combinations of the parameters: number b follows column b of the mixing.

    Nearly collinear columns must be orthogonalised at each point: their Gram matrix has lost the digits.
    """
    mixing = mixing_symbols(slots)
    used = sorted(set().union(*jacobian[: len(mixing)]))
    mixed = [
        {at: assignments.sum(row[b] * jacobian[a].get(at, 0) for a, row in enumerate(mixing)) for at in used}
        for b in range(len(mixing))
    ]
    return mixed + jacobian[len(mixing) :]
