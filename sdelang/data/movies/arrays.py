"""Frames from bare arrays, whose axes are told by the vectors beside them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sdelang.data.arrays import STEPS
from sdelang.data.movies.movie import COORDINATES, PLACES, Movie, Request, as_real, chosen_fields, names_time
from sdelang.errors import DataError


def flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the arrays of numbers in nested structs and cells, with names such as cells/0."""
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype.kind == "O"):
        value = dict(enumerate(value.ravel(order="F") if isinstance(value, np.ndarray) else value))
    if isinstance(value, dict):
        for key, own in value.items():
            yield from flattened(f"{name}/{key}" if name else str(key), own)
    elif (array := np.asarray(value)).dtype.kind in "fiucM":
        yield name or "u", np.squeeze(array)


def _as_vector(array: np.ndarray) -> np.ndarray | None:
    """Return a rising or falling vector, also from a mesh that repeats one."""
    varying = [k for k in range(array.ndim) if array.size and np.any(array.take([0], k) != array)]
    if len(varying) != 1 or array.dtype.kind == "c":
        return None
    vector = np.moveaxis(array, varying[0], 0).reshape(array.shape[varying[0]], -1)[:, 0]
    return vector if np.all(vector[1:] > vector[:-1]) or np.all(vector[1:] < vector[:-1]) else None


def from_arrays(arrays: Mapping[str, np.ndarray], request: Request, time_last: bool = False) -> Movie:
    """Return the largest arrays as fields. Where their lengths do not tell, the time is first, or in MATLAB last."""
    vectors = {name: vector for name, own in arrays.items() if (vector := _as_vector(own)) is not None}
    movies = {name: own for name, own in arrays.items() if own.ndim > 1 and name not in vectors}
    shapes = {name: own.shape for name, own in movies.items()}
    names = chosen_fields(shapes, {name: own.size for name, own in movies.items()}, request)
    shape, notes = movies[names[0]].shape, []
    if absent := [name for name, own in request.grid.items() if own is None and name not in vectors]:
        raise DataError(
            f"{request.source} has no coordinate {absent[0]}. Its rising vectors are {list(vectors)}."
        )
    clock = next((name for name in vectors if name == request.time), next(filter(names_time, vectors), None))
    if isinstance(request.time, int) and clock and (len(vectors[clock]),) != shape[request.time :][:1]:
        clock = None
    given = {name: vectors[name] if own is None else np.ravel(own) for name, own in request.grid.items()}
    ranked = sorted(
        (name for name in vectors if name != clock),
        key=lambda name: (*PLACES, name.lower()).index(name.lower()),
    )
    coordinates = given or {name: vectors[name] for name in ranked}
    axis = _time_axis(
        shape, clock and len(vectors[clock]), [*map(len, coordinates.values())], request, time_last
    )
    places: dict[int, str] = {}
    for name, points in coordinates.items():
        free = [k for k, size in enumerate(shape) if size == len(points) and k != axis and k not in places]
        if free:
            places[free[0]] = name
        elif given:
            raise DataError(f"{name} has {len(points)} points, but {names[0]} has the shape {shape}.")
    others = [k for k in range(len(shape)) if k != axis and k not in places]
    # An axis without points counts paths if the grid is known otherwise, or if there is one too many.
    paths = (
        others[:1]
        if len(others) + len(places) > 3 or (places and others and (given or others[0] < axis))
        else []
    )
    spatial = [k for k in range(len(shape)) if k != axis and k not in paths]
    if len(spatial) > 3:
        raise DataError(
            f"{names[0]} has the shape {shape}, but frames have at most three dimensions of space."
        )
    spare = iter(name for name in COORDINATES if name not in (*places.values(), *names))
    grid = dict(
        (places[k], coordinates[places[k]]) if k in places else (next(spare), np.arange(shape[k]))
        for k in spatial
    )
    roles = dict.fromkeys(paths, "paths") | {axis: clock or "time"} | dict(zip(spatial, grid, strict=True))
    notes.append(f"the axes of {', '.join(names)} are ({', '.join(roles[k] for k in range(len(shape)))})")
    counted = tuple(roles[k] for k in spatial if k not in places)
    step = next((float(arrays[name]) for name in STEPS if name in arrays and arrays[name].size == 1), None)
    times = vectors[clock] if clock else step and step * np.arange(shape[axis])
    return Movie(
        as_real({name: movies[name].transpose(*paths, axis, *spatial) for name in names}),
        grid,
        times,
        notes,
        "",
        counted,
    )


def _time_axis(shape: tuple[int, ...], frames: Any, lengths: list[int], request: Request, last: bool) -> int:
    if isinstance(request.time, int) and -len(shape) <= request.time < len(shape):
        return request.time % len(shape)
    if request.time is not None and (isinstance(request.time, int) or not frames):
        raise DataError(
            f"time must name a rising vector of {request.source}, or an axis of the shape {shape}."
        )
    fitting = [
        k
        for k, size in enumerate(shape)
        if (size == frames if frames else shape.count(size) > lengths.count(size))
    ]
    if frames and not fitting:
        raise DataError(
            f"{request.source} has {frames} times, but its field has the shape {shape}. Give the axis of the time with "
            "time=... and the step with dt=..., or pass the arrays that belong together to sl.Frames."
        )
    # Before a known grid, two axes are the paths and the time.
    if (
        not frames
        and fitting[:2] == [0, 1]
        and (len(shape) > 4 or len(fitting) == 2 < len(shape))
        and not last
    ):
        return fitting[1]
    return (fitting or range(len(shape)))[-1 if last else 0]
