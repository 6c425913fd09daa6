"""The increments of a field's modes."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.data.trajectories import Trajectories
from sdelang.derive.fields.grids import held_modes, modes_of
from sdelang.derive.fields.jets import jet, places
from sdelang.derive.model.canonical import TIME, System
from sdelang.errors import DataError, ModelError
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.notes import CAUTION, ILL_POSED, Note
from sdelang.language.model import Model

_STRETCHES_SAMPLED = 12


class Stretch(NamedTuple):
    """Successive frames, with zero for what is missing. Window n starts at frame n, and counts if `keep[n]`."""

    states: np.ndarray
    times: np.ndarray
    steps: np.ndarray  # to the next frame, or 1 where there is none
    keep: np.ndarray


class FieldIncrements(Increments):
    """A row is a frame. Each mode in it counts as one increment of a single state, in units of its noise."""

    sample_size = 256

    def __init__(self, model: Model, data: Trajectories, modes: Any, timed: bool) -> None:
        self.modes = modes_of(model, "fit")
        self.chosen, columns = held_modes(model, data, modes)
        super().__init__(data, columns, np.full((len(columns), 2), (-np.inf, np.inf)), timed)
        self.spectrum = self.modes.strengths[self.chosen] ** 2
        if not self.spectrum.any():
            raise ModelError(
                "The spectrum is zero on all the observed modes. For no noise, leave dW out of the equation."
            )
        self.weights = np.divide(1, self.spectrum, out=np.zeros(len(columns)), where=self.spectrum > 0)
        self.per_row = int(np.count_nonzero(self.spectrum))
        self.count *= self.per_row

    @property
    def members(self) -> int:
        return len(self.columns)

    def stretches(self, most: int, thinning: int = 1) -> Iterator[Stretch]:
        """Stretches of up to `most` windows."""
        # Shorter ones for a sample, so that it still comes from all over the data.
        shorter = max(len(self.keep) // (_STRETCHES_SAMPLED * thinning), 16)
        length, span = most if thinning == 1 else min(most, shorter), self.layout.span
        consecutive = self.columns == list(range(self.columns[0], self.columns[-1] + 1))
        columns = slice(self.columns[0], self.columns[-1] + 1) if consecutive else self.columns
        for first in self._firsts(length, thinning):
            states = self._rows[first : first + length + span, columns]
            keep = self.keep[first : first + len(states) - span]
            rows = np.arange(first, first + len(states))
            times = self._times_at(rows, 0) if self.layout.timed else np.zeros(len(rows))
            steps = np.diff(times) if self.step is None else np.full(len(rows) - 1, self.step)
            yield Stretch(
                np.nan_to_num(states) if self.data._has_gaps else states,
                times,
                np.where(steps > 0, steps, 1),
                keep,
            )

    def _firsts(self, length: int, thinning: int) -> list[int]:
        firsts = np.arange(0, len(self.keep), length)
        return firsts[np.logical_or.reduceat(self.keep, firsts)][::thinning].tolist()

    @functools.cached_property
    def frames(self) -> np.ndarray:
        """Some rows from all over the data."""
        return self.sample.rows

    @functools.cached_property
    def variances(self) -> np.ndarray:
        batch = self.batch(self.frames)
        variance = np.mean(batch.changes**2 @ self.weights / batch.steps) / self.per_row
        if not variance:
            raise DataError("The observed modes never change, so there are no dynamics to learn.")
        return np.array([variance])

    def variables(self, system: System) -> dict[sp.Symbol, np.ndarray]:
        batch, axes = self.batch(self.frames), self.modes.axes
        found = {
            x: np.linspace(*axis.ends, 4 * count)
            for x, axis, count in zip(places(len(axes)), axes, self.modes.counts, strict=True)
        }
        size = np.sqrt(np.mean(np.sum(batch.states**2, axis=1)) / np.prod([axis.length for axis in axes]))
        return (
            found
            | {jet(()): size * np.linspace(-2, 2, 13)}
            | ({TIME: batch.times} if self.layout.timed else {})
        )

    def notes(self, names: Sequence[object]) -> Iterator[str]:
        if len(self.chosen) < len(self.modes):
            yield (
                f"{len(self.chosen):,} of the {len(self.modes):,} modes were observed. The others were taken as zero, "
                "and the errors leave out the bias from that."
            )
        if self.per_row < len(self.chosen):
            yield f"{len(self.chosen) - self.per_row:,} modes have no noise, and were left out of the likelihood."

    def cautions(self, model: Model) -> list[Note]:
        times = self._times_at(self.frames, 0)
        dynamics = dynamics_of(model, (times.min(), times.max()))
        return [
            Note(text, ILL_POSED if text is dynamics.ill_posed else CAUTION) for text in dynamics.cautions
        ]

    @property
    def wider_data(self) -> str:
        return f"use a smaller space: the {len(self.chosen):,} observed modes cannot identify this one"
