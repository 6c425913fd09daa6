"""From a file or a DataFrame to trajectories."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sdelang.data import times as clock
from sdelang.data.cells import Table
from sdelang.data.dates import elapsed, holds_dates
from sdelang.data.roles import FRAMES, Columns, assign, plain
from sdelang.data.text import read_text
from sdelang.data.tracks import gather
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError

_FOOTER = "(?i)(grand )?(totals?|sum|mean|average):?"


def read(
    source: Any,
    time: Any = None,
    state: Any = None,
    path: Any = None,
    particle: Any = None,
    dt: float | None = None,
    *,
    dayfirst: bool | None = None,
) -> Trajectories:
    """Trajectories from a CSV file or a DataFrame with one row for each observation.

    time, state, path: columns, by name or position. By default the time is the column of dates or
        one named like t or time, the path is one named like path or track_id, and the states are
        the other columns of numbers. Print the result to see what was understood.
    particle: the column that tells apart the particles of one run, for a ParticleSystem.
    dt: the time between successive observations, in the unit that the fit should use. Dates then
        only order the rows, so dt=1/252 counts trading days in years. Without it, dates become
        days, or seconds if they are less than a day apart.
    dayfirst: whether 1/2/2024 is in February. Needed only if the dates themselves do not say.
    """
    step = None if dt is None else clock.positive_step(dt)
    table = _table(source)
    columns = assign(table, time, state, path, particle, step is not None)
    values = np.column_stack([table.numbers(k) for k in columns.state])
    for position, k in np.argwhere(np.isinf(values))[:1]:
        table.refuse(columns.state[k], position, "is infinite. Leave the cell empty to treat it as missing")
    stamps, unit = _stamps(table, columns, step, dayfirst)
    rows, lengths = _order(table, columns, stamps, values)
    names = [table.names[k] for k in columns.state]
    if any(names) and len(set(names)) < len(names):
        raise DataError(
            f"{table.source} has several columns with one name, among {names}. Rename them, or choose with state=..."
        )
    if stamps is None:
        times = clock.Clock(step)
    else:
        ordered = stamps[rows] if step is None else _in_steps(table, columns, stamps[rows], lengths) * step
        times = clock.from_stamps(ordered, lengths, unit if step is None else "")
    paths = np.split(values[rows], np.cumsum(lengths)[:-1])
    if columns.particle is not None:
        runs = _labels(table, columns.path)[rows[np.cumsum(lengths) - 1]]
        paths, times = gather(paths, runs, times, lengths, table.source)
    return Trajectories(paths, times=times, names=names if all(names) else None)


def _table(source: Any) -> Table:
    if isinstance(source, pd.DataFrame | pd.Series):
        return _from_frame(source.to_frame() if isinstance(source, pd.Series) else source)
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"read takes a file name or a DataFrame, not {type(source).__name__}. For an array, use sl.Trajectories."
        )
    try:
        return read_text(Path(source).expanduser())
    except OSError as error:
        raise DataError(f"Cannot read {source}: {error.strerror}.") from error


def _from_frame(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise DataError("The DataFrame has no rows or no columns.")
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    frame = frame.set_axis(["" if numbered else str(name).strip() for name in frame.columns], axis=1)
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if (name is None and index.dtype.kind in "iu") or str(name) in frame.columns:
            continue
        if name is not None or index.dtype.kind in "fmM" or isinstance(index, pd.PeriodIndex):
            frame = frame.assign(
                **{"time" if name is None and "time" not in frame.columns else str(name or "index"): index}
            )
    return Table(frame.reset_index(drop=True), "the DataFrame", "row")


def _stamps(
    table: Table, columns: Columns, step: float | None, dayfirst: bool | None
) -> tuple[np.ndarray | None, str]:
    k = columns.time
    if k is None:
        if step is None:
            raise DataError(
                f"No column of {table.source} is recognised as the time. Name it with time=..., "
                "or give the time between rows with dt=..."
            )
        return None, ""
    if holds_dates(table, k):
        return elapsed(table, k, dayfirst)
    return table.numbers(k), "frames" if plain(table.names[k]) in FRAMES else ""


def _labels(table: Table, k: int | None) -> np.ndarray:
    """A number for each row's label in column k, or -1 where it is empty."""
    if k is None:
        return np.zeros(len(table.frame), dtype=int)
    column = table.column(k)
    if re.fullmatch(_FOOTER, str(column.iloc[-1]).strip()):
        table.refuse(k, len(column) - 1, "looks like a row of totals. Delete it")
    return pd.factorize(column if column.dtype.kind in "fiu" else table.texts(k), sort=True)[0]


def _order(
    table: Table, columns: Columns, stamps: np.ndarray | None, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, path by path and in order of time, and the length of each path."""
    runs, members = _labels(table, columns.path), _labels(table, columns.particle)
    labels = runs * (members.max() + 1) + members
    placed = np.ones(len(values), dtype=bool)
    for k, absent in (
        (columns.path, runs < 0),
        (columns.particle, members < 0),
        (columns.time, stamps is not None and ~np.isfinite(stamps)),
    ):
        if k is not None:
            for position in np.flatnonzero(absent & ~np.isnan(values).all(axis=1))[:1]:
                raise DataError(
                    f"{table.place(position)}: {table.title(k)} is empty. Fill it in, or delete the {table.unit}."
                )
            placed &= ~absent
    rows = np.flatnonzero(placed)
    if not len(rows) or np.isnan(values).all():
        raise DataError(f"{table.source} has no observations: every row is missing its time or its values.")
    rows = rows[np.lexsort((rows if stamps is None else stamps[rows], labels[rows]))]
    if stamps is not None and columns.time is not None:
        for n in np.flatnonzero((np.diff(stamps[rows]) == 0) & (np.diff(labels[rows]) == 0))[:1]:
            table.refuse(
                columns.time,
                rows[n + 1],
                f"is a repeated time: {table.unit} {table.frame.index[rows[n]]} has it too. Keep one row for "
                "each time, or name the column that tells runs apart with path=...",
            )
    return rows, np.unique(labels[rows], return_counts=True)[1]


def _in_steps(table: Table, columns: Columns, stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Times as multiples of the user's dt."""
    assert columns.time is not None
    # Calendars skip weekends and have unequal months, so each date that occurs is one step.
    if holds_dates(table, columns.time):
        return np.unique(stamps, return_inverse=True)[1].astype(float)
    gaps = clock.steps_within(stamps, lengths)
    if plain(table.names[columns.time]) in FRAMES or not len(gaps):
        return stamps
    counts = gaps / np.quantile(gaps, 0.25, method="lower")
    if np.any(abs(counts - np.maximum(counts.round(), 1)) > 0.34):
        raise DataError(
            f"The times in {table.title(columns.time)} of {table.source} are uneven, so no single dt "
            "describes them. Leave dt out to use them as they are."
        )
    unit = gaps.sum() / counts.round().sum()
    firsts = np.cumsum(lengths) - lengths
    taken = np.zeros(len(stamps))
    taken[np.delete(np.arange(len(stamps)), firsts)] = counts.round()
    taken = np.cumsum(taken)
    return taken + np.repeat((stamps[firsts] / unit).round() - taken[firsts], lengths)
