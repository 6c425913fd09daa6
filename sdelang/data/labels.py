"""The names of columns, with and without their units."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

_BRACKETED_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_NUMBER_OF = re.compile(r"(?<=[a-z])(\s*#|\s*n[°º]|[ _](no|nr|num|number)\.?)$")
_UNIT_OF_TIME = re.compile(r"[_ /](s|sec|ms|us|ns|min|h|hr|d)$|^unnamed: \d+$")


def split_unit(name: str) -> tuple[str, str]:
    """A name, and the unit in brackets that ends it, with any space between them."""
    found = _BRACKETED_UNIT.search(name)
    return (name[: found.start()], found[0]) if found else (name, "")


def plain(name: str) -> str:
    """Return the name that tells a column's role: "Time (s)" and "time_s" are "time", and "Track #" is "track"."""
    stem, unit = split_unit(name.casefold())
    return _NUMBER_OF.sub("", stem if unit else _UNIT_OF_TIME.sub("", stem)).strip().replace(" ", "_")


def identifier(name: str) -> str:
    """For a formula: Adj Close (USD) becomes Adj_Close. A name that makes no identifier this way stays as it is."""
    stem, unit = split_unit(name)
    # In f(x) the brackets are part of the name, and in a (left) (mm) they may be all that tells it from another.
    set_apart = unit[:1].isspace() and unit.count(unit.strip()[0]) == 1
    short = "_".join((stem if set_apart else name).split())
    # location-lat would print as a subtraction.
    short = re.sub(r"_*[-+*/^]+_*", "_", short) if re.fullmatch(r"\w+(_*[-+*/^]+_*\w+)+", short) else short
    return short if short.isidentifier() else name


def asks_for_more(columns: Sequence[str], names: Sequence[str] | None, dim: int) -> bool:
    """Return whether a model with these columns needs more than data with these names hold."""
    known = {identifier(name).casefold() for name in names or ()}
    return len(columns) > dim or 0 < sum(identifier(c).casefold() in known for c in columns) < len(columns)


def default_names(dim: int) -> tuple[str, ...]:
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(f"x{k + 1}" for k in range(dim))


def as_names(names: Sequence[Any] | str | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    return tuple(map(str, [names] if isinstance(names, str) or not np.iterable(names) else names))
