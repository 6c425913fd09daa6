"""The pseudo-spectral method by fast transforms, in threads, on slabs of the grid that stay in the cache.

Each pass transforms the last axis of a buffer, and writes it as the first of the next. So nothing is transposed or
padded apart from the transforms. The signs and heights of the waves are applied once, to the modes.
"""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from sdelang.codegen.fields.grid import Grid, Waves
from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.codegen.runtime.threads import thread_count, together
from sdelang.derive.fields.transforms import in_modes, on_grid

# Below so many functions, a product with a matrix is faster. A single line must also repay the calls.
_FEWEST_FUNCTIONS, _FEWEST_ON_A_LINE = 96, 400
_VALUES_IN_A_SLAB = 1 << 16


class _Matrix:
    """A transform between `points` values and a line of `width` numbers. Function k is `factors[k]` in `slots[k]`."""

    def __init__(self, waves: Waves) -> None:
        self.points, self.width = len(waves.rule.nodes), waves.functions
        self.slots, self.factors, self._matrix = np.arange(self.width), np.ones(self.width), waves.matrix()

    @functools.cached_property
    def used(self) -> int:
        return int(self.slots.max()) + 1

    def __call__(self, lines: np.ndarray, out: np.ndarray) -> None:
        out[...] = lines @ self._matrix


class _Periodic(_Matrix):
    """The cosine and the sine of a frequency are the two parts of a complex number."""

    def __init__(self, waves: Waves) -> None:
        _, turns, heights, *_ = waves.arguments
        numbers, turns = (np.arange(waves.functions) + 1) // 2, turns.astype(int) % 4
        self.points, self._is_test = len(waves.rule.nodes), waves.is_test
        self.width, self.slots = 2 * (self.points // 2 + 1), 2 * numbers + turns % 2
        scales = waves.rule.weights[0] if waves.is_test else np.where(numbers, 0.5, 1) * self.points
        self.factors = heights * np.where(turns < 2, 1, -1) * scales

    def __call__(self, lines: np.ndarray, out: np.ndarray) -> None:
        if self._is_test:
            np.fft.rfft(lines, out=out.view(complex))
        else:
            np.fft.irfft(lines.view(complex), self.points, out=out)


class _Walled(_Matrix):
    """Sines or cosines, by the discrete transforms of types 2 and 3, or of type 4 between unlike ends."""

    def __init__(self, waves: Waves) -> None:
        _, turns, heights, *_ = waves.arguments
        numbers, turn = waves.axis.wave(np.arange(waves.functions))[0], int(turns[0]) % 4
        self.points = self.width = len(waves.rule.nodes)
        self._transform = scipy.fft.dst if turn % 2 else scipy.fft.dct
        self._type = 4 if waves.axis.is_mixed else 2 if waves.is_test else 3
        # The derivative of a constant has no place among the sines, and so takes a spare one.
        self.slots = (np.ceil(numbers) - (turn % 2 or waves.axis.is_mixed)).astype(int)
        self.slots[self.slots < 0] = waves.functions
        scales = waves.rule.weights[0] / 2 if waves.is_test else np.where(numbers, 0.5, 1)
        self.factors = heights * (1, -1, -1, 1)[turn] * scales

    def __call__(self, lines: np.ndarray, out: np.ndarray) -> None:
        out[...] = self._transform(lines, self._type)


def transform_for(waves: Waves, fewest: int = _FEWEST_FUNCTIONS) -> _Matrix:
    """Return a fast transform where the rule allows one and there are functions enough, or else a matrix."""
    points = len(waves.rule.nodes)
    if not waves.rule.is_fast or points <= waves.functions + 1 or waves.functions < fewest:
        return _Matrix(waves)
    return (_Periodic if waves.axis.boundary == "periodic" else _Walled)(waves)


class _Chain:
    """The transforms of one derivative or flux along all axes, with the buffers of so many rows between them."""

    def __init__(self, transforms: Sequence[_Matrix], entries: np.ndarray, rows: int) -> None:
        """`entries` are the modes' places in the tensor of all products of functions."""
        self.transforms, dim = transforms, len(transforms)
        self.buffers = [
            np.zeros(
                (
                    rows,
                    *(t.points for t in transforms[:k][::-1]),
                    *(t.used for t in transforms[:k:-1]),
                    own.width,
                )
            )
            for k, own in enumerate(transforms)
        ]
        index = np.unravel_index(entries, [len(own.slots) for own in transforms])
        slots = tuple(own.slots[k] for own, k in zip(transforms, index, strict=True))
        self.places = np.ravel_multi_index(slots[::-1], self.buffers[0].shape[-dim:])
        self.factors = np.prod([own.factors[k] for own, k in zip(transforms, index, strict=True)], axis=0)
        self._order = np.argsort(self.places)
        self._ordered_places, self._ordered_factors = self.places[self._order], self.factors[self._order]

    def load(self, modes: np.ndarray) -> None:
        """Put rows of modes into the first buffer. Writing in its own order is the faster."""
        for buffer, own in zip(self.buffers[0], modes, strict=True):
            ordered = own.take(self._order, mode="clip")
            ordered *= self._ordered_factors
            buffer.reshape(-1)[self._ordered_places] = ordered

    def pair(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Return an axis as lines of coefficients, and as lines of values inside the next buffer."""
        values = self.buffers[axis + 1][0][..., : self.transforms[axis + 1].used]
        return self.buffers[axis][0], np.moveaxis(values, 0, -1)


class Pseudospectral:
    """The modes of some fluxes, which `pointwise(places, time, derivatives)` computes on a grid."""

    def __init__(
        self, plan: Grid, pointwise: Callable[[Sequence[Any], Any, Sequence[Any]], list[Any]]
    ) -> None:
        self._plan, self._pointwise, self._dim = plan, pointwise, len(plan.places)
        self._fewest = _FEWEST_FUNCTIONS if self._dim > 1 else _FEWEST_ON_A_LINE
        shape = [len(waves.rule.nodes) for waves in plan.analysis[0]]
        order = [*range(self._dim - 1)[::-1], self._dim - 1]
        self._places = [x.reshape(shape).transpose(order).reshape(-1, shape[-1]) for x in plan.places]
        self._is_small = len(plan.places[0]) < (
            _VALUES_IN_A_SLAB / 2 if self._dim > 1 else _FEWEST_ON_A_LINE * 2
        )
        self._own = threading.local()

    @functools.cached_property
    def _matrices(self) -> Grid:
        return self._plan.made(Waves.matrix)

    @functools.cached_property
    def _transforms(self) -> Grid:
        return self._plan.made(functools.partial(transform_for, fewest=self._fewest))

    def __call__(self, state: np.ndarray, time: Any) -> np.ndarray:
        """For (rows, states), at one time or at a column of times."""
        points = len(self._plan.places[0])
        if self._is_small and len(state) * points <= _VALUES_IN_A_SLAB:
            return self.by_matrices(state, time)
        result, times = (
            np.zeros((len(state), sum(map(len, self._plan.target)))),
            np.broadcast_to(time, (len(state), 1)),
        )

        def some_rows(rows: slice) -> None:
            if self._is_small:
                result[rows] = self.by_matrices(state[rows], times[rows])
            else:
                self._by_passes(state[rows], times[rows], result[rows])

        with ONE_BLAS_THREAD if self._is_small or self._has_matrices else contextlib.nullcontext():
            if self._is_small or self._dim == 1:
                _in_threads(some_rows, len(state), len(state) * points)
            else:
                for row in range(len(state)):
                    some_rows(slice(row, row + 1))
        return result

    @functools.cached_property
    def _has_matrices(self) -> bool:
        grid = self._transforms
        return any(type(own) is _Matrix for own in itertools.chain(*grid.synthesis, *grid.analysis))

    def by_matrices(self, state: np.ndarray, time: Any) -> np.ndarray:
        grid = self._matrices
        return in_modes(self._pointwise(grid.places, time, on_grid(state, grid)), grid, state)

    def _chains(self, rows: int) -> tuple[list[_Chain], list[_Chain]]:
        """Return this thread's chains for the derivatives and for the fluxes."""
        made, grid = vars(self._own).setdefault("chains", {}), self._transforms
        if rows not in made:
            entries = [
                np.flatnonzero(own)[np.argsort(source[own > 0])]
                for source, own in zip(grid.source, grid.present, strict=True)
            ]
            made[rows] = [
                [_Chain(own, entries[field], rows) for field, own in zip(*pair, strict=True)]
                for pair in ((grid.reads, grid.synthesis), (grid.writes, grid.analysis))
            ]
        return made[rows]

    def _by_passes(self, state: np.ndarray, time: np.ndarray, result: np.ndarray) -> None:
        grid, rows, (jets, fluxes) = self._plan, len(state), self._chains(len(state))
        fields, lines = state.reshape(rows, -1, len(grid.target[0])), self._places[0].shape
        for field, chain in zip(grid.reads, jets, strict=True):
            chain.load(fields[:, field])

        def passes(axis: int, chains: list[_Chain], direction: int) -> None:
            pairs: list[Any] = [(chain.transforms[axis], *chain.pair(axis)[::direction]) for chain in chains]

            def work(some: slice) -> None:
                for transform, source, target in pairs:
                    transform(source[some], target[some])

            _in_threads(
                work, max(len(source) for _, source, _ in pairs), sum(own.size for _, own, _ in pairs)
            )

        def slab(some: slice) -> None:
            derivatives, where = [], [x[some] for x in self._places]
            for chain in jets:
                own = chain.buffers[-1].reshape(-1, chain.transforms[-1].width)[some]
                derivatives.append(np.empty((len(own), lines[1])))
                chain.transforms[-1](own, derivatives[-1])
            for flux, chain in zip(self._pointwise(where, time, derivatives), fluxes, strict=True):
                own = chain.buffers[-1].reshape(-1, chain.transforms[-1].width)[some]
                chain.transforms[-1](np.broadcast_to(flux, (len(own), lines[1])), own)

        for axis in range((self._dim - 1) * bool(jets)):
            passes(axis, jets, 1)
        if self._dim == 1:
            slab(slice(None))
        else:
            _in_threads(slab, lines[0], math.prod(lines))
        for axis in reversed(range(self._dim - 1)):
            passes(axis, fluxes, -1)
        for field, chain in zip(grid.writes, fluxes, strict=True):
            modes = chain.buffers[0].reshape(rows, -1).take(chain.places, axis=1, mode="clip")
            result.reshape(rows, len(grid.target), -1)[:, field] += np.multiply(
                modes, chain.factors, out=modes
            )


def _in_threads(work: Callable[[slice], None], count: int, values: int) -> None:
    """Do the work for slices of `count` rows that hold so many values. Each thread takes the next that is left."""
    pieces = min(2 * max(round(values / (2 * _VALUES_IN_A_SLAB)), 1), count)
    # The transforms take several lines at once.
    ends = [
        count * k // pieces // 4 * 4 if count >= 8 * pieces else count * k // pieces for k in range(pieces)
    ]
    slices = iter(list(itertools.starmap(slice, itertools.pairwise([*ends, count]))))

    @np.errstate(all="ignore")
    def share(thread: int) -> None:
        for some in slices:
            work(some)

    together(share, min(thread_count(), pieces))
