"""Reading one file a block at a time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdelang.data import times as clock
from sdelang.data.arrays import axis_order, paths_first
from sdelang.data.cells import Table
from sdelang.data.clocks import FRAMES
from sdelang.data.dates import holds_dates
from sdelang.data.files import reading
from sdelang.data.formats.catalogue import interpreted, kind_of
from sdelang.data.formats.frames import from_frame
from sdelang.data.formats.numpy_files import mapped_array
from sdelang.data.formats.text import text_blocks
from sdelang.data.labels import plain
from sdelang.data.long import states_of
from sdelang.data.missing import blank_codes, without_words
from sdelang.data.options import ReadOptions
from sdelang.data.read import read_one
from sdelang.data.roles import Columns, assign
from sdelang.data.stacking import as_floats
from sdelang.data.timestamps import stamps_of, unrounded, whole_steps
from sdelang.data.wide import layout_of
from sdelang.errors import DataError

# A smaller file is read whole, and so may have any form that `read` takes.
_SMALL, _BLOCK_VALUES, _TEXT_ROWS = 16 << 20, 1 << 21, 1 << 17
_STRETCH = 64 << 20
_WHOLE = "Split it into files under 16 MB, which may have any form, or use sl.read."


class Block(NamedTuple):
    """Successive points, or frames of particles."""

    values: np.ndarray
    times: np.ndarray
    begins: np.ndarray  # whether each starts a path
    names: tuple[str, ...] | None
    unit: str = ""
    epoch: clock.Epoch | None = None


def blocks(file: Path, options: ReadOptions) -> Iterator[Block]:
    with reading(file):
        kind = kind_of(file)
        if file.stat().st_size <= _SMALL or kind not in ("text", "parquet", "npy"):
            yield _whole(file, options)
        elif kind == "npy" and mapped_array(file).ndim > 2:
            yield from _from_axes(file, options)
        else:
            yield from _from_tables({"text": _text, "parquet": _parquet, "npy": _npy}[kind](file), options)


def _whole(file: Path, options: ReadOptions) -> Block:
    data = read_one(file, options)
    data = data._whole if options.beside and data._whole else data
    begins = np.zeros(len(data._rows), dtype=bool)
    begins[data._starts] = True
    return Block(data._rows, data._row_times(), begins, data.names, data._clock.unit, data._clock.epoch)


def _text(file: Path) -> Iterator[Table]:
    return text_blocks(file, _TEXT_ROWS)


def _numbered(frame: pd.DataFrame, file: Path, first: int) -> Table:
    table = from_frame(frame, str(file))
    table.frame.index += first
    return table


def _parquet(file: Path) -> Iterator[Table]:
    import pyarrow.parquet

    # Without a buffer size, a whole group of rows would be held at once.
    with pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False) as opened:
        first = 0
        for batch in opened.iter_batches(
            _BLOCK_VALUES // max(opened.metadata.num_columns, 1) + 1, use_threads=False
        ):
            yield _numbered(batch.to_pandas(), file, first)
            first += len(batch)


def _npy(file: Path) -> Iterator[Table]:
    shape = mapped_array(file).shape
    for first in range(0, shape[0], rows := _BLOCK_VALUES // int(np.prod(shape[1:])) + 1):
        yield _numbered(
            pd.DataFrame(_copied(lambda: mapped_array(file), np.s_[first : first + rows])), file, first
        )


def _copied(mapped: Callable[[], np.ndarray], index: Any) -> np.ndarray:
    """Pages that were read count as memory in use. So the file is mapped anew for each stretch of it."""
    view = mapped()[index]
    axis = int(np.argmax(np.multiply(view.strides, np.greater(view.shape, 1))))
    copy, some = np.empty(view.shape, view.dtype), _STRETCH // max(view.strides[axis], 1) + 1
    for first in range(0, view.shape[axis], some):
        piece = (*[slice(None)] * axis, slice(first, first + some))
        copy[piece] = mapped()[index][piece]
    return copy


def _from_axes(file: Path, options: ReadOptions) -> Iterator[Block]:
    order = axis_order(mapped_array(file), str(file), options)
    if options.dt is None:
        raise DataError(f"{file} holds no times. Give the time between points with dt=...")

    def mapped() -> np.ndarray:
        return paths_first(mapped_array(file), order)

    paths, length, *shape = mapped().shape
    rows = _BLOCK_VALUES // int(np.prod(shape)) + 1
    states = slice(None) if options.state is None else np.ravel(options.state)
    for path, first in itertools.product(range(0, paths, some := rows // length + 1), range(0, length, rows)):
        values = as_floats(_copied(mapped, np.s_[path : path + some, first : first + rows])[..., states])
        counted = np.tile(first + np.arange(values.shape[1]), len(values))
        if np.isinf(values).any():
            raise DataError(
                f"{file} holds an infinite value in path {path} or soon after. Use NaN for what is missing."
            )
        blank_codes(values := np.ascontiguousarray(values), options, (), lambda k: f"column {k}")
        yield Block(values.reshape(-1, *values.shape[2:]), counted * options.dt, counted == 0, None)


def _from_tables(tables: Iterator[Table], options: ReadOptions) -> Iterator[Block]:
    """The first block settles the columns and the step for all."""
    tables = (without_words(table, options) for table in tables)
    table = next(tables)
    columns = assign(table, options)
    if not options.beside:
        columns = replace(columns, state=[k for k in columns.state if k not in columns.beside])
    wide = (
        columns.path is None and layout_of(table, columns.state, columns.time is not None, options) != "long"
    )
    dated = columns.time is not None and holds_dates(table, columns.time)
    for present, what in (
        (wide, "a wide layout"),
        (columns.particle is not None, "particles"),
        (dated, "dates"),
        (interpreted(table, options)[0] is not table, "a program's own layout"),
    ):
        if present:
            raise DataError(
                f"{table.source} is a large table with {what}, which cannot be read in pieces. {_WHOLE}"
            )
    walker = _Walker(columns, options)
    yield from map(walker.block, itertools.chain([table], tables))


class _Walker:
    """Follows paths and their times from block to block."""

    def __init__(self, columns: Columns, options: ReadOptions) -> None:
        self._columns, self._options = columns, options
        self._seen: set[object] = set()
        self._label: object = object()
        self._stamp = self._steps = 0.0
        self._grid: tuple[float, float] | None = (
            None  # the step between stamps, and the time that it stands for
        )
        self._settled, self._codes = False, list[float]()

    def block(self, table: Table) -> Block:
        values, names = states_of(table, self._columns)
        self._codes += blank_codes(
            values, self._options, self._codes, lambda k: table.title(self._columns.state[k])
        )
        stamps, unit, epoch, _ = stamps_of(table, self._columns.time, self._options)
        begins = self._begins(table)
        if stamps is None:
            self._grid = (1.0, self._options.dt or 1.0)
            gaps = np.ones(len(values))
            stamps = np.zeros(len(values))
        else:
            gaps = np.diff(stamps, prepend=self._stamp)
            for position in np.flatnonzero(~((gaps > 0) | begins) | ~np.isfinite(stamps))[:1]:
                table.refuse(
                    self._columns.time or 0,
                    position,
                    "is not later than the time before it. A large file must be sorted by path and time. "
                    f"{_WHOLE[:-1]}",
                )
            self._stamp = stamps[-1]
            if not self._settled:
                self._settle(table, stamps, np.diff([*np.flatnonzero(begins), len(begins)]))
        times = stamps if self._grid is None else self._on_grid(stamps, gaps, begins, *self._grid)
        unit = unit if self._options.dt is None else ""
        return Block(values, times, begins, tuple(names) if names else None, unit, epoch)

    def _begins(self, table: Table) -> np.ndarray:
        k = self._columns.path
        labels = np.zeros(len(table.frame), np.int8) if k is None else table.column(k).to_numpy()
        for position in np.flatnonzero(pd.isna(labels))[:1]:
            table.refuse(k or 0, position, "is empty. Fill it in")
        begins = np.append(labels[0] != self._label, labels[1:] != labels[:-1])
        new = labels[begins].tolist()
        if len(set(new)) < len(new) or not self._seen.isdisjoint(new):
            again = np.flatnonzero(begins)[
                pd.Series(new).duplicated().to_numpy() | pd.Series(new).isin(self._seen).to_numpy()
            ]
            table.refuse(
                k or 0,
                again[0],
                f"resumes an earlier path. A large file must be sorted by path and time. {_WHOLE[:-1]}",
            )
        self._seen.update(new)
        self._label = labels[-1]
        return begins

    def _settle(self, table: Table, stamps: np.ndarray, lengths: np.ndarray) -> None:
        self._settled, step, even = True, self._options.dt, unrounded(stamps, lengths)
        gaps = clock.steps_within(even, lengths)
        if len(gaps) and (step or not np.array_equal(even, stamps)):
            usual = (
                1.0
                if step and plain(table.names[self._columns.time or 0]) in FRAMES
                else whole_steps(gaps)[0]
            )
            if np.any(abs(gaps / usual - (gaps / usual).round()) > 0.34):
                raise DataError(
                    f"The times of {table.source} are uneven, so no single dt describes them. Leave dt out."
                )
            self._grid = usual, step or usual

    def _on_grid(
        self, stamps: np.ndarray, gaps: np.ndarray, begins: np.ndarray, usual: float, step: float
    ) -> np.ndarray:
        counts = np.where(begins, 0, np.maximum((gaps / usual).round(), 1)).cumsum()
        firsts = np.flatnonzero(begins)
        shifts = np.append(self._steps, (stamps[firsts] / usual).round() - counts[firsts])
        counts += shifts[np.cumsum(begins)]
        self._steps = counts[-1]
        return counts * step
