"""The pseudo-spectral method by fast transforms, in threads, on slabs of the grid that stay in the cache."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.fft

from sdelang.codegen.fields.grid import Grid, Waves
from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.codegen.runtime.threads import thread_count, together
from sdelang.derive.fields.transforms import along_axes, in_modes, on_grid

# Below so many functions, a product with a matrix is faster. A line of them has the cost of a call to itself.
_FEWEST_FUNCTIONS, _FEWEST_ON_A_LINE = 96, 256
_VALUES_IN_A_SLAB = 1 << 16


class _Fast:
    """It multiplies rows from the right, as the matrix of its `Waves` would."""

    __array_ufunc__ = None

    def __init__(self, waves: Waves) -> None:
        self._functions, self._points, self._is_test = waves.functions, len(waves.rule.nodes), waves.is_test
        _, turns, heights, *_ = waves.arguments
        self._turns, self._heights = (
            turns.astype(int),
            heights * (waves.rule.weights[0] if waves.is_test else 1),
        )

    def __len__(self) -> int:
        return self._points if self._is_test else self._functions


class _Periodic(_Fast):
    """The sine and the cosine of a frequency lie side by side, and so are one complex number."""

    def __init__(self, waves: Waves) -> None:
        super().__init__(waves)
        numbers = np.arange(self._functions // 2 + 1)
        first = (2 * numbers - 1).clip(0)
        factors = (
            self._heights[first]
            * 1j ** (self._turns[first] % 4)
            * np.exp(1j * np.pi * numbers / self._points)
        )
        self._factors = factors.conj() if self._is_test else factors / np.where(numbers, 2, 1)

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        kept, stop = len(self._factors), self._functions + 1
        if self._is_test:
            pairs = (scipy.fft.rfft(rows)[:, :kept] * self._factors).view(float)
            pairs[:, 1] = pairs[:, 0]
            return pairs[:, 1:stop]
        spectrum = np.zeros((len(rows), self._points // 2 + 1), complex)
        pairs = spectrum.view(float)
        pairs[:, 0], pairs[:, 2:stop] = rows[:, 0], rows[:, 1:]
        spectrum[:, :kept] *= self._factors
        return scipy.fft.irfft(spectrum, self._points, norm="forward", overwrite_x=True)


class _Walled(_Fast):
    """Sines or cosines, by the discrete transforms of types 2 and 3, or of type 4 between unlike ends."""

    def __init__(self, waves: Waves) -> None:
        super().__init__(waves)
        numbers, turn = waves.axis.wave(np.arange(self._functions))[0], self._turns[0] % 4
        self._transform = scipy.fft.dst if turn % 2 else scipy.fft.dct
        self._type = 4 if waves.axis.is_mixed else 2 if self._is_test else 3
        whole = (numbers == 0) & (not self._is_test)
        self._factors = self._heights * (1, -1, -1, 1)[turn] * np.where(whole, 1, 0.5)
        first = 0 if waves.axis.is_mixed else int(numbers[0]) - turn % 2
        # The derivative of a constant has no place among the sines.
        self._own, self._slots = slice(max(-first, 0), None), slice(max(first, 0), first + self._functions)

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(rows), self._functions if self._is_test else self._points))
        if self._is_test:
            waves = self._transform(rows, self._type)[:, self._slots]
            np.multiply(waves, self._factors[self._own], out=padded[:, self._own])
            return padded
        np.multiply(rows[:, self._own], self._factors[self._own], out=padded[:, self._slots])
        return self._transform(padded, self._type, overwrite_x=True)


def transform_for(waves: Waves, fewest: int = _FEWEST_FUNCTIONS) -> Any:
    """Return a fast transform where the nodes are even, enough, and have small prime factors. Else return a matrix."""
    points = len(waves.rule.nodes)
    fits = waves.rule.is_even and points > waves.functions + 1 and scipy.fft.next_fast_len(points) == points
    if not fits or waves.functions < fewest:
        return waves.matrix()
    return (_Periodic if waves.axis.boundary == "periodic" else _Walled)(waves)


class Pseudospectral:
    """The modes of some fluxes, which `pointwise(places, time, derivatives)` computes on a grid."""

    def __init__(
        self, plan: Grid, pointwise: Callable[[Sequence[Any], Any, Sequence[Any]], list[Any]]
    ) -> None:
        fewest = _FEWEST_FUNCTIONS if len(plan.places) > 1 else _FEWEST_ON_A_LINE
        self._grid, self._pointwise = plan.made(lambda waves: transform_for(waves, fewest)), pointwise
        self._lines = len(plan.analysis[0][0].rule.nodes)
        self._places = [x.reshape(self._lines, -1) for x in plan.places]
        # The fast loops take the first axis last, so that its transform needs no transposition.
        self._counts = [[waves.functions for waves in own] for own in plan.analysis]
        self._sources, self._presents = (
            {
                f: own[f].reshape(w[0].functions, -1).T.copy()
                for f, w in zip(plan.reads, plan.synthesis, strict=True)
            }
            for own in (plan.source, plan.present)
        )
        self._targets = {
            field: np.ravel_multi_index(
                np.divmod(plan.target[field], size := np.prod(counts[1:], dtype=int))[::-1], (size, counts[0])
            )
            for field, counts in zip(plan.writes, self._counts, strict=True)
        }

    def __call__(self, state: np.ndarray, time: Any) -> np.ndarray:
        """For (rows, states), at one time or at a column of times."""
        grid = self._grid
        if len(state) * len(grid.places[0]) <= _VALUES_IN_A_SLAB:
            return self._whole(state, time)
        result, times = (
            np.zeros((len(state), sum(map(len, grid.target)))),
            np.broadcast_to(time, (len(state), 1)),
        )
        if len(grid.places) > 1 and len(grid.places[0]) > _VALUES_IN_A_SLAB:
            for row, now, out in zip(state, times[:, 0], result, strict=True):
                self._by_slabs(row, now, out)
            return result

        def some_rows(rows: slice) -> None:
            result[rows] = self._whole(state[rows], times[rows])

        _in_threads(some_rows, len(state), len(grid.places[0]))
        return result

    def _whole(self, state: np.ndarray, time: Any) -> np.ndarray:
        return in_modes(
            self._pointwise(self._grid.places, time, on_grid(state, self._grid)), self._grid, state
        )

    def _by_slabs(self, state: np.ndarray, time: float, result: np.ndarray) -> None:
        grid, lines = self._grid, self._lines
        halves = [np.empty((len(self._sources[field]), lines)) for field in grid.reads]
        returns = [np.empty((np.prod(counts[1:], dtype=int), lines)) for counts in self._counts]
        sums = {
            field: np.zeros((len(own), counts[0]))
            for field, own, counts in zip(grid.writes, returns, self._counts, strict=True)
        }
        across = max(map(len, (*halves, *returns)))

        def begin(some: slice) -> None:
            for field, own, half in zip(grid.reads, grid.synthesis, halves, strict=True):
                if len(half[some]):
                    half[some] = (state.take(self._sources[field][some]) * self._presents[field][some]) @ own[
                        0
                    ]

        def slab(some: slice) -> None:
            derivatives = [
                along_axes(half[:, some].T, own[1:]) for half, own in zip(halves, grid.synthesis, strict=True)
            ]
            where = [x[some] for x in self._places]
            for flux, own, out in zip(
                self._pointwise(where, time, derivatives), grid.analysis, returns, strict=True
            ):
                out[:, some] = along_axes(np.broadcast_to(flux, where[0].shape), own[1:]).T

        def finish(some: slice) -> None:
            for field, own, out in zip(grid.writes, grid.analysis, returns, strict=True):
                if len(out[some]):
                    sums[field][some] += out[some] @ own[0]

        _in_threads(begin, across, lines)
        _in_threads(slab, lines, self._places[0].shape[1])
        _in_threads(finish, across, lines)
        for field, own in sums.items():
            own.take(self._targets[field], out=result.reshape(len(grid.target), -1)[field], mode="clip")


def _in_threads(work: Callable[[slice], None], count: int, width: int) -> None:
    """Do the work for slices of `count` rows of this width. The slices do not depend on the number of threads."""
    pieces = min(2 * -(-count * width // (2 * _VALUES_IN_A_SLAB)), count)
    ends = [count * k // pieces for k in range(pieces + 1)]
    slices, threads = list(itertools.starmap(slice, itertools.pairwise(ends))), min(thread_count(), pieces)

    @np.errstate(all="ignore")
    def share(thread: int) -> None:
        for some in slices[thread::threads]:
            work(some)

    with ONE_BLAS_THREAD:
        together(share, threads)
