"""The increments of some data, laid out for kernels. Nothing large is copied."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdelang.codegen.kernel import LANES, Read
from sdelang.codegen.sweep import Points
from sdelang.data.trajectories import Trajectories

_SAMPLE_SIZE = 2048
_ROWS_AT_ONCE = 1 << 15


@dataclass(frozen=True)
class Arrangement:
    """All that a kernel's source needs to know about the data."""

    width: int
    columns: tuple[int, ...]
    even: bool
    timed: bool  # whether the kernel reads the times

    @property
    def reads(self) -> list[Read]:
        """The state at the start and at the end of an increment, then those two times."""
        states = [Read(0, self.width, column + later) for later in (0, self.width) for column in self.columns]
        return states + [Read(1, offset=later, cyclic=True) for later in (0, 1)] * self.timed


class Batch(NamedTuple):
    """Some increments as plain arrays."""

    rows: np.ndarray
    states: np.ndarray  # (n, dim)
    changes: np.ndarray  # (n, dim)
    times: np.ndarray
    steps: np.ndarray

    @property
    def inputs(self) -> list[np.ndarray]:
        return [*self.states.T, self.times]


class Increments:
    """Increment n goes from row n to row n + 1, and counts if `keep[n]`."""

    def __init__(self, data: Trajectories, columns: Sequence[int], bounds: np.ndarray, timed: bool) -> None:
        self.data, self.columns, self.step = data, list(columns), data.dt
        self.arrangement = Arrangement(
            data.dim, tuple(columns), data.dt is not None, timed or data.dt is None
        )
        keep = np.ones(max(len(data._rows), LANES + 1), dtype=bool)
        keep[np.cumsum(data._lengths) - 1] = keep[len(data._rows) :] = False
        self.keep, self.on_bounds = keep[:-1], 0
        if data._has_gaps or np.isfinite(bounds).any():
            self._leave_out(bounds)
        self.count = int(np.count_nonzero(self.keep))

    def _leave_out(self, bounds: np.ndarray) -> None:
        """Increments with a missing end, and those that start on a bound, which have no variance."""
        for start in range(0, len(self.data._rows) - 1, _ROWS_AT_ONCE):
            rows = self.data._rows[start : start + _ROWS_AT_ONCE + 1]
            keep = self.keep[start : start + len(rows) - 1]
            for column in self.columns if self.data._has_gaps else ():
                present = ~np.isnan(rows[:, column])
                keep &= present[:-1] & present[1:]
            before = np.count_nonzero(keep)
            for column, (low, high) in zip(self.columns, bounds, strict=True):
                if np.isfinite(low) or np.isfinite(high):
                    keep &= (rows[:-1, column] > low) & (rows[:-1, column] < high)
            self.on_bounds += int(before - np.count_nonzero(keep))

    @functools.cached_property
    def points(self) -> Points:
        rows = self.data._rows
        if len(rows) <= LANES:
            rows = np.resize(rows, (LANES + 1, self.data.dim))
        if not self.arrangement.timed:
            return Points((rows,), self.keep, 1)
        times = self.data._clock.cycle(self.data._lengths)
        if len(times) > LANES and len(times) == len(rows):
            return Points((rows, times), self.keep, len(times))
        return Points((rows, np.resize(times, len(times) + LANES + 1)), self.keep, len(times))

    def batch(self, rows: np.ndarray) -> Batch:
        values, clock, lengths = self.data._rows, self.data._clock, self.data._lengths
        states = values.take(rows, axis=0).take(self.columns, axis=1)
        times = clock.at(rows, lengths) if self.arrangement.timed else np.zeros(len(rows))
        steps = clock.at(rows + 1, lengths) - times if self.step is None else np.full(len(rows), self.step)
        return Batch(
            rows, states, values.take(rows + 1, axis=0).take(self.columns, axis=1) - states, times, steps
        )

    def kernel_inputs(self, rows: np.ndarray) -> list[np.ndarray]:
        """What `arrangement.reads` would load for these increments."""
        ends = [
            self.data._rows.take(rows + later, axis=0)[:, column]
            for later in (0, 1)
            for column in self.columns
        ]
        laters = (0, 1) * self.arrangement.timed
        return ends + [self.data._clock.at(rows + later, self.data._lengths) for later in laters]

    def batches(self) -> Iterator[Batch]:
        for start in range(0, len(self.keep), _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(self.keep[start : start + _ROWS_AT_ONCE])
            if len(rows):
                yield self.batch(rows)

    @functools.cached_property
    def sample(self) -> Batch:
        """A few thousand increments from all over the data."""
        wanted = _SAMPLE_SIZE * len(self.keep) // max(self.count, 1)
        if wanted >= len(self.keep):
            return self.batch(np.flatnonzero(self.keep))
        # Steps of the golden ratio never fall into step with the length of the paths.
        rows = np.sort((np.arange(wanted) * 0.6180339887498949 % 1 * len(self.keep)).astype(int))
        return self.batch(rows[self.keep[rows]])

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The mean of Δx²/Δt for each state: exactly zero only if it never moves."""

        def mean_square(batch: Batch) -> np.ndarray:
            return np.mean(batch.changes**2 / batch.steps[:, None], axis=0)

        rough = mean_square(self.sample)
        return rough if rough.all() else np.mean([mean_square(b) for b in self.batches()], axis=0)

    def thinning_for(self, wanted: int) -> int:
        """The stride, in vectors, that leaves about `wanted` increments. Odd, to avoid path lengths."""
        return (self.count // wanted) | 1

    def describe(self, row: int, names: Sequence[object]) -> str:
        values = self.data._rows[row, self.columns]
        state = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        return f"{self.data._locate(row)}, where {state}"
