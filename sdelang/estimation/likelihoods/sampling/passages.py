"""The data as a particle filter reads them: the fields of every path, substep and row, some rows at a time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sdelang.codegen.loops.sieve import Passage
from sdelang.data.trajectories import Trajectories
from sdelang.derive.filtering.guidance import BOOST, REMAINING
from sdelang.derive.model.canonical import STEP, TIME
from sdelang.derive.schemes.step import NOISE_SCALE
from sdelang.estimation.likelihoods.kalman.stretches import observed_spans
from sdelang.estimation.likelihoods.sampling.kernels import KEEP, Layout
from sdelang.language.inputs import IMPULSE, LINEAR

_BOOSTED = 0.2  # jumps that each source is given beyond its own, from one row to the next
_MOST_SUBSTEPS, _SUBSTEPS_AT_ONCE = 10_000, 4096


class Course(NamedTuple):
    """How a model's samples go through some data."""

    layout: Layout
    data: Trajectories
    columns: Sequence[int]  # the observed ones, and then the inputs
    substep: float
    second_order: bool
    spreads: np.ndarray  # of each state that begins before its first reading
    given: int = 0  # the rows at the start of each path that do not count

    def passages(self, blind: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray, Passage]]:
        """Yield rows of the data, which of their values count, and their passage. A `blind` one sees no value."""
        data, seen = self.data, list(self.columns[: len(self.layout.means)])
        starts, stops = observed_spans(data, seen, bool(self.layout.equations.starts))
        lengths = stops - starts
        ages = np.arange(lengths.sum()) - (np.cumsum(lengths) - lengths).repeat(lengths)
        rows, counter = starts.repeat(lengths) + ages, 0
        times = data._clock.at(rows, data._lengths)
        steps = (np.diff(times, prepend=0) if data.dt is None else data.dt) * (ages > 0)
        counts = np.ceil(steps / self.substep * (1 - 1e-6)).clip(1, _MOST_SUBSTEPS).astype(int)
        for some in np.split(
            np.arange(len(rows)), np.flatnonzero(np.diff(counts.cumsum() // _SUBSTEPS_AT_ONCE)) + 1
        ):
            present = ~np.isnan(data._rows[rows[some]][:, seen])
            present[np.ix_(ages[some] == 0, list(self.layout.read.values()))] = False
            parts = rows[some], ages[some] == 0, times[some], steps[some], counts[some]
            passage = self._passage(*parts, present & (not blind), counter)
            yield rows[some], present & (ages[some, None] >= self.given), passage
            counter += int(counts[some].sum())

    def _passage(
        self,
        rows: np.ndarray,
        begins: np.ndarray,
        times: np.ndarray,
        steps: np.ndarray,
        counts: np.ndarray,
        present: np.ndarray,
        counter: int,
    ) -> Passage:
        layout, width, ends = self.layout, len(self.layout.means), counts.cumsum()
        now, before = (self.data._rows[at][:, list(self.columns)].T for at in (rows, rows - ~begins))
        of_rows = {TIME: times} | dict(zip((*layout.seen, *layout.inputs), np.nan_to_num(now), strict=True))
        of_rows |= dict(zip(layout.present, present.T.astype(float), strict=True))
        row = np.arange(len(rows)).repeat(counts)
        number = np.arange(len(row)) - (ends - counts)[row]
        length, place = (steps / counts)[row], (number + self.second_order / 2) / counts[row]
        of_substeps = {symbol: of_rows[symbol][row] for symbol in (*layout.seen, *layout.present)} | {
            TIME: times[row] - (1 - place) * steps[row],
            STEP: length,
            NOISE_SCALE: np.sqrt(length),
            REMAINING: (counts[row] - 1 - number) * length,
            BOOST: np.divide(_BOOSTED * present.any(axis=1), steps, out=0 * steps, where=steps > 0)[row],
            KEEP: (number > 0).astype(float),
        }
        for symbol in layout.present:
            of_substeps[symbol] = of_substeps[symbol] * (length > 0)
        kinds = layout.equations.between_samples.values()
        for symbol, kind, first, last in zip(layout.inputs, kinds, before[width:], now[width:], strict=True):
            of_substeps[symbol] = first[row] + (place * (last - first)[row] if kind == LINEAR else 0)
            if kind == IMPULSE:
                of_substeps[symbol] = np.divide(
                    first[row] * (number == 0), length, out=0 * length, where=length > 0
                )
        for symbol, exposure in zip(layout.shutters, layout.exposures.values(), strict=True):
            open_for = float(exposure.share) * counts[row]
            of_substeps[symbol] = (number + 1 - (counts[row] - open_for)).clip(0, 1) / open_for
        of_paths = {symbol: values[begins] for symbol, values in of_rows.items()}
        for state, k in layout.read.items():
            of_paths[layout.loose[k]] = np.isnan(now[k, begins]) * self.spreads[state]
            known = np.flatnonzero(~np.isnan(column := self.data._rows[:, self.columns[k]]))
            of_paths[layout.seen[k]] = column[
                known[np.searchsorted(known, rows[begins]).clip(0, len(known) - 1)]
            ]
        plan = np.column_stack(
            [np.where(begins, begins.cumsum() - 1, -1), ends - counts, ends, present.any(axis=1)]
        )
        return Passage(plan.astype(np.int64), counter, of_paths, of_substeps, of_rows)
