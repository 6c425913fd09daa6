"""The increments of particles. Each needs sums over the other particles of its frame."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sdelang.codegen.kernel import LANES, Numbers, PairKernel
from sdelang.codegen.loops.reduction_plan import Plan, Points, Slab, Supplied
from sdelang.codegen.particles.geometry import Geometry
from sdelang.codegen.particles.pair_sums import PairSums
from sdelang.codegen.runtime.threads import in_order
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.estimation.increments.layout import PairWork
from sdelang.estimation.increments.paths import Batch, Increments
from sdelang.estimation.increments.view import view_of

# Values in a slab, to stay near the second-level cache, and the fewest points worth a call.
_SLAB_VALUES, _FEWEST_POINTS = 100_000, 2048
_SLABS_KEPT, _PIECES, _MOST_WORK = 4, 16, 2_000_000_000
# Candidate partners looked at for a sample of pairs, and the pairs kept.
_CANDIDATES, _SAMPLED_PAIRS, _FEWEST_PAIRS = 500_000, 60_000, 200


class ParticleIncrements(Increments):
    """Increment n belongs to particle n % N in frame n // N. A missing particle drops only its own."""

    def __init__(self, data: Trajectories, columns: Sequence[int], geometry: Geometry, timed: bool) -> None:
        super().__init__(data, columns, geometry.limits, timed)
        self.geometry, self.layout = geometry, replace(self.layout, in_rows=True)
        self._view = view_of(data, self.columns, [k for k in geometry.positions if not geometry.box[k, 1]])
        self._near_edges, outside = 0, self.on_bounds
        if self._view:
            self._leave_out(self._view.inner(geometry.cutoff))
            self._near_edges, self.on_bounds = self.on_bounds - outside, outside
        self._use(self.keep)

    def _use(self, keep: np.ndarray) -> None:
        super()._use(keep)
        self._keep = keep[: (len(self.data._rows) - 1) * self.n_particles].reshape(-1, self.n_particles)
        self._counts = np.count_nonzero(self._keep, axis=1)
        self._frames = np.flatnonzero(self._counts)
        self._kept: tuple[object, list[Slab]] = None, []

    def _window_rows(self) -> int:
        return len(self.keep)

    def _thinned_frames(self, thinning: int) -> np.ndarray:
        frames = self._frames[self._frames % thinning == 0]
        return frames if len(frames) else self._frames[:1]

    def batch(self, rows: np.ndarray) -> Batch:
        plain = super().batch(rows)
        return plain._replace(
            states=self.geometry.wrapped(plain.states), changes=self.geometry.gaps(plain.changes)
        )

    def starts(self, rows: np.ndarray) -> list[np.ndarray]:
        return self.batch(rows).inputs

    def count_at(self, thinning: int) -> int:
        return int(self._counts[self._thinned_frames(thinning)].sum())

    @functools.cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        return self.geometry.cells(self.sample.states, self.n_particles)

    def _pair_sums(self, pairs: PairKernel, numbers: Numbers, sizes: Sequence[int] = ()) -> PairSums:
        return PairSums(pairs, numbers, self.geometry, self._cells, self.n_particles, sizes)

    def _times(self, frames: np.ndarray) -> np.ndarray:
        return self.data._clock.at(frames, self.data._lengths) if self.layout.timed else np.zeros(len(frames))

    def total(self, plan: Plan, numbers: Numbers, thinning: int, work: PairWork | None) -> np.ndarray:
        pair_sums = None if work is None else self._pair_sums(work.kernel, work.numbers, work.sizes)
        rows = len(self.columns) + 2 + (pair_sums.rows if pair_sums else 0)
        frames = self._thinned_frames(thinning)
        span = self.layout.span
        # The frames after a slab's last are worked out again for the next, so windows want longer slabs.
        per_slab = max(-(-max(_SLAB_VALUES // rows, _FEWEST_POINTS) // self.n_particles), 6 * (span - 1))
        shape = (rows, (span + 1) * min(per_slab, len(frames)) * self.n_particles + LANES)
        cost = per_slab * self.n_particles * (plan.cost + (pair_sums.cost if pair_sums else 0))
        per_piece = per_slab * min(-(-len(frames) // (per_slab * _PIECES)), _MOST_WORK // cost + 1)

        if work is not None and len(frames) <= per_slab * _SLABS_KEPT:
            # A search for a starting point passes over one small sample many times.
            if self._kept[0] != (work.key, thinning):
                shares = np.array_split(frames, range(per_slab, len(frames), per_slab))
                made = in_order(lambda share: self._slab(share, np.empty(shape), pair_sums), shares)
                self._kept = (work.key, thinning), list(made)
            return plan.run_slabs(*numbers, [functools.partial(iter, self._kept[1])])

        def slabs(first: int) -> Iterator[Slab]:
            piece = frames[first : first + per_piece]
            table = np.empty(shape)
            for start in range(0, len(piece), per_slab):
                yield self._slab(piece[start : start + per_slab], table, pair_sums)

        return plan.run_slabs(
            *numbers, [functools.partial(slabs, k) for k in range(0, len(frames), per_piece)]
        )

    def _slab(self, frames: np.ndarray, table: np.ndarray, pair_sums: PairSums | None) -> Slab:
        """The table's rows are those of `MemoryLayout.reads`. The later points of a window lie further along it."""
        dim, span, n_particles = len(self.columns), self.layout.span, self.n_particles
        if frames[-1] - frames[0] < (2 if span > 1 else 1) * len(frames):
            skipped, frames = frames, np.arange(frames[0], frames[-1] + 1)
            listed, shift = np.arange(frames[0], frames[-1] + span + 1), n_particles
        else:
            skipped = frames
            listed = (frames + np.arange(span + 1)[:, None]).ravel()
            shift = len(frames) * n_particles
        keep = np.zeros(len(frames) * n_particles + LANES, dtype=bool)
        keep[:-LANES].reshape(-1, n_particles)[np.searchsorted(frames, skipped)] = self._keep[skipped]
        length = len(listed) * n_particles
        if self.layout.flags:
            table[dim + 1, :length] = self._flags[
                (listed[:, None] * n_particles + np.arange(n_particles)).ravel()
            ]
        listed = np.minimum(listed, len(self.data._rows) - 1)
        times = self._times(listed)
        values = self.data._rows.take(listed, axis=0).reshape(length, -1)
        for row, column in zip(table, self.columns, strict=False):
            row[:length] = values[:, column]
        if self.layout.timed:
            table[dim, :length] = times.repeat(n_particles)
        supplied = {}
        if pair_sums:
            # Euler's likelihood needs no sums at the end of an increment.
            sums, summed = table[dim + 2 :], len(listed) if span > 1 else len(frames)
            if self.data._has_gaps:
                sums[:, : summed * n_particles] = 0
            pair_sums.tabulate(self.data._rows, self.columns, listed[:summed], times, sums)
            blocks = enumerate(np.split(sums, pair_sums.bases[:-1])[1:])
            supplied = {
                Supplied(k, point): block[:, point * shift :]
                for k, block in blocks
                for point in range(span + 1)
            }
        return Slab(
            Points(tuple(table[:, point * shift :] for point in range(span + 1)), keep, table.shape[1]),
            supplied,
        )

    def sums(self, rows: np.ndarray, pairs: PairKernel | None, numbers: Numbers) -> list[np.ndarray]:
        if pairs is None:
            return []
        frames, places = np.unique(rows // self.n_particles, return_inverse=True)
        pair_sums = self._pair_sums(replace(pairs, scattered=()), numbers)
        found = np.empty((pair_sums.rows, len(rows)))
        order, per_call = np.argsort(places, kind="stable"), _SLAB_VALUES // self.n_particles + 1
        ends = np.searchsorted(places[order], range(per_call, len(frames), per_call))
        for first, chosen in zip(range(0, len(frames), per_call), np.split(order, ends), strict=True):
            some = frames[first : first + per_call]
            table = np.empty((pair_sums.rows, len(some) * self.n_particles))
            pair_sums.tabulate(self.data._rows, self.columns, some, self._times(some), table)
            found[:, chosen] = table.take(
                (places[chosen] - first) * self.n_particles + rows[chosen] % self.n_particles, axis=1
            )
        return list(found)

    def least(self, pairs: PairKernel, numbers: Numbers) -> np.ndarray:
        """The least of each of the kernel's terms over all pairs."""
        pair_sums, per_call = self._pair_sums(pairs, numbers), _SLAB_VALUES // self.n_particles + 1

        def among(first: int) -> np.ndarray:
            frames = self._frames[first : first + per_call]
            table = np.full((pair_sums.rows, len(frames) * self.n_particles), np.inf)
            pair_sums.tabulate(self.data._rows, self.columns, frames, self._times(frames), table)
            return table.min(axis=1)

        return np.min(list(in_order(among, range(0, len(self._frames), per_call))), axis=0)

    def partners(self, rows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each pair of one of these particles: which of `rows` it is, and a pair kernel's inputs."""
        frames, own = np.divmod(rows, self.n_particles)
        crowds = self.data._rows[frames][..., self.columns].clip(*self.geometry.limits.T)
        present, first = ~np.isnan(crowds.sum(axis=2)), crowds[np.arange(len(rows)), own]
        paired = present & (np.arange(self.n_particles) != own[:, None])
        if self.geometry.cutoff < math.inf:
            paired &= self.geometry.distances(crowds - first[:, None]) < self.geometry.cutoff
        which, partner = np.nonzero(paired)
        shares = 1 / np.count_nonzero(present, axis=1)
        return which, [*first[which].T, *crowds[which, partner].T, self._times(frames)[which], shares[which]]

    @functools.cached_property
    def pair_sample(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Pairs from all over the data: the first particle's increment, and a pair kernel's inputs."""
        budget = _CANDIDATES if self.geometry.cutoff < math.inf else _SAMPLED_PAIRS
        rows = self.sample.rows[:: -(-len(self.sample.rows) // max(budget // self.n_particles, 8))]
        which, inputs = self.partners(rows)
        # In a dilute system, a small sample may meet nobody.
        for more in np.array_split(self.sample.rows, len(self.sample.rows) // len(rows)):
            if len(which) < _FEWEST_PAIRS and len(rows) < len(self.sample.rows):
                new, extra = self.partners(more)
                which, rows = np.concatenate([which, new + len(rows)]), np.concatenate([rows, more])
                inputs = [np.concatenate(pair) for pair in zip(inputs, extra, strict=True)]
        step = len(which) // _SAMPLED_PAIRS + 1
        return rows[which[::step]], [values[::step] for values in inputs]

    def pair_distances(self) -> np.ndarray:
        inputs, dim = np.array(self.pair_sample[1]).T, len(self.columns)
        return self.geometry.distances(inputs[:, dim : 2 * dim] - inputs[:, :dim])

    def notes(self, names: Sequence[object]) -> Iterator[str]:
        yield from super().notes(names)
        if self._view:
            whole = self.geometry.cutoff <= self._view.longest_reach
            yield (
                f"Particles cross the edge of the view, so the {self._near_edges:,} increments that start near it were "
                "left out. Those particles still count as partners."
                + f" Unseen ones may bias the pair terms, unless the cutoff is under {self._view.longest_reach:.3g}."
                * (not whole)
            )
        elif self.data._has_gaps:
            present = sum(~np.isnan(self.data._rows[..., k]) for k in self.columns) == len(self.columns)
            counts = np.count_nonzero(present, axis=1)[self._frames]
            if counts.min() < counts.max():
                yield (
                    f"N, the number of particles present in a frame, is {counts.min():,} to {counts.max():,}. "
                    "If the missing ones were there but unseen, the pair terms are biased."
                )
        raw = self._states(self.sample.rows, 0)
        for k in np.flatnonzero(np.mean(raw != self.geometry.wrapped(raw), axis=0) > 0.01).tolist():
            low, period = self.geometry.box[k]
            yield f"Values of {names[k]} outside its box, {low:g} to {low + period:g}, were wrapped into it."

    def refuse_if_coincident(self, row: int) -> None:
        frame = self.data._rows[row // self.n_particles][:, self.columns]
        if partners := self.geometry.coincident(frame, row % self.n_particles):
            raise DataError(
                f"Particle {partners[0]} is at the same place as {self.locate(row)}, "
                "and a pair term has no limit there. "
                "Set one of the two to NaN in such frames, or write a term that has one, such as "
                "phi(r)*(other(x) - x) without dividing by r."
            )
