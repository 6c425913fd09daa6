"""What each reader of frames is asked, and what it returns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdelang.data.clocks import FRAMES, is_time
from sdelang.data.labels import plain
from sdelang.data.options import asking
from sdelang.errors import DataError

COORDINATES = ("x", "y", "z")
# The usual names of coordinates, in the order in which an array's axes most often have them.
PLACES = (*COORDINATES, "depth", "lat", "latitude", "lon", "longitude", "position", "distance")


class Request(NamedTuple):
    source: str  # for messages
    fields: Sequence[str]
    time: Any
    grid: Mapping[str, Any]  # the points, or None where they are in the file under that name


class Movie(NamedTuple):
    """The arguments of `Frames`, but without `times` if the file has none."""

    values: dict[str, np.ndarray]
    grid: dict[str, np.ndarray]
    times: Any
    notes: list[str]
    unit: str = ""
    counted: tuple[str, ...] = ()  # the coordinates that only count pixels


def names_time(name: str) -> bool:
    return is_time(name) or plain(name) in (*FRAMES, "tt", "ts", "tspan", "hour", "hours", "month", "months")


def chosen_fields(shapes: Mapping[str, Any], sizes: Mapping[str, int], request: Request) -> list[str]:
    """Return the fields that were asked for, or else all that share the shape of the largest array."""
    listed = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:12])
    if not shapes:
        raise DataError(
            f"{request.source} holds no array with a time and a place. For a series, use sl.read."
        )
    if absent := [name for name in request.fields if name not in shapes]:
        raise DataError(f"{request.source} has no field {absent[0]}. It has: {listed}.")
    largest = max(sizes, key=lambda name: sizes[name])
    names = list(request.fields) or [name for name in shapes if shapes[name] == shapes[largest]]
    if len({shapes[name] for name in names}) > 1:
        raise DataError(
            f"The fields of {request.source} are on different grids: {listed}. Choose some of one shape."
        )
    if not request.fields and any(2 * sizes[name] > sizes[largest] for name in shapes.keys() - names):
        raise asking(
            f"{request.source} holds arrays on different grids: {listed}. Choose with fields=...", state=names
        )
    return names


def as_real(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return real fields. One that is complex beyond a spectral solver's errors becomes its two parts."""
    found: dict[str, np.ndarray] = {}
    for name, own in values.items():
        if own.dtype.kind == "c" and np.nanmax(abs(own.imag)) > 1e-3 * np.nanmax(abs(own.real)):
            found |= {f"{name}_re": own.real, f"{name}_im": own.imag}
        else:
            found[name] = own.real
    return found
