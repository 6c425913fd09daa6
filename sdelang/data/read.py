"""From files or DataFrames to trajectories."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.data import times as clock, wide
from sdelang.data.arrays import from_arrays
from sdelang.data.cells import Table
from sdelang.data.files import listed, within_memory
from sdelang.data.formats.catalogue import interpreted, open_snapshots, open_source
from sdelang.data.long import from_long
from sdelang.data.missing import without_words
from sdelang.data.options import ReadOptions, asking
from sdelang.data.roles import Columns, assign
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError


def read(
    source: Any,
    time: Any = None,
    state: Any = None,
    path: Any = None,
    particle: Any = None,
    dt: float | None = None,
    *,
    layout: str | None = None,
    dayfirst: bool | None = None,
    backwards: bool | None = None,
    sheet: str | int | None = None,
    missing: Any = None,
    confidence: float | None = None,
) -> Trajectories:
    """Read trajectories from the files of instruments, trackers, simulators and agencies, or from tables in memory.

    Parameters
    ----------
    source : str, path, DataFrame, xarray object or list of them
        A pattern such as "runs/*.csv" will do. Each source adds its own paths.
    time : column, optional
        By name or position. By default the column of dates, or one named like t or time. In an array of
        three or four axes, an axis.
    state : column or list of columns, optional
        By default the other columns of numbers, but for clocks and identifiers. It also chooses a body
        part of a pose tracker, or an array of a file that holds several.
    path : column or axis, optional
        What tells the paths apart. By default a column named like path or track_id.
    particle : column or axis, optional
        What tells apart the particles of one run, for a `ParticleSystem`.
    dt : float, optional
        The time between successive observations, in the unit that the fit should use. Dates then only
        order the rows, so dt=1/252 counts trading days in years. Without it, dates become days, or
        seconds if they are less than a day apart.
    layout : {"long", "rows", "columns"}, optional
        A row for each observation, a path in each row, or a path in each column.
    dayfirst : bool, optional
        Whether 1/2/2024 is in February. Needed only if the dates themselves do not say.
    backwards : bool, optional
        Whether the time column is an age, so that larger is earlier.
    sheet : str or int, optional
        The sheet of a workbook, or the table of a pandas HDF5 store. Needed only if there are several.
    missing : number, str or list of them, optional
        Codes for a missing value, such as -999. Usual codes that stand apart from the data are taken as
        missing anyway, with a warning, unless this is an empty list.
    confidence : float, optional
        Points that DeepLabCut, SLEAP or TrackMate scored below this are missing.

    Returns
    -------
    Trajectories
        Print them to see what was understood.

    Examples
    --------
    >>> import pandas as pd
    >>> sl.read(pd.DataFrame({"time": [0, 0.5, 1.0], "x": [1.0, 1.4, 0.9]}))
    Trajectories of x: 1 path of 3 points, step 0.5, no gaps
    From the DataFrame: time from column 'time'.
    """
    options = ReadOptions(
        time, state, path, particle, dt, layout, dayfirst, backwards, sheet, missing, confidence
    )
    sources = listed(source)
    titles = [str(item)[:200].split("\n")[0] for item in sources]
    with within_memory(titles[0]):
        if series := open_snapshots(sources):
            return _understood(series, series.source, options)
        parts = [read_one(item, options) for item in sources]
        return parts[0] if len(parts) == 1 else joined(parts, titles)


def read_one(source: Any, options: ReadOptions) -> Trajectories:
    return _understood(open_source(source, options), source, options)


def _understood(opened: Any, source: Any, options: ReadOptions) -> Trajectories:
    if isinstance(opened, dict):
        opened, options = from_arrays(opened, str(source), options)
    if isinstance(opened, Table):
        opened, options = _settled(*interpreted(*_settled(without_words(opened, options), options)))
    if options.confidence is not None:
        raise asking(
            f"{getattr(opened, 'source', source)} has no scores from a tracker, so confidence=... means nothing.",
            confidence=None,
        )
    if isinstance(opened, Trajectories):
        opened._origin = (
            f"From {source}, as (paths, times, {'particles, ' if opened.particles else ''}dim) = "
            f"{(len(opened), int(opened._lengths.max()), *opened._rows.shape[1:])}."
        )
        return opened
    return _from_table(opened, options)


def _settled(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions]:
    roles = dict(table.roles)
    if table.members and options.path is None and options.particle is None:
        roles["particle"] = table.members
    return (replace(table, roles={}) if table.roles else table), replace(options, **roles)


def _from_table(table: Table, options: ReadOptions) -> Trajectories:
    if options.layout is None and options.time is None and wide.has_calendar_header(table):
        options = replace(options, layout="rows")
    if options.layout != "rows":
        columns = assign(table, options)
        labelled = columns.path is not None or columns.particle is not None
        layout = (
            "long" if labelled else wide.layout_of(table, columns.state, columns.time is not None, options)
        )
    if options.layout == "rows" or layout == "rows":
        return wide.from_rows(table, options)
    data, notes = from_long(table, columns, options)
    table = replace(table, notes=(*table.notes, *notes))
    if len(data) > 1 and not labelled:
        table = table.noting("a new path wherever the time starts again")
    if data._labels is not None and columns.path is not None and not table.is_numeric(columns.path):
        first = ", ".join(map(repr, data._labels[:3].tolist())) + ", …" * (len(data) > 3)
        table = table.noting(f"the paths are numbered from 0 in the order {first}")
    if layout == "columns":
        data = wide.from_columns(data)
    else:
        data._sources = tuple(columns.state)
    data._origin = described(table, columns, options, layout)
    return _states_alone(data, columns) if columns.beside and layout == "long" else data


def _states_alone(whole: Trajectories, columns: Columns) -> Trajectories:
    """Return the data without the columns that are no states. Those stay at hand for a model that names them."""
    kept = [n for n, k in enumerate(columns.state) if k not in columns.beside]
    rows = np.ascontiguousarray(whole._rows[..., kept])
    return whole._changed(
        _rows=rows,
        _names=whole.names and tuple(whole.names[n] for n in kept),
        _sources=tuple(columns.state[n] for n in kept),
        _has_gaps=bool(np.isnan(rows).any()),
        _whole=whole,
    )


def described(table: Table, columns: Columns, options: ReadOptions, layout: str) -> str:
    def listing(chosen: Sequence[int]) -> str:
        shown = ", ".join(table.title(k).removeprefix("column ") for k in chosen[:5])
        shown = shown if table.names[chosen[0]] else f"column{'s' if len(chosen) > 1 else ''} {shown}"
        return f"{shown} and {len(chosen) - 5:,} more" if len(chosen) > 5 else shown

    roles = {"time": columns.time, "paths": columns.path, "particles": columns.particle}
    parts = [f"{role} from {table.title(k)}" for role, k in roles.items() if k is not None]
    if columns.time is None:
        parts.append("rows are dt apart")
    elif options.backwards:
        parts[0] += ", negated"
    used = {*roles.values(), *columns.state}
    unused = [k for k in table.filled if k not in used]
    if layout == "columns":
        parts.append("a path in each column")
    elif not table.names[columns.state[0]] and columns.state != list(range(len(columns.state))):
        parts.append(f"states from {listing([k for k in columns.state if k not in columns.beside])}")
    if layout == "long":
        parts += [f"{table.title(k)} holds {what}, and is no state" for k, what in columns.beside.items()]
    parts += [*table.notes, *([f"left out {listing(unused)}"] if unused else [])]
    return f"From {table.source}{f' ({table.program})' if table.program else ''}: {'; '.join(parts)}."


def column_order(first: Any, other: Any, sources: Sequence[str]) -> list[int]:
    """Where the states of one source are in another. Each has `names`, `dim` and `particles`."""
    names = [[name.casefold() for name in part.names or map(str, range(part.dim))] for part in (first, other)]
    if sorted(names[0]) != sorted(names[1]) or (first.particles is None) != (other.particles is None):
        held = [
            ", ".join(part.names) if part.names else f"{part.dim} unnamed state(s)" for part in (first, other)
        ]
        raise DataError(
            f"{sources[0]} has {held[0]}, but {sources[1]} has {held[1]}. Choose the same with state=[...]."
        )
    return list(range(first.dim)) if names[0] == names[1] else [names[1].index(name) for name in names[0]]


def joined(parts: Sequence[Trajectories], sources: Sequence[str]) -> Trajectories:
    """Return the paths of all these parts. Their dates go on one clock."""
    if epoch := clock.shared_epoch([part._clock.epoch for part in parts]):
        parts = [part._changed(_clock=part._clock.since(epoch)) for part in parts]
    first, paths = parts[0], []
    for part, source in zip(parts, sources, strict=True):
        if (unit := part._clock.unit) and first._clock.unit and unit != first._clock.unit:
            raise DataError(
                f"The times of {sources[0]} are in {first._clock.unit}, and those of {source} in {unit}. Convert one."
            )
        paths += np.split(part._rows[..., column_order(first, part, [sources[0], source])], part._ends[:-1])
    times = first._clock
    if any(part._clock.stamps is not None for part in parts):
        stamps = np.concatenate([part._row_times() for part in parts])
        times = replace(times, epoch=epoch).with_stamps(
            stamps, np.concatenate([part._lengths for part in parts])
        )
    data = Trajectories(paths, times=times, names=first.names)
    if all(part._labels is not None for part in parts):
        data._labels = np.concatenate([part._labels for part in parts])
    if len(wholes := [part._whole for part in parts if part._whole]) == len(parts):
        data._whole = joined(wholes, sources)
    data._origin = f"{first._origin} Likewise {len(parts) - 1:,} more."
    return data
