"""Tables with one row for each observation."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from sdelang.data import times as clock
from sdelang.data.cells import Table
from sdelang.data.files import natural_order
from sdelang.data.identities import restarts, wraps
from sdelang.data.lost_frames import with_gaps
from sdelang.data.missing import blank_codes
from sdelang.data.options import ReadOptions
from sdelang.data.repeats import are_readings, written_again
from sdelang.data.roles import Columns
from sdelang.data.timestamps import in_steps, stamps_of, unrounded
from sdelang.data.tracks import gather
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, warn

_FOOTER = "(?i)(grand )?(totals?|sum|mean|average):?"


def states_of(table: Table, columns: Columns) -> tuple[np.ndarray, list[str] | None]:
    values = np.column_stack([table.numbers(k) for k in columns.state])
    for position, k in np.argwhere(np.isinf(values))[:1] if np.isinf(values).any() else ():
        table.refuse(columns.state[k], position, "is infinite. Leave the cell empty to treat it as missing")
    names = [table.names[k] for k in columns.state]
    if table.subheads and (not all(names) or len(set(names)) < len(names)):
        names = [" ".join(filter(None, table.headings(k))) for k in columns.state]
    if all(names) and len(set(names)) < len(names):
        raise DataError(
            f"{table.source} has several columns with one name, among {names}. Rename them, or choose with state=..."
        )
    return values, names if all(names) else None


def from_long(table: Table, columns: Columns, options: ReadOptions) -> tuple[Trajectories, list[str]]:
    """Return the paths of a table, and notes on what was done to its times."""
    values, names = states_of(table, columns)
    blank_codes(values, options, table.codes, lambda k: table.title(columns.state[k]))
    if (missing := np.count_nonzero(np.isnan(values))) == values.size:
        raise DataError(f"{table.source} has no observations: every row is missing its values.")
    stamps, unit, epoch, note = stamps_of(table, columns.time, options)
    rows, lengths = _order(table, columns, stamps, values)
    values, times = values[rows], clock.Clock(options.dt)
    firsts = (rows if isinstance(rows, np.ndarray) else np.arange(len(values)))[np.cumsum(lengths) - lengths]
    if stamps is not None and columns.time is not None:
        ordered = stamps[rows]
        if options.dt is not None:
            ordered, unit = in_steps(table, columns.time, ordered, lengths) * options.dt, ""
            epoch = _counted(epoch, stamps[rows], ordered, options.dt)
        elif unit != "days":
            ordered = unrounded(ordered, lengths)
        if table.frames is not None:
            values, lengths, ordered = with_gaps(values, lengths, ordered, table.numbers(table.frames)[rows])
        times = clock.from_stamps(ordered, lengths, unit, epoch, trusted=True)
    if columns.particle is None:
        gaps = bool(missing or table.frames is not None) and bool(np.isnan(values).any())
        data = Trajectories._unchecked(values, lengths, times, tuple(names) if names else None, gaps)
        if columns.path is not None:
            data._labels = np.array([_label(cell) for cell in table.column(columns.path).iloc[firsts]])
    else:
        runs = labels_of(table, columns.path)[firsts]
        paths, times = gather(np.split(values, np.cumsum(lengths)[:-1]), runs, times, lengths, table.source)
        data = Trajectories(paths, times=times, names=names)
    return data, [note] if note else []


def _counted(
    epoch: clock.Epoch | None, stamps: np.ndarray, counted: np.ndarray, dt: float
) -> clock.Epoch | None:
    """Return the epoch of dates that were counted in steps of dt."""
    if epoch is None or not np.ptp(counted):
        return None
    seconds = epoch.seconds * np.ptp(stamps) / np.ptp(counted)
    return clock.Epoch(
        float(epoch.zero + epoch.seconds * stamps.min() - seconds * counted.min()), float(seconds), dt
    )


def _label(cell: object) -> str:
    """Return a path's label as text, which is the same for 7 and 7.0."""
    return str(cell).strip().removesuffix(".0")


def refuse_totals(table: Table, k: int) -> None:
    """Refuse a last row whose label says that it sums up the others."""
    if re.fullmatch(_FOOTER, str(table.column(k).iloc[-1]).strip()):
        table.refuse(k, len(table.frame) - 1, "looks like a row of totals. Delete it")


def labels_of(table: Table, k: int | None) -> np.ndarray:
    """A number for each row's label in column k, in the labels' natural order, or -1 where it is empty."""
    if k is None:
        return np.zeros(len(table.frame), dtype=int)
    column = table.column(k)
    refuse_totals(table, k)
    if column.dtype.kind in "fiu":
        return pd.factorize(column, sort=True)[0]
    codes, labels = pd.factorize(table.texts(k))
    # Spellings that look alike on a screen are one label.
    merged, labels = pd.factorize(
        labels.map(lambda text: " ".join(unicodedata.normalize("NFC", text).split()))
    )
    codes = np.append(merged, -1)[codes]
    seen: dict[str, str] = {}
    alike = (
        seen.setdefault(unicodedata.normalize("NFKC", own).casefold().rstrip(". 。"), own) for own in labels
    )
    if pair := next(((first, own) for first, own in zip(alike, labels, strict=True) if first != own), None):
        warn(
            f"In {table.title(k)} of {table.source}, {pair[0]!r} and {pair[1]!r} differ only in letter case, width or "
            "a final stop. They were read as two labels. If they are one, spell them alike."
        )
    ranks = np.argsort(sorted(range(len(labels)), key=lambda n: natural_order(labels[n].casefold())))
    return np.append(ranks, -1)[codes]


def _ends_if_sorted(table: Table, k: int | None, stamps: np.ndarray) -> np.ndarray | None:
    """The usual case, which is worth sparing the sorting."""
    if k is not None and table.column(k).dtype.kind not in "fiu":
        return None
    labels = np.zeros(0) if k is None else table.numbers(k)
    ends, rising = np.flatnonzero(labels[1:] != labels[:-1]), stamps[1:] > stamps[:-1]
    rising[ends] = labels[ends + 1] > labels[ends]
    return np.append(ends + 1, len(stamps)) if rising.all() and np.isfinite(stamps).all() else None


def _order(
    table: Table, columns: Columns, stamps: np.ndarray | None, values: np.ndarray
) -> tuple[Any, np.ndarray]:
    """The rows to keep, path by path and in order of time, and the length of each path."""
    if (
        columns.particle is None
        and stamps is not None
        and (ends := _ends_if_sorted(table, columns.path, stamps)) is not None
    ):
        return slice(None), np.diff(ends, prepend=0)
    runs, members = labels_of(table, columns.path), labels_of(table, columns.particle)
    labels = runs * (members.max() + 1) + members
    placed = np.ones(len(values), dtype=bool)
    for k, absent in (
        (columns.path, runs < 0),
        (columns.particle, members < 0),
        (columns.time, stamps is not None and ~np.isfinite(stamps)),
    ):
        if k is not None:
            if len(faults := np.flatnonzero(absent & ~np.isnan(values).all(axis=1))):
                position = faults[0]
                raise DataError(
                    f"{table.place(position)}: {table.title(k)} is empty. Fill it in, or delete the {table.unit}."
                )
            placed &= ~absent
    rows = np.flatnonzero(placed)
    if not len(rows):
        raise DataError(f"{table.source} has no observations: every row is missing its time.")
    rows = rows if np.all(np.diff(labels) >= 0) else rows[np.argsort(labels[rows], kind="stable")]
    if stamps is not None and np.any((np.diff(stamps[rows]) < 0) & (np.diff(labels[rows]) == 0)):
        if columns.particle is None and (begins := restarts(stamps[rows], labels[rows])) is not None:
            labels[rows] = np.cumsum(begins)
        elif columns.time is not None and table.is_numeric(columns.time):
            for row in rows[wraps(stamps[rows], labels[rows])][:1]:
                warn(
                    f"{table.place(row)}: {table.title(columns.time)} falls below its first value, and the rows were "
                    "sorted by it. If it wraps around, as a day of the year does, give a time that keeps counting."
                )
        rows = rows[np.lexsort((stamps[rows], labels[rows]))]
    if stamps is not None and columns.time is not None:
        repeats = np.flatnonzero((np.diff(stamps[rows]) == 0) & (np.diff(labels[rows]) == 0))
        if written_again(rows, repeats):
            warn(
                f"{len(repeats):,} times are repeated further down in {table.source}, the first that of {table.unit} "
                f"{table.frame.index[rows[repeats[0]]]}. The later rows were kept. If they belong to another path, "
                "give them a label of their own."
            )
            rows = np.delete(rows, repeats)
        elif len(repeats) and (columns.particle is not None or not are_readings(values[rows], repeats)):
            table.refuse(
                columns.time,
                rows[repeats[0] + 1],
                f"is a repeated time: {table.unit} {table.frame.index[rows[repeats[0]]]} has it too. Keep one row for "
                "each time, or name the column that tells runs apart with path=... If the times were rounded too "
                "far, give dt=... as the step",
            )
    return rows, np.diff(np.flatnonzero(np.diff(labels[rows], prepend=-1)), append=len(rows))
