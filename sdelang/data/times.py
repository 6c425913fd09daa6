"""The times of paths that lie end to end."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sdelang.durations import in_seconds
from sdelang.errors import DataError
from sdelang.memory import shortfall

DAY = 86400.0


class Epoch(NamedTuple):
    """How times that came from dates lead back to them."""

    zero: float  # the date of t = 0, in seconds since 1970
    seconds: float  # in one unit of t
    step: float = 0.0  # what each date added to t, if the dates were only counted


@dataclass(frozen=True)
class Clock:
    """With no `stamps`, every path starts at `start` and goes in steps of `step`.

    Otherwise `stamps` has a time for each row, or for each row of one path if all share them.
    """

    step: float | None  # None if uneven
    start: float = 0.0
    stamps: np.ndarray | None = None
    unit: str = ""
    epoch: Epoch | None = None
    repeats: int = 0  # how many rows have the time of the row before

    def with_stamps(self, stamps: np.ndarray, lengths: np.ndarray) -> "Clock":
        """Return the clock of other rows, with the same unit and epoch."""
        return from_stamps(stamps, lengths, self.unit, self.epoch, trusted=True)

    def since(self, epoch: Epoch | None) -> "Clock":
        """Return the same dates as times from another epoch. Without dates on both sides, nothing changes."""
        if self.epoch is None or epoch is None or epoch == self.epoch or self.stamps is None:
            return self
        scale, shift = self.epoch.seconds / epoch.seconds, (self.epoch.zero - epoch.zero) / epoch.seconds
        if self.epoch.step and epoch.step:
            scale, shift = 1.0, round(shift / epoch.step) * epoch.step
        unit = "" if epoch.step else "days" if epoch.seconds == DAY else "s"
        step = self.step and self.step * scale
        return replace(self, step=step, stamps=self.stamps * scale + shift, unit=unit, epoch=epoch)

    def cycle(self, lengths: np.ndarray) -> np.ndarray:
        """Times that, repeated as often as needed, give the time of every row."""
        if self.stamps is not None:
            return self.stamps
        equal = lengths.min() == lengths.max()
        return self.at(np.arange(lengths[0] if equal else lengths.sum()), lengths)

    def at(self, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        if self.stamps is not None:
            return self.stamps[rows % len(self.stamps)]
        firsts = np.cumsum(lengths) - lengths
        return self.start + self.step * (rows - firsts[np.searchsorted(firsts, rows, side="right") - 1])

    def table(self, lengths: np.ndarray) -> np.ndarray:
        if self.stamps is None:
            times = self.start + self.step * np.arange(lengths.max())
        else:
            shared = len(self.stamps) == lengths.max()
            times = self.stamps.view() if shared else padded(self.stamps, lengths)
        times.flags.writeable = False
        return times

    def select(self, paths: np.ndarray, lengths: np.ndarray) -> "Clock":
        if self.stamps is None or len(self.stamps) == lengths.max():
            return self
        pieces = np.split(self.stamps, np.cumsum(lengths)[:-1])
        return replace(self, stamps=np.concatenate([pieces[k] for k in paths]))

    def longer_steps(self, lengths: np.ndarray) -> int:
        """How many steps skip a point, if nearly all others are even."""
        steps = steps_within(self.cycle(lengths), lengths) if self.step is None else np.empty(0)
        if not len(steps := steps[steps > 0]) or np.mean(steps < 1.001 * steps.min()) < 0.5:
            return 0
        return int(np.count_nonzero(steps > 1.5 * steps.min()) * (lengths.sum() // len(self.cycle(lengths))))

    def delayed(self, delay: float) -> "Clock":
        return replace(
            self, start=self.start + delay, stamps=None if self.stamps is None else self.stamps + delay
        )

    def describe(self, lengths: np.ndarray) -> str:
        unit = f" {self.unit}" if self.unit else ""
        if self.step is not None:
            return f"step {self.step:.6g}{unit}"
        steps = steps_within(self.cycle(lengths), lengths)
        steps, repeats = steps[steps > 0], f", {self.repeats:,} repeated times" if self.repeats else ""
        return f"steps of {steps.min():.6g} to {steps.max():.6g}{unit}{repeats}" if len(steps) else "no steps"


def padded(rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Rows as (paths, times, ...), with NaN after the end of shorter paths."""
    shape = (len(lengths), lengths.max(), *rows.shape[1:])
    if lengths.min() == lengths.max():
        return rows.reshape(shape)
    if too_large := shortfall(9.0 * math.prod(shape)):
        raise DataError(
            f"Padding {shape[0]:,} paths to the longest, of {shape[1]:,} points, takes {too_large}. "
            "Take one path at a time with data[k], or all points with data.to_frame(). Fits need no padding."
        )
    table = np.full(shape, np.nan)
    table[np.arange(shape[1]) < lengths[:, None]] = rows
    table.flags.writeable = False
    return table


def positive_step(dt: Any) -> float:
    seconds = in_seconds(dt)
    try:
        step = float(seconds)
    except (TypeError, ValueError):
        step = math.nan
    if not 0 < step < math.inf:
        raise DataError(f"dt must be a positive number, the time between points; got {dt!r}.")
    return step


def without_padding(rows: np.ndarray, lengths: np.ndarray, times: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The `values` and `times` of unequal paths end in NaN, and can be given back as they are."""
    if not (isinstance(times, np.ndarray) and times.ndim == 2 and times.dtype.kind == "f"):
        return rows, lengths, times
    padding = np.logical_and.accumulate(np.isnan(times[:, ::-1]), axis=1)[:, ::-1]
    fits = len(times) == len(lengths) and np.all(lengths == times.shape[1])
    if not (fits and padding.any() and not padding[:, 0].any() and np.isnan(rows[padding.ravel()]).all()):
        return rows, lengths, times
    return (
        rows[~padding.ravel()],
        (~padding).sum(axis=1),
        [own[~gone] for own, gone in zip(times, padding, strict=True)],
    )


def resolve(dt: Any, times: Any, lengths: np.ndarray) -> Clock:
    if isinstance(times, Clock):
        return times
    if (dt is None) == (times is None):
        raise DataError("Give either dt, the time between points, or their times; one and not both.")
    return Clock(positive_step(dt)) if times is None else from_stamps(_flatten(times, lengths), lengths)


def _flatten(times: Any, lengths: np.ndarray) -> np.ndarray:
    try:
        nested = np.ndim(next(iter(times))) > 0
        pieces = [np.asarray(in_seconds(piece)) for piece in (times if nested else [times])]
        if any(piece.ndim != 1 for piece in pieces):
            raise TypeError
        pieces = [piece.astype(float) for piece in pieces]
    except (TypeError, ValueError, StopIteration):
        raise DataError(
            "times must be numbers, in one array or one for each path. For dates, use sl.read."
        ) from None
    if not nested and len(pieces[0]) == lengths.max():
        equal = lengths.min() == lengths.max()
        return pieces[0] if equal else np.concatenate([pieces[0][:n] for n in lengths])
    if nested and [len(piece) for piece in pieces] == lengths.tolist():
        return np.concatenate(pieces)
    raise DataError(
        f"times has length(s) {[len(piece) for piece in pieces[:5]]}, but the {len(lengths)} path(s) have "
        f"{lengths[:5].tolist()} points. Give one time for each point. Values are (paths, times, dim)."
    )


def _within_paths(stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Which differences of the stamps are steps of a path, and not jumps to the next."""
    inside = np.ones(len(stamps) - 1, dtype=bool)
    ends = np.cumsum(lengths)[:-1] - 1
    inside[ends[ends < len(inside)]] = False
    return inside


def steps_within(stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.diff(stamps) if len(lengths) == 1 else np.diff(stamps)[_within_paths(stamps, lengths)]


def from_stamps(
    stamps: np.ndarray, lengths: np.ndarray, unit: str = "", epoch: Epoch | None = None, trusted: bool = False
) -> Clock:
    """Return the clock of these times. Readings may share times, but a lone repeat is taken for a slip."""

    def path_of(row: int) -> int:
        return int(np.searchsorted(np.cumsum(lengths), row, side="right"))

    if len(faults := np.flatnonzero(~np.isfinite(stamps))):
        row = faults[0]
        raise DataError(
            f"A time in path {path_of(row)} is {stamps[row]}. Every point needs a finite time: "
            "drop that point, or pass unequal paths as a list."
        )
    faults = np.flatnonzero((stamps[1:] <= stamps[:-1]) & _within_paths(stamps, lengths))
    backwards = faults[stamps[faults + 1] < stamps[faults]]
    if len(backwards) or (len(faults) == 1 and not trusted):
        row = (*backwards, *faults)[0]
        before, after = stamps[row : row + 2]
        if before == after:
            raise DataError(
                f"The time {after:.10g} is repeated in path {path_of(row)}. Keep one point for "
                "each time, or pass separate runs as separate paths."
            )
        raise DataError(
            f"Time goes back from {before:.10g} to {after:.10g} in path {path_of(row)}. Sort the "
            "points by time, or pass separate runs as separate paths."
        )
    steps = steps_within(stamps, lengths)
    even = len(steps) > 0 == len(faults) and np.ptp(steps) <= 1e-9 * steps[0] + 4 * np.spacing(
        max(stamps.max(), -stamps.min())
    )
    return Clock(float(steps.mean()) if even else None, 0.0, stamps, unit, epoch, len(faults))


def shared_epoch(epochs: list[Epoch | None]) -> Epoch | None:
    """Return the earliest of these, in the finest of their units. It is None unless all have one."""
    known = [epoch for epoch in epochs if epoch is not None]
    if len(known) < len(epochs):
        return None
    first = min(known)
    return first if first.step else first._replace(seconds=min(epoch.seconds for epoch in known))
