"""The increments of some data, laid out for kernels. Nothing large is copied."""

import copy
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import LANES, Numbers, PairKernel
from sdelang.codegen.loops.reduction_plan import Plan, Points
from sdelang.data.columns import columns_by_name
from sdelang.data.trajectories import Trajectories
from sdelang.derive.model.canonical import TIME, System
from sdelang.errors import DataError
from sdelang.estimation.increments.layout import MemoryLayout, PairWork
from sdelang.estimation.increments.subsample import sample_rows
from sdelang.estimation.notes import Note
from sdelang.language.model import Model

_ROWS_AT_ONCE = 1 << 15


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


class IncrementSource(ABC):
    """All the increments of some data, in memory or in files.

    Every member here speaks of the whole data. What a sample can tell must be asked of `sampled`.
    """

    count: int
    step: float | None  # None if the steps are uneven
    layout: MemoryLayout
    n_particles: int  # 1 unless a frame holds interacting particles

    @property
    @abstractmethod
    def length(self) -> int:
        """The number of frames."""

    @property
    @abstractmethod
    def first(self) -> int:
        """The first frame with an increment that counts."""

    @property
    @abstractmethod
    def sampled(self) -> "Increments":
        """Increments in memory that hold the `sample`."""

    @abstractmethod
    def each(self, function: Callable[[Any], Any], combine: Callable[[Any, Any], Any] = operator.add) -> Any:
        """The results of `function` on every part of the data, combined. It must pickle."""

    @abstractmethod
    def total(self, plan: Plan, numbers: Numbers, thinning: int, work: PairWork | None) -> np.ndarray:
        """A plan's totals, over about one increment in `thinning`."""

    @abstractmethod
    def count_at(self, thinning: int) -> int:
        """How many increments `total` sums at this thinning."""

    @abstractmethod
    def thinned(self, thinning: int) -> tuple[Any, int]:
        """A source, and the thinning that is left to apply to it. Files are thinned as they are read."""

    @abstractmethod
    def runs(self, frames: np.ndarray) -> tuple["Increments", np.ndarray]:
        """Increments in memory that hold these (runs, steps) of frames, and the frames' numbers there."""

    @abstractmethod
    def windows(self, span: int, ma_order: int = 0) -> Self:
        """The same data as windows of `span` increments, for a kernel that also reads `ma_order` later ones."""

    def thinning_for(self, wanted: int) -> int:
        """The thinning that leaves about `wanted` increments. Odd, so that it does not alias with path lengths."""
        return (self.count // wanted) | 1


class Increments(IncrementSource):
    """Increment n starts at row n, and counts if `keep[n]`."""

    chosen = np.empty(0, dtype=int)  # for a field, the modes that the columns hold
    near_walls = 0  # the increments that were left out for starting near a wall
    per_row, sample_size = 1, 2048  # the increments that a row counts as, and the rows in a sample

    def __init__(self, data: Trajectories, columns: Sequence[int], bounds: np.ndarray, timed: bool) -> None:
        self.data, self.columns, self.step = data, list(columns), data.dt
        self.layout = MemoryLayout(data.dim, tuple(columns), data.dt is not None, timed or data.dt is None)
        # Particles lie side by side, so each one's next point is a whole frame further on.
        self.n_particles, self._rows = data.particles or 1, data._rows.reshape(-1, data.dim)
        self.keep = np.zeros(max(len(self._rows) - self.n_particles, LANES), dtype=bool)
        frames = self.keep[: len(self._rows) - self.n_particles].reshape(-1, self.n_particles)
        frames[:], frames[data._ends[:-1] - 1], self.on_bounds = True, False, 0
        if data._clock.repeats:
            frames[np.diff(data._row_times()) == 0] = False
        if data._has_gaps or np.isfinite(bounds).any():
            self._leave_out(bounds)
        self.count, self._flags = int(np.count_nonzero(self.keep)), self.keep

    def _leave_out(self, bounds: np.ndarray) -> None:
        """Increments with a missing end, and those that start on a bound, which have no variance."""
        later = self.n_particles
        for start in range(0, len(self._rows) - later, _ROWS_AT_ONCE):
            rows = self._rows[start : start + _ROWS_AT_ONCE + later]
            keep = self.keep[start : start + len(rows) - later]
            for column in self.columns if self.data._has_gaps else ():
                present = ~np.isnan(rows[:, column])
                keep &= present[:-later] & present[later:]
            before = np.count_nonzero(keep)
            for column, (low, high) in zip(self.columns, bounds, strict=True):
                if np.isfinite(low) or np.isfinite(high):
                    keep &= (rows[:-later, column] > low) & (rows[:-later, column] < high)
            self.on_bounds += int(before - np.count_nonzero(keep))

    def windows(self, span: int, ma_order: int = 0) -> Self:
        windows, shift = copy.copy(self), self.n_particles
        windows.layout = replace(self.layout, span=span + ma_order, flags=ma_order)
        windows._flags = np.concatenate([self.keep, np.zeros(LANES + shift * (span + ma_order), dtype=bool)])
        for _ in range(span - 1):
            windows._flags[:-shift] &= windows._flags[shift:].copy()
        windows._use(windows._flags[: windows._window_rows()])
        return windows

    def _window_rows(self) -> int:
        # A kernel must not read past the data, so the last few windows are left out of a variance.
        return max(len(self._rows) - self.layout.span, LANES)

    def restricted(self, allowed: np.ndarray) -> Self:
        """Only those of the increments that start at `allowed` frames, or (frames, particles)."""
        some, flags = copy.copy(self), np.zeros(len(self.keep), dtype=bool)
        wide = np.broadcast_to(allowed.reshape(len(allowed), -1), (len(allowed), self.n_particles)).ravel()[
            : len(flags)
        ]
        flags[: len(wide)] = wide
        some._use(self.keep & flags)
        return some

    def _use(self, keep: np.ndarray) -> None:
        vars(self).pop("points", None)
        self.keep, self.count = keep, int(np.count_nonzero(keep)) * self.per_row

    @property
    def sampled(self) -> Self:
        return self

    @property
    def length(self) -> int:
        return len(self.data._rows)

    @property
    def first(self) -> int:
        return int(np.argmax(self.keep)) // self.n_particles

    @property
    def members(self) -> int:
        """The particles or modes in a frame."""
        return self.n_particles

    def each(self, function: Callable[[Any], Any], combine: Callable[[Any, Any], Any] = operator.add) -> Any:
        return function(self)

    def thinned(self, thinning: int) -> tuple[Any, int]:
        return self, thinning

    def runs(self, frames: np.ndarray) -> tuple["Increments", np.ndarray]:
        return self, frames

    @functools.cached_property
    def points(self) -> Points:
        rows, reach = self.data._rows, LANES + self.layout.span
        arrays = [rows if len(rows) >= reach else np.resize(rows, (reach, self.data.dim))]
        period = 1
        if self.layout.timed:
            times = self.data._clock.cycle(self.data._lengths)
            arrays.append(times if reach <= len(times) == len(rows) else np.resize(times, len(times) + reach))
            period = len(times)
        if self.layout.flags:
            arrays.append(self._flags)
        return Points(tuple(arrays), self.keep, period)

    def total(self, plan: Plan, numbers: Numbers, thinning: int, work: PairWork | None) -> np.ndarray:
        return plan.run(*numbers, self.points, thinning)

    def count_at(self, thinning: int) -> int:
        return sum(int(np.count_nonzero(self.keep[k :: LANES * thinning])) for k in range(LANES))

    def _states(self, rows: np.ndarray, later: int) -> np.ndarray:
        states = self._rows.take(rows + later * self.n_particles, axis=0)
        return states if self.columns == list(range(self.data.dim)) else states.take(self.columns, axis=1)

    def _times_at(self, rows: np.ndarray, later: int) -> np.ndarray:
        return self.data._clock.at(rows // self.n_particles + later, self.data._lengths)

    def batch(self, rows: np.ndarray) -> Batch:
        states = self._states(rows, 0)
        times = self._times_at(rows, 0) if self.layout.timed else np.zeros(len(rows))
        steps = self._times_at(rows, 1) - times if self.step is None else np.full(len(rows), self.step)
        return Batch(rows, states, self._states(rows, 1) - states, times, steps)

    def starts(self, rows: np.ndarray) -> list[np.ndarray]:
        """The `inputs` of their batch, without the cost of the rest."""
        times = self._times_at(rows, 0) if self.layout.timed else np.zeros(len(rows))
        return [*self._states(rows, 0).T, times]

    def kernel_inputs(self, rows: np.ndarray) -> list[np.ndarray]:
        """What `layout.reads()` would load for these increments."""
        times = [self._times_at(rows, later) for later in (0, 1)] if self.layout.timed else []
        return [*self._states(rows, 0).T, *self._states(rows, 1).T, *times]

    def sums(self, rows: np.ndarray, pairs: PairKernel | None, numbers: Numbers) -> list[np.ndarray]:
        """The sums over partners at the start of these increments. Only particles have any."""
        return []

    def blocks(self) -> Iterator[np.ndarray]:
        """The rows of all increments that count, some thousands at a time."""
        for start in range(0, len(self.keep), _ROWS_AT_ONCE):
            rows = start + np.flatnonzero(self.keep[start : start + _ROWS_AT_ONCE])
            if len(rows):
                yield rows

    def batches(self) -> Iterator[Batch]:
        return map(self.batch, self.blocks())

    @functools.cached_property
    def sample(self) -> Batch:
        """A few thousand increments from all over the data."""
        rows = sample_rows(len(self.keep), self.count // self.per_row, self.sample_size)
        return self.batch(rows[self.keep[rows]])

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """The mean of Δx²/Δt for each state: exactly zero only if it never moves."""

        def mean_square(batch: Batch) -> np.ndarray:
            return np.mean(batch.changes**2 / batch.steps[:, None], axis=0)

        rough = mean_square(self.sample)
        return rough if rough.all() else np.mean([mean_square(b) for b in self.batches()], axis=0)

    def variables(self, system: System) -> dict[sp.Symbol, np.ndarray]:
        """A sample of each thing that the equations may depend on."""
        found = dict(zip((*system.equations.state, TIME), self.sample.inputs, strict=True))
        return {symbol: values for symbol, values in found.items() if symbol != TIME or self.layout.timed}

    def locate(self, row: int) -> str:
        frame, particle = divmod(row, self.n_particles)
        return (f"particle {particle} of " if self.data.particles else "") + self.data._locate(frame)

    def describe(self, row: int, names: Sequence[object]) -> str:
        values = self._rows[row, self.columns]
        state = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        return f"{self.locate(row)}, where {state}"

    def refuse_constant(self, state: int, name: str) -> NoReturn:
        column = self.data._column_name(self.columns[state])
        raise DataError(
            f"{column if column == name else f'{column} (the state {name})'} is constant along every path, so it "
            "has no dynamics to learn. Leave it out, for example with sl.read(..., state=[...])."
        )

    def refuse_if_coincident(self, row: int) -> None:
        """Where something is not finite, raise a DataError if the cause is two particles in one place."""

    def pair_distances(self) -> np.ndarray:
        """A sample of the distances between partners."""
        return np.empty(0)

    def notes(self, names: Sequence[object]) -> Iterator[str]:
        """What a reader of the fit should know about how the data were used."""
        labels = self.data.names or ()
        if len(labels) > 1 and columns_by_name(list(map(str, names)), labels) is None:
            yield f"The columns {', '.join(labels)} were taken as {', '.join(map(str, names))}, in that order."
        if self.on_bounds:
            yield f"{self.on_bounds:,} increments that start on or outside a bound were left out."

    def cautions(self, model: Model) -> list[Note]:
        """Reservations about a fitted model."""
        return []

    @property
    def wider_data(self) -> str:
        """The last remedy for terms that cannot be told apart."""
        return "use data that cover more states"
