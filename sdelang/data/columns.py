"""Matching data columns to a model's states."""

from collections.abc import Sequence

from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError


def match_columns(states: Sequence[str], data: Trajectories) -> tuple[int, ...]:
    """The column of each state: by name if every state has one, by position if none has."""
    names = data.names or ()
    places = {name: k for k, name in enumerate(names)}
    if all(state in places for state in states):
        return tuple(places[state] for state in states)
    folded = [name.casefold() for name in names]
    # Names that match but for their case, in another order, are a slip and not a renaming.
    crossed = any(s.casefold() in folded and folded.index(s.casefold()) != k for k, s in enumerate(states))
    if len(states) == data.dim and set(states).isdisjoint(names) and not crossed:
        return tuple(range(data.dim))
    columns = f"the columns {', '.join(names)}" if names else f"{data.dim} unnamed column(s)"
    remedy = (
        "Name the columns after the states, or choose them with sl.read(..., state=[...])."
        if names
        else "Values are (times, dim) or (paths, times, dim); for paths of one state, pass values[:, :, None]."
    )
    raise DataError(f"The model has the states {', '.join(states)}, but the data have {columns}. {remedy}")
