"""Which of the remaining columns are states, when the user has named none."""

import re
from collections.abc import Sequence

import numpy as np

from sdelang.data.cells import Table, looks_like_value
from sdelang.data.clocks import is_age, rises_evenly, steps_of
from sdelang.data.identities import is_identity
from sdelang.data.labels import plain

_MARKER = re.compile(
    r"(?i)time|date|depth|frame|slice|count(er)?$|index|sample|julian|julday|doy$|(?<![a-z])(ts|ms|ns|year|yr|month|day)(?![a-z])"
)
_FILLERS = {
    "pos",
    "position",
    "centroid",
    "center",
    "centre",
    "location",
    "coord",
    "coordinate",
    "cell",
    "utm",
}
_UNITS = {"um", "µm", "μm", "nm", "mm", "cm", "m", "px", "pix", "pixel", "pixels", "deg"}
_AXES = {"x": 0, "y": 1, "z": 2, "xpos": 0, "ypos": 1, "zpos": 2, "xm": 0, "ym": 1, "col": 0, "row": 1}
_AXES |= {"lon": 0, "long": 0, "longitude": 0, "lat": 1, "latitude": 1, "easting": 0, "northing": 1}
_DEGREES = re.compile("(lon|long|longitude|lat|latitude)$")
# What a model may well have beside its positions.
_STATE_LIKE = re.compile(
    r"[^\W\d]\d*|[avpdn]_?[xyz]|[xyz]_?dot|(vel|velocity)_?[xyz]?|theta|phi|psi|omega|angle|heading"
)
_MOST_STATES, _FEWEST_ROWS, _GLANCE = 12, 8, 200


def without_markers(table: Table, states: Sequence[int], labels: np.ndarray | None) -> list[int]:
    """Clocks, counters, depths and identifiers."""
    return [k for k in states if not _is_marker(table, k, labels)] or list(states)


def is_constant_by_path(table: Table, k: int, labels: np.ndarray | None) -> bool:
    """Return whether a named column is whole and differs only between paths, as a dose or a treatment does."""
    values = table.numbers(k)
    if (
        labels is None
        or not table.names[k]
        or table.names.count(table.names[k]) > 1
        or is_identity(table.names[k])
    ):
        return False
    return bool(np.isfinite(values).all() and _varies(values) and not steps_of(values, labels).any())


def _is_fixed(values: np.ndarray, labels: np.ndarray) -> bool:
    """Return whether no path ever moves. The first rows usually settle that."""
    return not steps_of(values[:_GLANCE], labels[:_GLANCE]).any() and not steps_of(values, labels).any()


def _is_marker(table: Table, k: int, labels: np.ndarray | None) -> bool:
    name, values = table.names[k], table.numbers(k)
    if plain(name) in ("x", "y", "z"):
        # The place of a sensor is no state.
        return labels is not None and len(values) > _FEWEST_ROWS and _is_fixed(values, labels)
    if is_identity(name) and not np.any(np.nan_to_num(values) % 1):
        return True
    glance = steps_of(values[:_GLANCE], None if labels is None else labels[:_GLANCE])
    if min(np.count_nonzero(glance > 0), np.count_nonzero(glance < 0)) > 0.25 * len(glance) + 1:
        return False
    steps = steps_of(values, labels)
    if len(steps) < _FEWEST_ROWS:
        return False
    if labels is not None and not steps.any() and not np.any(np.nan_to_num(values) % 1):
        return True
    if (_MARKER.search(name) or is_age(name)) and (steps.min() >= 0 or steps.max() <= 0):
        return "count" not in name.casefold() or rises_evenly(steps)
    return rises_evenly(steps, 0.02) or rises_evenly(-steps, 0.02)


def evident(table: Table, states: Sequence[int]) -> list[int]:
    """The positions, if the rest are measurements of other things; and nothing constant."""
    axes = {k: axis for k in states if (axis := _axis(table.names[k])) is not None}
    # Beside longitude and latitude there may be the same places on a map's grid.
    degrees = {k: axis for k, axis in axes.items() if _DEGREES.search(plain(table.names[k]))}
    axes = degrees if sorted(degrees.values()) == [0, 1] and len(axes) > 3 else axes
    # An empty column still shows what kind of table this is.
    seen = {*table.filled, *table.spent}
    empty = [k for k, name in enumerate(table.names) if name and k not in seen]
    others = [plain(table.names[k]) for k in (*states, *empty) if k not in axes]
    if sorted(axes.values()) in ([0, 1], [0, 1, 2]) and not all(map(_STATE_LIKE.fullmatch, others)):
        states = list(axes)
    if (
        len(states) > _MOST_STATES
        or len(table.frame) < _FEWEST_ROWS
        or looks_like_value(table.names[states[0]])
    ):
        return list(states)
    return [k for k in states if _varies(table.numbers(k))] or list(states)


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmax.reduce(values) > np.fmin.reduce(values))


def _axis(name: str) -> int | None:
    words = [word for word in re.split(r"[\W_]+", plain(re.sub("(?<=[a-z])(?=[XYZ]$)", "_", name))) if word]
    words = [word for word in words if word not in _FILLERS and word not in _UNITS]
    return _AXES.get(words[0]) if len(words) == 1 else None
