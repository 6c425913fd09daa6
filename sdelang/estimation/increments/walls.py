"""Increments between walls. One that starts a few of its own sizes away from a wall knows nothing of it."""

import copy
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.increments.paths import Batch, Increments
from sdelang.language.equations import Equations

# In root mean squares of the increments near the wall. From there, one step in a thousand reaches it.
_MARGIN = 3.3
_FEWEST_NEAR = 30


class WalledIncrements(Increments):
    """Only the start decides whether an increment counts, so leaving some out biases nothing."""

    def __init__(
        self,
        data: Trajectories,
        columns: Sequence[int],
        equations: Equations,
        timed: bool,
        margins: np.ndarray | None = None,
    ) -> None:
        self._walls, self._limits = equations.at_walls("reflect", "absorb"), equations.limits
        super().__init__(data, columns, np.where(self._walls, [-np.inf, np.inf], self._limits), timed)
        boxes = [(0, 0) if ends is None else (ends[0], ends[1] - ends[0]) for ends in equations.boxes]
        self._lows, self._periods = np.array(boxes, dtype=float).T
        self._present, self._margins = self.keep, self.needed_margins() if margins is None else margins
        vars(self).pop("sample", None)
        before = self.count
        self._use(self.keep & self._clear(1))
        self.near_walls, self.total_count = before - self.count, before

    def needed_margins(self) -> np.ndarray:
        """Return how far from each wall an increment must start, as the sample shows it."""
        margins = np.zeros(self._walls.shape)
        for k, end in np.argwhere(self._walls) if self.count else ():
            margins[k, end] = self._margin(abs(self.sample.states[:, k] - self._limits[k, end]), k)
        return margins

    def _margin(self, distances: np.ndarray, state: int) -> float:
        squares = self.sample.changes[np.argsort(distances), state] ** 2
        # Steps at the wall are cut short by it, so those within twice the margin count.
        near = np.count_nonzero(distances < 2 * _MARGIN * np.sqrt(squares.mean()))
        return float(_MARGIN * np.sqrt(squares[: max(near, _FEWEST_NEAR)].mean()))

    def _clear(self, span: int) -> np.ndarray:
        clear, rows = np.ones(len(self.keep), dtype=bool), self._rows[: len(self.keep)]
        for k, end in np.argwhere(self._walls):
            inward = (rows[:, self.columns[k]] - self._limits[k, end]) * (1 - 2 * end)
            clear[: len(rows)] &= ~(inward <= self._margins[k, end] * np.sqrt(span))
        return clear

    def windows(self, span: int, ma_order: int = 0) -> Self:
        whole = copy.copy(self)
        whole._use(self._present)
        windows, clear = super(WalledIncrements, whole).windows(span, ma_order), self._clear(span)
        windows._flags[: len(clear)] &= clear
        windows._use(windows._flags[: windows._window_rows()])
        return windows

    def batch(self, rows: np.ndarray) -> Batch:
        plain, periods = super().batch(rows), self._periods
        if not periods.any():
            return plain
        lengths = np.where(periods > 0, periods, np.inf)
        return plain._replace(
            states=plain.states - periods * np.floor((plain.states - self._lows) / lengths),
            changes=plain.changes - periods * np.rint(plain.changes / lengths),
        )

    def starts(self, rows: np.ndarray) -> list[np.ndarray]:
        return self.batch(rows).inputs

    def notes(self, names: Sequence[object]) -> Iterator[str]:
        yield from super().notes(names)
        if self.near_walls:
            yield (
                f"{self.near_walls / self.total_count:.0%} of the increments start within "
                f"{self._margins.max():.2g} of a wall, which they may have touched. They were left out."
            )


def beyond_walls(equations: Equations, data: Trajectories, columns: Sequence[int]) -> str:
    """Return a sentence on the values that lie beyond a wall, or nothing if there are none."""
    rows, limits = data._rows.reshape(-1, data.dim), equations.limits
    for k, end in np.argwhere(equations.at_walls("reflect", "absorb")):
        beyond = (limits[k, end] - rows[:, columns[k]]) * (1 - 2 * end)
        outside = np.flatnonzero(beyond > 1e-12 * abs(limits[k, end]))
        if equations.walls[k][end] == "absorb" and data.particles is None:
            # A trial may end with the point that crossed.
            later = np.isin(outside + 1, data._ends) | np.isnan(
                rows[np.minimum(outside + 1, len(rows) - 1), columns[k]]
            )
            outside = outside[~later]
        if len(outside):
            return (
                f"{len(outside):,} value(s) of {equations.state[k]} lie beyond its wall at {limits[k, end]:g}, first "
                f"{rows[outside[0], columns[k]]:.6g} at {data._locate(outside[0] // (data.particles or 1))}."
            )
    return ""
