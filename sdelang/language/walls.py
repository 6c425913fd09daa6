"""What happens to a state at its bounds."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.symbols import as_expression

KINDS = ("truncate", "reflect", "absorb", "periodic")
Walls = tuple[
    tuple[str, ...], ...
]  # for each state, the kinds at its lower and upper bound; or empty, for none


def read_walls(walls: Any, state: Sequence[sp.Symbol], bounds: Sequence[Sequence[sp.Expr]]) -> Walls:
    names = [x.name for x in state]
    by_name = {str(key): kind for key, kind in walls.items()} if isinstance(walls, Mapping) else {}
    if strangers := sorted(by_name.keys() - set(names)):
        raise ModelError(f"walls names {strangers[0]}, which is not among the states {names}.")
    found = []
    for name, ends in zip(names, bounds, strict=True):
        given = by_name.get(name, "truncate") if isinstance(walls, Mapping) else walls
        kinds = list(given) if isinstance(given, list | tuple) else [given, given]
        kinds = ["truncate" if kind is None else kind for kind in kinds]
        if len(kinds) != 2 or not all(isinstance(kind, str) and kind in KINDS for kind in kinds):
            raise ModelError(
                f"A wall is one of {KINDS}, a pair of them, or a dict of those by state; got {given!r}."
            )
        finite = [bool(end.is_finite) for end in ends]
        if "periodic" in kinds and any(finite) and not (all(finite) and kinds[0] == kinds[1]):
            raise ModelError(f"{name} can be periodic only at both ends, between two finite bounds.")
        found.append(
            tuple(kind if bounded else "truncate" for kind, bounded in zip(kinds, finite, strict=True))
        )
        if name in by_name and set(kinds) != {"truncate"} and set(found[-1]) == {"truncate"}:
            raise ModelError(
                f"A wall stands at a bound, and {name} has none there. Add bounds={{{name}: (low, high)}}."
            )
    if any(kind != "truncate" for kinds in found for kind in kinds):
        return tuple(found)
    if not isinstance(walls, Mapping) and set(kinds) != {"truncate"}:
        raise ModelError(
            f"A wall stands at a bound, and there is none. Add bounds={{{names[0]}: (low, high)}}."
        )
    return ()


def read_range(pair: Any, name: object) -> tuple[sp.Expr, sp.Expr]:
    """Return the two ends of a declared range. None leaves an end open."""
    ends = list(pair) if isinstance(pair, Iterable) else []
    if len(ends) == 2:
        given = zip(ends, (-sp.oo, sp.oo), strict=True)
        ends = [as_expression(d if end is None else end, f"A bound of {name}") for end, d in given]
    if len(ends) != 2 or not all(end.is_comparable for end in ends) or not ends[0] < ends[1]:
        raise ModelError(f"The bounds of {name} must be two numbers, low < high; got {pair!r}.")
    return ends[0], ends[1]
