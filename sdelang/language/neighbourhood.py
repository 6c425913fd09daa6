"""Where particles live and which of them interact: the periodic box and the cutoff."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.pairs import Distance, Other
from sdelang.language.symbols import as_expression


@dataclass(frozen=True)
class Neighbourhood:
    positions: tuple[int, ...]  # the states in which the cutoff is measured
    box: tuple[tuple[sp.Expr, sp.Expr] | None, ...]  # the ends of each periodic state
    cutoff: sp.Expr | None

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Neighbourhood":
        box = tuple(ends and (change(ends[0]), change(ends[1])) for ends in self.box)
        return replace(self, box=box, cutoff=None if self.cutoff is None else change(self.cutoff))

    def reordered(self, order: Sequence[int]) -> "Neighbourhood":
        return replace(
            self, positions=tuple(map(order.index, self.positions)), box=tuple(self.box[k] for k in order)
        )


def read_neighbourhood(
    state: Sequence[sp.Symbol], expressions: Iterable[sp.Expr], box: Any, cutoff: Any
) -> Neighbourhood:
    """The positions are the states inside the cutoff's `distance`, or else the equations', or those with a
    box, or all.
    """
    expressions = measuring = list(expressions)
    if isinstance(cutoff, sp.core.relational.Relational) and isinstance(
        getattr(cutoff, "lts", None), Distance
    ):
        measuring, cutoff = [cutoff.lts], cutoff.gts
    measured = {
        tuple(k for k, x in enumerate(state) if node.has(x)) for e in measuring for node in e.atoms(Distance)
    }
    if () in measured:
        raise ModelError(f"distance takes states, which here are {list(state)}.")
    named = _named_sides(state, box) if isinstance(box, Mapping) else None
    candidates = measured or {tuple(sorted(named or range(len(state))))}
    positions = tuple(sorted(named)) if named and tuple(sorted(named)) in candidates else min(candidates)
    unclear = len(candidates) > 1 and tuple(sorted(named or ())) != positions
    if unclear and (cutoff is not None or (box is not None and named is None)):
        raise ModelError(
            "The equations measure distance in several sets of states, so it is unclear which are positions. "
            "Name them with box={x: length, ...}; a length of None leaves a state unbounded."
        )
    sides = named if named is not None else _listed_sides([state[k] for k in positions], positions, box)
    if cutoff is not None:
        cutoff = as_expression(cutoff, "cutoff")
        if not (cutoff.is_number and cutoff.is_positive):
            raise ModelError(f"cutoff must be a positive, finite number; got {cutoff}.")
        if not measured:
            _require_one_kind([state[k] for k in positions], expressions, cutoff)
    return Neighbourhood(positions, tuple(_ends(sides.get(k), x) for k, x in enumerate(state)), cutoff)


def _require_one_kind(positions: list[sp.Symbol], expressions: list[sp.Expr], cutoff: sp.Expr) -> None:
    """States that partners exchange, beside some that they do not, are likely angles or velocities."""
    exchanged = {x for e in expressions for node in e.atoms(Other) for x in node.free_symbols}
    if (rest := [x.name for x in positions if x not in exchanged]) and len(rest) < len(positions):
        raise ModelError(
            f"It is unclear in which of {positions} the cutoff is measured. "
            f"Say so, as in cutoff=sl.distance({', '.join(rest)}) < {cutoff}."
        )


def _named_sides(state: Sequence[sp.Symbol], box: Mapping[Any, Any]) -> dict[int, Any]:
    names = [x.name for x in state]
    for key in box:
        if getattr(key, "name", key) not in names:
            raise ModelError(f"box names {key}, which is not among the states {list(state)}.")
    return {names.index(getattr(key, "name", key)): side for key, side in box.items()}


def _listed_sides(names: list[sp.Symbol], positions: tuple[int, ...], box: Any) -> dict[int, Any]:
    sides = list(box) if isinstance(box, Iterable) and not isinstance(box, str) else [box] * len(positions)
    if len(sides) != len(positions):
        raise ModelError(
            f"box has {len(sides)} lengths, for the positions {names}. Give one length, one for each, "
            f"or a dict such as {{{names[0]}: (low, high)}}."
        )
    return dict(zip(positions, sides, strict=True))


def _ends(side: Any, x: sp.Symbol) -> tuple[sp.Expr, sp.Expr] | None:
    if side is None:
        return None
    given = side if isinstance(side, Iterable) and not isinstance(side, str) else (0, side)
    ends = [as_expression(end, f"The box of {x}") for end in given]
    if len(ends) != 2 or not all(end.is_number and end.is_real for end in ends) or not ends[0] < ends[1]:
        raise ModelError(f"The box of {x} must be a positive length, or (low, high); got {side!r}.")
    return ends[0], ends[1]
