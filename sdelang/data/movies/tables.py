"""Frames from tables: wide, with a column for each sensor, or long, with a row for each place and time."""

import itertools
import math
import re
from collections import defaultdict

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.dates import holds_dates
from sdelang.data.files import require_room
from sdelang.data.labels import identifier, plain, split_unit
from sdelang.data.movies.arrays import from_arrays
from sdelang.data.movies.movie import COORDINATES, PLACES, Movie, Request, chosen_fields, names_time
from sdelang.data.options import ReadOptions
from sdelang.data.timestamps import stamps_of
from sdelang.data.wide import RUN_WORDS
from sdelang.errors import DataError, warn

# A name, a position and a unit, as in T5cm, u_0.5 or x=-1. A hyphen straight after a letter is no sign.
_SENSOR = re.compile(r"(\D*?)((?:(?<![^\W_])[-−])?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)\s*(\D*)")


def _column(table: Table, key: object) -> int:
    if isinstance(key, int) and 0 <= key < len(table.names):
        return key
    if key not in table.names:
        raise DataError(f"{table.source} has no column {key!r}. Its first are {table.names[:12]}.")
    return table.names.index(key)


def _sensors(table: Table, columns: list[int]) -> dict[tuple[str, str], dict[float, int]]:
    """Return, for each name and unit in the header, the column at each position."""
    found: dict[tuple[str, str], dict[float, int]] = defaultdict(dict)
    for k in columns:
        if match := _SENSOR.fullmatch(split_unit(table.names[k].strip())[0]):
            own = found[match[1].strip(" _-=@."), match[3].strip()]
            if own.setdefault(float(match[2].replace("−", "-").replace(",", ".")), k) != k:
                raise DataError(f"{table.source} has two columns for {table.names[k]}. Keep one.")
    return {key: own for key, own in found.items() if len(own) > 2}


def from_table(table: Table, request: Request) -> Movie:
    named = (k for k in table.filled if names_time(table.names[k]))
    dated = (k for k in table.filled if not table.is_numeric(k) and holds_dates(table, k))
    time = (
        _column(table, request.time)
        if request.time is not None
        else next(itertools.chain(named, dated), None)
    )
    columns = [k for k in table.filled if k != time]
    sensors = _sensors(table, columns)
    if time is None:
        return _untimed(table, sensors, request)
    stamps = stamps_of(table, time, ReadOptions())
    assert stamps.values is not None
    timed = ~np.isnan(stamps.values)
    times, frames = np.unique(stamps.values[timed], return_inverse=True)
    notes = [f"time from {table.title(time)}"]
    if 2 * len(times) <= len(frames) and not (sensors and sum(map(len, sensors.values())) > 4):
        values, grid = _long(table, [k for k in columns if table.is_numeric(k)], timed, frames, request)
        return Movie(values, grid, times, notes, stamps.unit)
    if 2 * len(times) <= len(frames):
        raise DataError(
            f"{table.source} has several rows of sensors for each time. Keep those of one place or run."
        )
    if len(times) < len(frames):
        warn(f"{len(frames) - len(times):,} times of {table.source} are repeated. The later rows were kept.")
    wide, grid = _wide(table, sensors, request)
    last = np.zeros(len(times), int)
    last[frames] = np.flatnonzero(timed)
    return Movie(
        {name: own[last] for name, own in wide.items()},
        grid,
        times,
        [*notes, "positions from the header"],
        stamps.unit,
    )


def _untimed(table: Table, sensors: dict[tuple[str, str], dict[float, int]], request: Request) -> Movie:
    """Return a table with a row for each place and times in its header, or else with a row for each frame."""
    first = table.filled[0]
    if len(sensors) == 1 and (plain(table.names[first]) in PLACES or table.names[first] in request.grid):
        times = next(iter(sensors.values()))
        values = np.array([table.numbers(times[time]) for time in sorted(times)])
        grid = {identifier(table.names[first]): table.numbers(first)}
        return Movie({"u": values}, grid, sorted(times), ["a row for each place, and times from the header"])
    if sensors:
        return Movie(
            *_wide(table, sensors, request), None, ["a row for each frame", "positions from the header"]
        )
    if table.has_names:
        raise DataError(f"No column of {table.source} is recognised as the time. Name it with time=...")
    return from_arrays({"u": np.column_stack([table.numbers(k) for k in table.filled])}, request)


def _wide(
    table: Table, sensors: dict[tuple[str, str], dict[float, int]], request: Request
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    if not sensors:
        raise DataError(
            f"{table.source} has one row for each time, but its header gives no positions, as T5cm or x=0.5 would. "
            "Rename the columns, or pass their values and positions to sl.Frames."
        )
    stems = [stem for stem, _ in sensors]
    if len(set(stems)) < len(stems):
        raise DataError(
            f"The positions in the header of {table.source} are in several units. Convert them to one."
        )
    coordinate = next(iter(request.grid), plain(stems[0]) if plain(stems[0]) in PLACES else "x")
    fields = {
        "u" if plain(stem) in ("", "t" * (stem == "t"), *PLACES) else identifier(stem): own
        for stem, own in zip(stems, sensors.values(), strict=True)
    }
    shapes = {name: tuple(sorted(own)) for name, own in fields.items()}
    names = chosen_fields(shapes, {name: len(own) for name, own in fields.items()}, request)
    values = {name: np.column_stack([table.numbers(fields[name][x]) for x in shapes[name]]) for name in names}
    points = request.grid.get(coordinate)
    return values, {coordinate: np.array(shapes[names[0]]) if points is None else points}


def _long(
    table: Table, columns: list[int], timed: np.ndarray, frames: np.ndarray, request: Request
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    numbers = {k: table.numbers(k)[timed] for k in columns}
    levels = {k: np.unique(own, return_inverse=True) for k, own in numbers.items() if not np.isnan(own).any()}
    runs = [
        k for k in levels if RUN_WORDS.fullmatch(table.names[k]) and table.names[k] not in request.fields
    ][:1]
    free = [
        k
        for k in levels
        if 1 < len(levels[k][0]) <= len(frames) // 2
        and k not in runs
        and table.names[k] not in request.fields
    ]
    subsets = (list(some) for size in (1, 2, 3) for some in itertools.combinations(free[:8], size))

    def shape_of(axes: list[int]) -> tuple[int, ...]:
        return (len(levels[runs[0]][0]) if runs else 1, frames.max() + 1, *(len(levels[k][0]) for k in axes))

    def cells(axes: list[int]) -> np.ndarray:
        return np.ravel_multi_index(
            (levels[runs[0]][1] if runs else 0 * frames, frames, *(levels[k][1] for k in axes)),
            shape_of(axes),
        )

    # The coordinates are the columns that tell the rows apart on the smallest grid. Scattered points leave it empty.
    candidates = [[_column(table, name) for name in request.grid]] if request.grid else subsets
    full = (
        axes
        for axes in candidates
        if levels.keys() >= set(axes) and math.prod(shape_of(axes)) <= 10 * len(frames)
    )
    separating = (
        axes
        for axes in sorted(full, key=lambda own: math.prod(shape_of(own)))
        if np.bincount(cells(axes)).max() == 1
    )
    if (axes := next(separating, None)) is None:
        raise DataError(
            f"No columns of {table.source} place each row of a time on a grid, once. Name the coordinates with "
            "grid=[...], drop repeated rows, and interpolate scattered points to a grid."
        )
    axes = axes if request.grid else sorted(axes, key=lambda k: table.names[k])
    # A counter of rows, or another column that only the time or the place decides, is no field.
    varying = [
        k
        for k in columns
        if k not in (*axes, *runs)
        and (
            table.names[k] in request.fields
            or not any(
                _decides(key, numbers[k]) for key in (frames, cells(axes) % math.prod(shape_of(axes)[2:]))
            )
        )
        and not np.all(np.diff(numbers[k]) == 1)
    ]
    fields = {table.names[k] or "u": k for k in varying}
    values = {}
    for name in chosen_fields(dict.fromkeys(fields, ()), dict.fromkeys(fields, 1), request):
        require_room(table.source, 8 * len(fields) * math.prod(shape_of(axes)))
        values[identifier(name)] = own = np.full(shape_of(axes), np.nan)
        own.flat[cells(axes)] = numbers[fields[name]]
    return values, {
        identifier(table.names[k]) or spare: levels[k][0] for k, spare in zip(axes, COORDINATES, strict=False)
    }


def _decides(keys: np.ndarray, values: np.ndarray) -> bool:
    some = np.zeros(keys.max() + 1)
    some[keys] = values
    return bool(np.array_equal(some[keys], values, equal_nan=True))
