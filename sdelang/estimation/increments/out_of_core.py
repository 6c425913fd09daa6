"""The increments of files that are read in chunks, here or on Dask's workers.

Sums are taken chunk by chunk. Whatever needs only a sample gets the very rows that a fit in memory would
take, fetched into a small excerpt. So both follow the same steps, and agree to rounding.
"""

import copy
import functools
import operator
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sdelang.codegen.kernel import LANES, Numbers
from sdelang.codegen.loops.reduction_plan import Plan
from sdelang.data.scan import Scan, Surveyed, survey
from sdelang.estimation.increments.kinds import increments_for
from sdelang.estimation.increments.layout import PairWork
from sdelang.estimation.increments.paths import Increments, IncrementSource
from sdelang.estimation.increments.subsample import sample_rows
from sdelang.estimation.increments.walls import WalledIncrements
from sdelang.language.model import Model
from sdelang.progress import advance

_THINNINGS_KEPT = 3


@dataclass(frozen=True)
class _Reader:
    """All that a worker needs to turn its file into increments."""

    data: Surveyed
    model: Model
    timed: bool
    modes: Any
    span: int = 1
    ma_order: int = 0
    margins: np.ndarray | None = None  # from the walls, the same for every chunk

    def increments(self, data: Any) -> Increments:
        return increments_for(self.model, data, self.timed, self.modes, self.margins)

    def windows(self, plain: Increments, frames: np.ndarray, own: np.ndarray) -> Increments:
        """Those that start at `own` frames. `frames` numbers all of them in the whole data."""
        if self.ma_order and self.data.particles is None:
            # In memory, a variance leaves out the last few windows.
            own = own & (frames < sum(file.frames for file in self.data.files) - self.span - self.ma_order)
        return (plain if self.span == 1 else plain.windows(self.span, self.ma_order)).restricted(own)

    def parts(self, number: int, offset: int) -> Iterator[tuple[Increments, int, int]]:
        for data, first, count in self.data.chunks(number, self.span + self.ma_order):
            frames = np.arange(len(data._rows))
            yield (
                self.windows(self.increments(data), frames + offset + first, frames < count),
                offset + first,
                count,
            )

    def reduced(
        self, function: Callable[..., Any], combine: Callable[[Any, Any], Any], number: int, offset: int
    ) -> Any:
        return functools.reduce(combine, (function(*part) for part in self.parts(number, offset)))


def _run_packed(packed: bytes, *arguments: Any) -> Any:
    return pickle.loads(packed)(*arguments)


def mapped(client: Any, function: Callable[..., Any], *columns: Sequence[Any]) -> Iterator[Any]:
    """In order. If a worker dies, Dask gives its files to another."""
    if client is None:
        results: Iterable[Any] = map(function, *columns)
    else:
        import cloudpickle

        # As bytes, so that the scheduler does not unpack the task, which would build its kernels.
        packed = cloudpickle.dumps(function)
        rows = list(zip(*columns, strict=True))
        futures = [client.submit(_run_packed, packed, *row, pure=False) for row in rows][::-1]
        results = (futures.pop().result() for _ in range(len(futures)))
    for result in results:
        advance("files")
        yield result


def _counted(part: Increments, first: int, count: int) -> list[tuple[int, int, int]]:
    return [(part.count, part.on_bounds, first + part.first)]


def _fetched(
    starts: np.ndarray, length: int, part: Increments, first: int, count: int
) -> list[tuple[np.ndarray, ...]]:
    """The frames of these runs that are this part's own: where they go, their values, times and flags."""
    runs = np.arange(*np.searchsorted(starts, [first - length + 1, first + count]))
    frames = (starts[runs, None] + np.arange(length) - first).ravel()
    inside = (frames >= 0) & (frames < count)
    frames, places = frames[inside], (runs[:, None] * length + np.arange(length)).ravel()[inside]
    flags = part.keep[: count * part.n_particles].reshape(count, part.n_particles)[frames]
    return [(places, part.data._rows[frames], part.data._clock.at(frames, part.data._lengths), flags)]


class OutOfCore(IncrementSource):
    """Files, with an excerpt in memory for what needs only a sample."""

    def __init__(self, model: Model, data: Scan, timed: bool, modes: Any, client: Any) -> None:
        files = list(mapped(client, functools.partial(survey, options=data._options), data._files))
        self._client = client
        reader = _Reader(Surveyed.of(data._options, files), model, timed, modes)
        self._offsets = np.cumsum([0, *(file.frames for file in files)]).tolist()
        self._length, self.n_particles = self._offsets.pop(), reader.data.particles or 1
        self._prepare(replace(reader, margins=np.full((len(model._state), 2), -np.inf)))
        if isinstance(everything := self.sampled, WalledIncrements):
            total = self.count
            self._prepare(replace(reader, margins=everything.needed_margins()))
            vars(self.sampled).update(near_walls=total - self.count, total_count=total)

    def _prepare(self, reader: _Reader) -> None:
        """Count the increments that this reader gives, and fetch their sample."""
        self._reader = self._plain = reader
        counts = self._over(_counted, operator.add)
        self.count = sum(own[0] for own in counts)
        self._first = next((own[2] for own in counts if own[0]), 0)
        self._excerpts: dict[object, Increments] = {}
        # One frame shows how many values each increment stands for, and how large a sample should be.
        self._sampled = self._excerpt(np.zeros(1, dtype=int), 1)[0]
        size = max((self.length - 1) * self.n_particles, LANES)
        rows = sample_rows(size, self.count // self.sampled.per_row, self.sampled.sample_size)
        frames, places = np.unique(rows // self.n_particles, return_inverse=True)
        self._sampled = self._excerpt(frames, 1)[0]
        rows = 2 * places * self.n_particles + rows % self.n_particles
        self.sampled.sample = self.sampled.batch(rows[self.sampled.keep[rows]])
        self.sampled.on_bounds = sum(own[1] for own in counts)
        self.layout, self.step = self.sampled.layout, self.sampled.step

    @property
    def length(self) -> int:
        return self._length

    @property
    def first(self) -> int:
        return self._first

    @property
    def sampled(self) -> Increments:
        return self._sampled

    def _over(
        self, function: Callable[..., Any], combine: Callable[[Any, Any], Any], reader: _Reader | None = None
    ) -> Any:
        task = functools.partial((reader or self._reader).reduced, function, combine)
        return functools.reduce(combine, mapped(self._client, task, range(len(self._offsets)), self._offsets))

    def each(
        self, function: Callable[[Increments], Any], combine: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        return self._over(lambda part, first, count: function(part), combine)

    def _excerpt(self, starts: np.ndarray, steps: int) -> tuple[Increments, np.ndarray]:
        """A path of so many steps from each of these frames, and the number of each of its frames in the whole."""
        size, first = len(starts) * (steps + 1), self._plain.data.files[0]
        values = np.full((size, *([self.n_particles] if first.particles else []), first.dim), np.nan)
        times, flags = np.zeros(size), np.zeros((size, self.n_particles), dtype=bool)
        for places, *found in self._over(
            functools.partial(_fetched, starts, steps + 1), operator.add, self._plain
        ):
            values[places], times[places], flags[places] = found
        data = self._plain.data.as_data(values, times, np.full(len(starts), steps + 1), "the files")
        return self._plain.increments(data).restricted(flags), (
            starts[:, None] + np.arange(steps + 1)
        ).ravel()

    def _kept(self, key: object, make: Callable[[], Increments]) -> Increments:
        if key not in self._excerpts:
            self._excerpts = dict(list(self._excerpts.items())[1 - _THINNINGS_KEPT :]) | {key: make()}
        return self._excerpts[key]

    def thinned(self, thinning: int) -> tuple[Any, int]:
        if thinning == 1:
            return self, 1
        reader, width = self._reader, LANES if self._reader.data.particles is None else 1

        def make() -> Increments:
            starts = np.arange(0, self.length - 1, width * thinning)
            for chosen in (starts, np.array([self.first])):
                plain, frames = self._excerpt(chosen, steps := width + reader.span + reader.ma_order - 1)
                if (
                    found := reader.windows(plain, frames, np.arange(len(frames)) % (steps + 1) < width)
                ).count:
                    break
            return found

        return self._kept(thinning, make), 1

    def total(self, plan: Plan, numbers: Numbers, thinning: int, work: PairWork | None) -> np.ndarray:
        if thinning > 1:
            return self.thinned(thinning)[0].total(plan, numbers, 1, work)
        return self.each(
            lambda part: part.total(plan, numbers, 1, work) if part.count else np.zeros(plan.size)
        )

    def count_at(self, thinning: int) -> int:
        return int(self.thinned(thinning)[0].count)

    def runs(self, frames: np.ndarray) -> tuple[Increments, np.ndarray]:
        count, steps = frames.shape
        found = self._kept(frames.tobytes(), lambda: self._excerpt(frames[:, 0], steps)[0])
        return found, np.arange(count * (steps + 1)).reshape(count, -1)[:, :-1]

    def windows(self, span: int, ma_order: int = 0) -> Self:
        windows = copy.copy(self)
        windows._reader, windows._excerpts = replace(self._plain, span=span, ma_order=ma_order), {}
        windows.layout = replace(self.layout, span=span + ma_order, flags=ma_order)
        # The variance's windows only rescale a sum, by the count of those that it saw.
        windows.count = windows.each(lambda part: part.count)
        return windows

    def stretches(self, most: int, thinning: int = 1) -> Iterator[Any]:
        if thinning > 1:
            return self.thinned(thinning)[0].stretches(most)
        parts = (
            part
            for number, offset in enumerate(self._offsets)
            for part, _, _ in self._reader.parts(number, offset)
        )
        return (stretch for part in parts for stretch in part.stretches(most))  # type: ignore[attr-defined]
