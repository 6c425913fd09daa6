"""Data that stay in their files, and are read a chunk at a time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdelang.data.blocks import Block, blocks
from sdelang.data.files import listed
from sdelang.data.labels import asks_for_more
from sdelang.data.options import ReadOptions
from sdelang.data.read import column_order
from sdelang.data.times import Clock, Epoch, shared_epoch
from sdelang.data.trajectories import OnDisk, Trajectories
from sdelang.errors import DataError
from sdelang.terminal import for_printing


class Survey(NamedTuple):
    """What one reading of a file shows."""

    file: Path
    stamp: tuple[int, int]  # its size and the time of its last change
    names: tuple[str, ...] | None
    dim: int
    particles: int | None
    unit: str
    epoch: Epoch | None
    frames: int
    paths: int
    steps: tuple[float, float, float, float]  # the least, the greatest, their sum, and the largest time


def _stamp(file: Path) -> tuple[int, int]:
    return (facts := file.stat()).st_size, facts.st_mtime_ns


def survey(file: Path, options: ReadOptions) -> Survey:
    frames = paths = 0
    least, most, total, largest, last = math.inf, 0.0, 0.0, 0.0, 0.0
    for block in blocks(file, options):
        steps = np.diff(block.times, prepend=last)[~block.begins]
        least, most, total = steps.min(initial=least), steps.max(initial=most), total + steps.sum()
        largest, last = abs(block.times).max(initial=largest), block.times[-1]
        frames, paths = frames + len(block.times), paths + int(np.count_nonzero(block.begins))
    if not frames:
        raise DataError(f"{file} has no rows.")
    particles = block.values.shape[1] if block.values.ndim == 3 else None
    return Survey(
        file,
        _stamp(file),
        block.names,
        block.values.shape[-1],
        particles,
        block.unit,
        block.epoch,
        frames,
        paths,
        (least, most, total, largest),
    )


@dataclass(frozen=True)
class Surveyed:
    """The files as one data set, with the shape and the step that `read` would give them."""

    options: ReadOptions
    files: tuple[Survey, ...]
    particles: int | None
    step: float | None
    epoch: Epoch | None

    @classmethod
    def of(cls, options: ReadOptions, files: Sequence[Survey]) -> "Surveyed":
        for own in files:
            column_order(files[0], own, [str(files[0].file), str(own.file)])
        if len(units := {own.unit: own.file for own in files if own.unit}) > 1:
            raise DataError(
                f"The files' times have different units: {', '.join(f'{u} in {f}' for u, f in units.items())}."
            )
        least, most, total, largest = np.array([own.steps for own in files]).T
        count = sum(own.frames - own.paths for own in files)
        even = count and most.max() - least.min() <= 1e-9 * least.min() + 4 * np.spacing(largest.max())
        return cls(
            options,
            tuple(files),
            max(own.particles or 0 for own in files) or None,
            float(total.sum() / count) if even else None,
            shared_epoch([own.epoch for own in files]),
        )

    def as_data(self, values: np.ndarray, times: np.ndarray, lengths: np.ndarray, place: str) -> Trajectories:
        clock, has_gaps = Clock(self.step, stamps=times, epoch=self.epoch), bool(np.isnan(values).any())
        data = Trajectories._unchecked(values, lengths, clock, self.files[0].names, has_gaps)
        data._place = place
        return data

    def chunks(self, number: int, halo: int) -> Iterator[tuple[Trajectories, int, int]]:
        """Each chunk of a file with `halo` more frames, its first frame's number in the file, and how many
        are its own.
        """
        own = self.files[number]
        if not own.file.exists() or _stamp(own.file) != own.stamp:
            raise DataError(f"{own.file} changed while it was being fitted. Fit again once it is complete.")
        order, held, first = column_order(self.files[0], own, ["", ""]), None, 0
        for block in _with_end(blocks(own.file, self.options), halo):
            parts = (
                block.values if order == sorted(order) else block.values[..., order],
                np.asarray(Clock(None, stamps=block.times, epoch=block.epoch).since(self.epoch).stamps),
                block.begins,
            )
            values, times, begins = (
                parts if held is None else map(np.concatenate, zip(held, parts, strict=True))
            )
            if (count := len(times) - halo) > 0:
                lengths = np.diff([0, *np.flatnonzero(begins[1:]) + 1, len(begins)])
                missing = (self.particles or 0) - (own.particles or 0)
                padded = (
                    np.pad(values, ((0, 0), (0, missing), (0, 0)), constant_values=np.nan)
                    if missing
                    else values
                )
                yield self.as_data(np.ascontiguousarray(padded), times, lengths, str(own.file)), first, count
            held = [part[max(count, 0) :].copy() for part in (values, times, begins)]
            first = first + max(count, 0)


def _with_end(found: Iterator[Block], halo: int) -> Iterator[Block]:
    """The last block gets `halo` points more, each a path of its own, so that all real ones belong to some chunk."""
    last = next(found)
    for block in found:
        yield last
        last = block
    values, times = (np.concatenate([part, part[-1:].repeat(halo, axis=0)]) for part in last[:2])
    yield last._replace(values=values, times=times, begins=np.append(last.begins, np.ones(halo, dtype=bool)))


class Scan(OnDisk):
    """Files that `fit` and `learn` read in chunks. Made by `scan`.

    Attributes
    ----------
    names : tuple of str or None
        Of the columns.
    dim : int
        The number of columns.
    particles : int or None
        How many the first file has, if these are particles.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> data[:5].to_parquet("runs.parquet")
    >>> sl.scan("runs.parquet").names
    ('x',)
    """

    def __init__(self, files: Sequence[Path], options: ReadOptions) -> None:
        self._files, self._options = tuple(files), options
        first = next(blocks(files[0], options), None)
        if first is None:
            raise DataError(f"{files[0]} has no rows.")
        self.names, self.dim, self._dated = first.names, first.values.shape[-1], first.epoch is not None
        self.particles = first.values.shape[1] if first.values.ndim == 3 else None

    def _for(self, columns: Sequence[str]) -> "Scan":
        if not asks_for_more(columns, self.names, self.dim) or self._options.beside:
            return self
        whole = Scan(self._files, replace(self._options, beside=True))
        return whole if whole.dim > self.dim else self

    def _epoch(self) -> Epoch | None:
        return (
            shared_epoch([survey(file, self._options).epoch for file in self._files]) if self._dated else None
        )

    def _first_chunk(self) -> Trajectories:
        surveyed = Surveyed.of(self._options, [survey(self._files[0], self._options)])
        return next(surveyed.chunks(0, 0))[0]

    @for_printing
    def __repr__(self) -> str:
        size, count = sum(file.stat().st_size for file in self._files), len(self._files)
        states = (
            ", ".join(self.names[:12]) + (", …" if self.dim > 12 else "")
            if self.names
            else f"{self.dim} unnamed column(s)"
        )
        return (
            f"A scan of {states}{' for particles' if self.particles else ''}: "
            f"{count:,} file{'s' if count > 1 else ''} of {size / 1e6:,.1f} MB in all, from {self._files[0]} on"
        )


def scan(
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
) -> Scan:
    """Open files without reading them, so that `fit` and `learn` go through them in bounded memory.

    Parameters
    ----------
    source : str, path or list of them
        Files, or a pattern. One above 16 MB must be an npy array, or a Parquet or text table sorted by
        path and time.
    time, state, path, particle, dt, layout, dayfirst, backwards, sheet, missing, confidence
        As for `read`.

    Returns
    -------
    Scan
        To pass to `fit` or `learn` as the data.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> data[:5].to_parquet("runs.parquet")
    >>> sl.learn(sl.scan("runs.parquet")).increments
    50000
    """
    files = listed(source, "scan")
    for file in files:
        if not isinstance(file, Path) or not file.is_file():
            raise DataError(
                f"Cannot read {file}: no such file."
                if isinstance(file, Path)
                else "scan takes files. For a DataFrame, use sl.read."
            )
    return Scan(
        [file.resolve() for file in files],
        ReadOptions(time, state, path, particle, dt, layout, dayfirst, backwards, sheet, missing, confidence),
    )
