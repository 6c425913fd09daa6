"""Tables with a path in each row or in each column."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sdelang.data import times as clock
from sdelang.data.cells import Table, looks_like_value
from sdelang.data.clocks import is_time
from sdelang.data.dates import holds_dates
from sdelang.data.long import refuse_totals
from sdelang.data.missing import blank_codes
from sdelang.data.options import ReadOptions, asking
from sdelang.data.timestamps import Stamps, stamps_of, unrounded
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError

_NUMBERED = re.compile(r"(.*?)[\s_.#-]*(\d+)")
# As in gdp_1952, X1960 or 1960 [YR1960].
_WITH_A_YEAR = re.compile(r"(\D*)((?:1[6-9]|2[0-3])\d\d)(?: \[YR\d{4}\])?")
RUN_WORDS = re.compile(
    r"(?i)path|run|track|traj(ectory)?|cell|rep(licate)?|trial|sample|particle|reali[sz]ation|sim(ulation)?"
)
# More columns than this are seldom the states of one system.
_MOST_STATES = 12


def roughness(values: np.ndarray, axis: int) -> float:
    """The usual change from one entry to the next. It is least along time."""
    steps = abs(np.diff(values[tuple(slice(400) for _ in values.shape)], axis=axis))
    return float(np.median(steps[np.isfinite(steps)])) if np.isfinite(steps).any() else np.inf


def layout_of(table: Table, states: list[int], timed: bool, options: ReadOptions) -> str:
    """For a table without a column of paths."""
    if options.layout or options.state is not None:
        return options.layout or "long"
    found = [_NUMBERED.fullmatch(table.names[k]) for k in states]
    if len(states) > 1 and all(match and RUN_WORDS.fullmatch(match[1]) for match in found):
        return "columns"
    # An SPDE's modes, as `to_frame` names them.
    modes = (
        all(re.fullmatch(r".+_\d+", table.names[k]) for k in states) and len({m and m[1] for m in found}) == 1
    )
    if len(states) <= _MOST_STATES or (modes and table.names[states[0]].endswith("_0")):
        return "long"
    values = np.column_stack([table.numbers(k) for k in states[:400]])
    if not timed and 3 * roughness(values, 1) < roughness(values, 0):
        return "rows"
    varied = len({re.sub(r"\d+", "", table.names[k]) for k in states}) > 3
    likeliest: dict[str, Any] = {"state": [table.key(states[0])]} if varied else {"layout": "columns"}
    raise asking(
        f"{table.source} has {len(states):,} columns of numbers. Say what they are: "
        'layout="columns" for a path in each, '
        f'layout="rows" for a path in each row, or layout="long" for {len(states):,} states. '
        "Or choose some with state=[...].",
        **likeliest,
    )


def _trimmed(path: np.ndarray) -> np.ndarray:
    """Without the padding after its end."""
    return path[: len(path) - int(np.argmax(~np.isnan(path[::-1]).all(axis=1)))]


def _assembled(
    timed: Sequence[tuple[np.ndarray, np.ndarray | None]],
    times: clock.Clock,
    names: list[str] | None,
    labels: np.ndarray | None = None,
) -> Trajectories:
    """Return those of the paths that hold any value. `times` gives the unit, and the step of paths without stamps."""
    labels = None if labels is None else labels[[not np.isnan(path).all() for path, _ in timed]]
    timed = [(_trimmed(path), times) for path, times in timed if not np.isnan(path).all()]
    paths, stamps = (
        [path for path, _ in timed],
        [times[: len(path)] for path, times in timed if times is not None],
    )
    if stamps:
        times = times.with_stamps(np.concatenate(stamps), np.array([len(path) for path in paths]))
    return Trajectories(paths, times=times, names=names)._changed(_labels=labels)


def from_columns(data: Trajectories) -> Trajectories:
    """Each column of one long path as a path. Names like x_1, y_1, x_2, y_2 make paths of several states."""
    found = [_NUMBERED.fullmatch(name) for name in data.names or [""]]
    stems, runs = (list(dict.fromkeys(match[part] for match in found if match)) for part in (1, 2))
    places = {match.groups(): k for k, match in enumerate(found) if match}
    groups, names = [[k] for k in range(data.dim)], None
    if len(places) == data.dim == len(stems) * len(runs) and all(stems):
        groups = [[places[stem, run] for stem in stems] for run in runs]
        names = None if RUN_WORDS.fullmatch(stems[0]) else stems
    times, parts = data._clock, [data[k] for k in range(len(data))] if len(data) > 1 else [data]
    paths = [(own._rows[:, group], own._clock.stamps) for own in parts for group in groups]
    return _assembled(paths, times, names)


def _header_times(table: Table) -> tuple[list[int], Table]:
    """Return the columns that are named by numbers or dates, and those names as a table of one column."""
    names = {k: name for k, name in enumerate(table.names) if looks_like_value(name)}
    years = {k: match for k, name in enumerate(table.names) if (match := _WITH_A_YEAR.fullmatch(name))}
    stems = {match[1].strip("_ ") for match in years.values()}
    if len(years) > len(names) and len(stems) == 1 and not RUN_WORDS.fullmatch(stems.pop()):
        names = {k: match[2] for k, match in years.items()}
    columns, header = list(names), pd.DataFrame({"": list(names.values())})
    return columns, Table(header, f"the header of {table.source}", "cell")


def has_calendar_header(table: Table) -> bool:
    """Return whether most columns are named by dates or successive years, as in the tables of statistical agencies."""
    columns, header = _header_times(table)
    if len(columns) < max(len(table.names) / 2, 4) or any(map(is_time, table.names)):
        return False
    if holds_dates(header, 0):
        return True
    years = replace(header, lenient=True).numbers(0)
    return bool(np.all((years > 1600) & (years < 2400) & (years % 1 == 0)) and np.all(np.diff(years) > 0))


def _columns_of_values(table: Table, options: ReadOptions) -> list[int]:
    """Return all the columns but a first one of labels."""
    columns = [k for k in range(len(table.names)) if table.is_numeric(k) or k > 1]
    if columns[0] > 0:
        return columns
    labels = table.numbers(0)[~np.isnan(table.numbers(0))]
    counted = len(labels) > 2 and np.all(np.diff(labels[1:]) == 1) and not np.any(labels % 1)
    named = re.search(r"(?i)^id$|_id$", table.names[0]) or RUN_WORDS.fullmatch(table.names[0])
    return columns[1:] if counted or options.path is not None or named else columns


def from_rows(table: Table, options: ReadOptions) -> Trajectories:
    """Return a path for each row. Columns may hold labels, and the header or the first row may hold the times."""
    columns, header = _header_times(table)
    if not (timed := 2 * len(columns) > len(table.names)):
        columns = _columns_of_values(table, options)
    if columns[0] > 0:
        refuse_totals(table, 0)
    values = np.column_stack([table.numbers(k) for k in columns])
    for row, k in np.argwhere(np.isinf(values))[:1]:
        table.refuse(columns[k], row, "is infinite. Leave the cell empty to treat it as missing")
    stamps, steps, rows = Stamps(None), np.diff(values[0]), slice(None)
    if timed:
        stamps = stamps_of(header, 0, replace(options, dt=None))
    elif len(steps) > 2 and steps.min() > 0 and np.ptp(steps) < 0.45 * steps.mean():
        stamps, rows = Stamps(values[0]), slice(1, None)
    if stamps.values is None and options.dt is None:
        raise asking(
            f"{table.source} has a path in each row, and no times. Give the time between columns with dt=...",
            dt=1,
        )
    values = np.ascontiguousarray(values[rows])
    blank_codes(values[..., None], options, table.codes, lambda _: "the table")
    if np.isnan(values).all():
        raise DataError(f"{table.source} has no observations.")
    times, own = clock.Clock(options.dt), None
    if stamps.values is not None and options.dt is None:
        order = np.argsort(stamps.values, kind="stable")
        values, own = values[:, order], unrounded(stamps.values[order], np.array([len(order)]))
        times = clock.from_stamps(own, np.array([len(own)]), stamps.unit, stamps.epoch)
    others = sorted(set(table.filled).difference(columns))
    labels = next((table.texts(k)[rows].to_numpy(str) for k in others if table.column(k).is_unique), None)
    data = _assembled([(path, own) for path in values[:, :, None]], times, None, labels)
    notes = ["with a path in each row", *["times from the header"] * (timed and own is not None)]
    notes += [f"left out {', '.join(map(table.title, others[:5]))}"] * bool(others)
    data._origin = f"From {table.source}, {'; '.join(notes)}."
    return data
