"""A model's filter, ready to run on pieces of the data."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.codegen.loops.filter import compile_filter, run_filter
from sdelang.derive.filtering.state_space import StateSpace, state_space
from sdelang.derive.model.canonical import System
from sdelang.estimation.likelihoods.kalman.declared_starts import starting_moments
from sdelang.estimation.likelihoods.kalman.kernels import (
    coefficient_kernel,
    filter_kernels,
    jacobian_kernel,
    starts_diffuse,
)
from sdelang.estimation.likelihoods.kalman.laws import NORMAL, InnovationLaw
from sdelang.estimation.likelihoods.kalman.tapes import Piece
from sdelang.estimation.likelihoods.kalman.transitions import transitions
from sdelang.language.spaces.basis import Shaped

_UNKNOWN = 100.0


@functools.cache
def packed_places(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix lies in its upper triangle, taken row by row."""
    places, upper = np.zeros((size, size), dtype=int), np.triu_indices(size)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    places.flags.writeable = False
    return places


class Trials(NamedTuple):
    """The numbers of several runs over the same data, with a row for each."""

    constants: np.ndarray
    tables: np.ndarray
    levels: np.ndarray  # the states' starting means, in the lanes that have none of their own
    spreads: np.ndarray  # and their standard deviations, unless they start diffuse

    def take(self, chosen: slice) -> "Trials":
        return Trials(*(field[chosen] for field in self))


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the filter needs besides θ."""

    levels: np.ndarray
    spreads: np.ndarray
    floors: np.ndarray  # under the diagonal of Σ
    substep: float = math.inf
    overlap: int | None = 32
    skipped: int = 0  # the fewest values at the start of a path that do not count
    law: InnovationLaw = NORMAL
    anchor: Trials | None = None  # the run whose smoothed starts give each lane its own


@dataclass(frozen=True, eq=False)
class Runner:
    """It pickles, for Dask's workers."""

    system: System
    shapes: tuple[Shaped, ...]
    columns: tuple[int, ...]
    usual_step: float
    limits: np.ndarray  # of the states
    tuning: Tuning

    @property
    def space(self) -> StateSpace:
        return state_space(self.system, self.shapes)

    @property
    def skipped(self) -> int:
        """How many of a path's first values do not count, if a diffuse start does not decide that.

        With hidden states there is one more frame, since the first linearisation is poor.
        """
        space = self.space
        sought = [i for i in range(len(space.state)) if i not in space.starts]
        hidden = any(i not in space.direct for i in sought)
        needed = len(sought) + (len(space.means) if hidden else 0) if space.nonlinear else 0
        return max(needed, self.tuning.skipped, len(space.state) + len(space.delayed) if space.delayed else 0)

    def compile(self) -> None:
        """Compile the kernels before threads share the work, so that each does not compile the same."""
        space = self.space
        for smoothing in (False, True)[: 1 + (self.tuning.anchor is not None)]:
            compile_filter(filter_kernels(space, smoothing))
        if space.has_transition_matrix:
            jacobian_kernel(space), coefficient_kernel(space)

    def start(self, piece: Piece, trials: Trials, smoothing: bool = False) -> np.ndarray:
        """Return the carry before the first step."""
        space, (groups, dim, _) = self.space, piece.starts.shape
        size, runs = len(space.variables), len(trials.constants)
        diagonal = packed_places(size).diagonal()[:dim]
        triangle, diffuse = size * (size + 1) // 2, [] if smoothing else starts_diffuse(space)
        carry = np.zeros((runs, groups, filter_kernels(space, smoothing).carried, LANES))
        carry[:, :, :dim] = np.where(np.isnan(piece.starts), trials.levels[:, None, :, None], piece.starts)
        carry[:, :, size + diagonal] = trials.spreads[:, None, :, None] ** 2
        if space.delayed:
            # Nothing is known of the steps before the first, so their means are far wider than any observation.
            places = packed_places(size).diagonal()[list(space.delayed)]
            carry[:, :, size + places] = (
                _UNKNOWN * np.nanmax(abs(piece.tape.fields[:, :, : len(space.means)]))
            ) ** 2
        if space.starts:
            self._put_declared_starts(carry, piece, trials)
        for k in diffuse:
            carry[:, :, size + diagonal[k]] = 0
            # Each state then moves the observations about as much as the others, which spares digits.
            carry[:, :, size + triangle + diagonal[k]] = self.usual_step ** (-2 * space.depths.get(k, 0))
        if not space.has_transition_matrix:
            each = (carry.shape[2] - 2) // 3
            carry[:, :, 2 * each : 3 * each] = carry[:, :, :each]
        carry[:, :, -2], carry[:, :, -1] = self.skipped, len(diffuse)
        return carry

    def _put_declared_starts(self, carry: np.ndarray, piece: Piece, trials: Trials) -> None:
        """Write the moments of the declared starts over those that the carry has."""
        space, chosen, size = self.space, list(self.space.starts), len(self.space.variables)
        means, covariances = starting_moments(space, trials.constants, piece.first_inputs)
        # A search must be able to cross unstable drifts, so there a stationary start is merely very wide.
        lost = np.isnan(means) & np.isin(chosen, space.stationary)
        usual = carry[:, :, chosen].swapaxes(2, 3).reshape(means.shape)
        widths = _UNKNOWN * (trials.spreads[:, None, chosen] + abs(usual))
        wide = widths[..., None] ** 2 * np.eye(len(chosen))
        means = np.where(lost, usual, means)
        covariances = np.where(lost[..., None] & lost[..., None, :], wide, covariances)
        moments = np.concatenate([means, covariances.reshape(*means.shape[:2], -1)], axis=-1)
        entries = [*chosen, *(size + packed_places(size)[np.ix_(chosen, chosen)].ravel())]
        carry[:, :, entries] = moments.reshape(*carry.shape[:2], LANES, -1).swapaxes(2, 3)

    def run(
        self,
        piece: Piece,
        trials: Trials,
        reference: tuple[np.ndarray, ...] = (),
        smoothing: bool = False,
        carry: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield what `run_filter` does, whose origin and weights are the `reference`."""
        space, tables = self.space, trials.tables
        if space.has_transition_matrix:
            tables = transitions(space, trials.constants, piece.steps).reshape(len(tables), -1)
        kernels = filter_kernels(space, smoothing)
        arguments = compile_filter(kernels).arguments_of_runs(trials.constants, tables)
        carry = self.start(piece, trials, smoothing) if carry is None else carry
        return run_filter(kernels, arguments, piece.tape, carry, *reference)

    def recorded(self, piece: Piece, trials: Trials, smoothing: bool = False) -> np.ndarray:
        """Return what the first run records, as (steps, groups, recorded, LANES)."""
        return np.concatenate(
            [rows[0].copy() for _, rows in self.run(piece, trials.take(slice(1)), (), smoothing)]
        )
