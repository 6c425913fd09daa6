"""The data of a filter, in memory or in files. Either way a pass sees whole paths."""

import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.codegen.runtime.threads import in_order
from sdelang.data.times import steps_within
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.increments.inputs import require_whole_inputs
from sdelang.estimation.likelihoods.kalman.declared_starts import from_time
from sdelang.estimation.likelihoods.kalman.running import Runner
from sdelang.estimation.likelihoods.kalman.smoother import with_smoothed_starts
from sdelang.estimation.likelihoods.kalman.stretches import Stretches, cut, excerpt, in_pieces
from sdelang.estimation.likelihoods.kalman.tapes import Piece, pack
from sdelang.language.inputs import IMPULSE, resampled

# Tapes are some times the size of their data. Beyond this many values they are made anew in each pass.
_MOST_VALUES_KEPT = 400_000
Work = Callable[[Runner, Piece], Any]
Prepare = Callable[[Trajectories], Trajectories]


class Records(ABC):
    @abstractmethod
    def each(
        self, function: Callable[["InMemory"], Any], combine: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        """Return the results of `function` on every part, combined. It must pickle."""

    def total(self, runner: Runner, work: Work) -> Any:
        return self.each(lambda part: part.total(runner, work))

    def excerpt(self, columns: Sequence[int], points: int, beginnings: bool, started: bool) -> Trajectories:
        def some(data: Trajectories) -> Trajectories:
            return excerpt(data, columns, points, beginnings, started)

        return self.each(lambda part: some(part.data), lambda a, b: some(a._followed_by(b)))


class InMemory(Records):
    def __init__(self, data: Trajectories) -> None:
        self.data = data
        self._kept: tuple[object, list[Piece]] = None, []
        self._starts: dict[object, np.ndarray] = {}  # of the hidden states, for each anchor and piece

    def with_rows(self, rows: np.ndarray) -> "InMemory":
        """Return the same paths with other inputs. Their hidden states start where they did, until the anchor moves."""
        part = InMemory(self.data._changed(_rows=rows, _names=None))
        part._starts = self._starts
        return part

    def each(
        self, function: Callable[["InMemory"], Any], combine: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        return function(self)

    def _piece(self, runner: Runner, stretches: Stretches) -> Piece:
        tuning = runner.tuning
        piece = pack(runner.space, self.data, runner.columns, stretches, tuning.substep, runner.usual_step)
        if tuning.anchor is None:
            return piece
        key = tuning.substep, *(table.tobytes() for table in (*tuning.anchor, stretches.starts))
        if key not in self._starts:
            self._starts[key] = with_smoothed_starts(runner, piece, tuning.anchor).starts
        return piece._replace(starts=self._starts[key])

    def over(self, runner: Runner, work: Work) -> Iterator[Any]:
        """Yield the results of `work` on each piece, in a fixed order."""
        tuning = runner.tuning
        runner.compile()
        key = tuning.substep, tuning.overlap, runner.space, tuning if tuning.anchor else None
        if self._kept[0] != key:
            seen, started = runner.columns[: len(runner.space.means)], bool(runner.space.starts)
            shares = in_pieces(cut(self.data, seen, tuning.overlap, started))
            if self.data._rows.size > _MOST_VALUES_KEPT:
                return in_order(lambda share: work(runner, self._piece(runner, share)), shares)
            self._kept = key, [self._piece(runner, share) for share in shares]
        return in_order(functools.partial(work, runner), self._kept[1])

    def total(self, runner: Runner, work: Work) -> Any:
        return sum(self.over(runner, work))


class InFiles(Records):
    def __init__(self, data: Any, client: Any, prepare: Prepare) -> None:
        # Imported here, since they bring in the readers of files.
        from sdelang.data.scan import Surveyed, survey
        from sdelang.estimation.increments.out_of_core import mapped

        self._mapped, self._prepare = functools.partial(mapped, client), prepare
        files = list(self._mapped(functools.partial(survey, options=data._options), data._files))
        self._surveyed = Surveyed.of(data._options, files)

    def each(
        self, function: Callable[[InMemory], Any], combine: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        task = functools.partial(_of_file, self._surveyed, self._prepare, function, combine)
        by_file = self._mapped(task, range(len(self._surveyed.files)))
        return functools.reduce(combine, (result for results in by_file for result in results))


def _of_file(surveyed: Any, prepare: Prepare, function: Any, combine: Any, number: int) -> list[Any]:
    parts = (prepare(data) for data in _whole_paths(surveyed.chunks(number, 1)))
    results = [function(InMemory(data)) for data in parts if not np.isnan(data._rows).all()]
    return [functools.reduce(combine, results)] if results else []


def _whole_paths(chunks: Iterator[tuple[Trajectories, int, int]]) -> Iterator[Trajectories]:
    """Yield whole paths. Each chunk ends with the next one's first frame, so its last path is held over."""
    held: list[Trajectories] = []
    for data, _, count in chunks:
        if len(data) > 1:
            first, *others = *held, data._stretches(data._starts[:-1], data._ends[:-1])
            finished = first._followed_by(*others)
            lengths = np.append(finished._lengths[: len(held) + 1].sum(), data._lengths[1:-1])
            yield finished._changed(_lengths=lengths)
            held = []
        if count > data._starts[-1]:
            held.append(data._stretches(data._starts[-1:], np.array([count])))


def for_filtering(
    start: float | None, columns: tuple[int, ...], kinds: Sequence[str], exposed: bool, data: Trajectories
) -> Trajectories:
    """Return the data as the filter needs them. `columns` end with the inputs, which are of these `kinds`."""
    data, observed = data._particles_as_paths(), len(columns) - len(kinds)
    inputs = dict(zip(columns[observed:], kinds, strict=True))
    if data._has_gaps and (doses := [column for column in inputs if inputs[column] == IMPULSE]):
        rows = data._rows.copy()
        rows[:, doses] = np.nan_to_num(rows[:, doses])
        data = data._changed(_rows=rows)
    require_whole_inputs(data, columns[:observed], columns[observed:])
    data = data if start is None else from_time(start, inputs, data)
    return _with_dropped_frames(data, inputs) if exposed else data


def _with_dropped_frames(data: Trajectories, inputs: Mapping[int, str]) -> Trajectories:
    """Return the data with a missing row for each dropped frame, since the next one is exposed for no longer."""
    if data._clock.repeats or not data._clock.longer_steps(data._lengths):
        return data
    times, ends = data._row_times(), data._ends
    step = steps_within(times, data._lengths).min()
    multiples = np.diff(times, append=0) / step
    multiples[ends - 1] = 1
    counts = np.rint(multiples).astype(int)
    if abs(multiples - counts).max() > 0.05 or counts.sum() > 20 * len(counts):
        return data
    places, every = np.cumsum(counts) - counts, np.arange(counts.sum())
    rows = np.full((len(every), data.dim), np.nan)
    rows[places] = data._rows
    for column, kind in inputs.items():
        rows[:, column] = resampled(kind, every, places, data._rows[:, column])
    clock = replace(data._clock, step=None, stamps=np.interp(every, places, times))
    return Trajectories._unchecked(rows, np.diff(places[ends - 1] + 1, prepend=0), clock, data.names, True)
