"""Frames made ready for a model: matched to its fields, without dead sensors, and with lost pixels filled."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdelang.data.frames import Frames
from sdelang.errors import DataError
from sdelang.language.fields import Field


class Window(NamedTuple):
    fields: tuple[Field, ...]
    values: tuple[np.ndarray, ...]  # (paths, times, *grid) for each
    grid: tuple[np.ndarray, ...]
    times: np.ndarray
    gappy: bool
    is_quiet: bool = False  # whether the model says that the process has no noise

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values[0].shape

    def chunk(self, field: int, frames: slice) -> np.ndarray:
        """Return some frames of a field as (times, paths, *grid), in double precision."""
        values = np.ascontiguousarray(self.values[field][:, frames].swapaxes(0, 1), dtype=float)
        return _with_lone_pixels(values, self.grid) if self.gappy else values

    def roughness(self) -> np.ndarray:
        """Return, for each field, the largest variance that independent errors of its pixels could have."""
        every, found = slice(None, None, self.values[0].size // 2**18 + 1), []
        for values in self.values:
            bends = (np.diff(values[:, every].astype(float), 2, axis) ** 2 for axis in range(2, values.ndim))
            found.append(
                min((np.nanmean(own) / 6 for own in bends if np.isfinite(own).any()), default=np.inf)
            )
        return np.array(found)

    def spreads(self) -> np.ndarray:
        """Return each field's standard deviation."""
        every = slice(None, None, self.values[0].size // 2**20 + 1)
        spreads = [
            np.nanstd(own) if np.isfinite(own).any() else 0 for own in (v[:, every] for v in self.values)
        ]
        return np.array([own or 1.0 for own in spreads], dtype=float)


def _matched(wanted: Sequence[str], given: Sequence[str], what: str) -> list[str]:
    """Return the given name for each wanted one: its own, or that in the same place if no names agree."""
    if set(wanted) <= set(given):
        return list(wanted)
    if len(wanted) != len(given) or any(
        name in given and given.index(name) != k for k, name in enumerate(wanted)
    ):
        raise DataError(
            f"The model has the {what} {', '.join(wanted)}, but the frames have {', '.join(given)}."
        )
    return list(given)


def window_on(frames: Frames, fields: Sequence[Field]) -> Window:
    coordinates = _matched([x.name for x in fields[0].args], list(frames.grid), "coordinates")
    if len(coordinates) != len(frames.grid):
        raise DataError(
            f"The model has the coordinates {', '.join(coordinates)}, but the frames have {', '.join(frames.grid)}."
        )
    order = [0, 1, *(2 + list(frames.grid).index(name) for name in coordinates)]
    values = [
        frames.values[name].transpose(order)
        for name in _matched([u.name for u in fields], frames.names, "fields")
    ]
    axes, gappy = [frames.times, *(frames.grid[name] for name in coordinates)], False
    for k in range(len(values)):
        lost = np.isnan(values[k])
        gappy |= bool(lost.any())
        # A frame or a sensor without any value only makes the others uneven.
        for axis in range(1, lost.ndim) if lost.any() else ():
            dead = lost.all(axis=tuple(j for j in range(lost.ndim) if j != axis))
            if axis > 1:
                dead &= ~(np.append(dead[1:], False) & np.append(False, dead[:-1]))
            if dead.any():
                *values, lost = (own.compress(~dead, axis) for own in (*values, lost))
                axes[axis - 1] = axes[axis - 1][~dead]
    if len(axes[0]) < 2:
        raise DataError("Fewer than two frames have any values. All the others are masked.")
    if not gappy and all(np.all(own[:, k] == own[:, 0]) for k in range(1, len(axes[0])) for own in values):
        raise DataError("The frames never change, so there are no dynamics to learn.")
    return Window(tuple(fields), tuple(values), tuple(axes[1:]), axes[0], gappy)


def _with_lone_pixels(values: np.ndarray, grid: Sequence[np.ndarray]) -> np.ndarray:
    """Return the frames with gaps of one or two pixels interpolated, since each would cost every patch around it."""
    lost = np.nonzero(np.isnan(values))
    sums, counts = np.zeros((2, len(lost[0])))
    for axis, points in enumerate(grid, 2):
        sides = []
        for direction in (-1, 1):
            value, distance = np.full((2, len(sums)), np.nan)
            for reach in (2, 1):
                index = (lost[axis] + direction * reach).clip(0, len(points) - 1)
                near = values[(*lost[:axis], index, *lost[axis + 1 :])]
                known = ~np.isnan(near)
                value[known], distance[known] = near[known], abs(points[index] - points[lost[axis]])[known]
            sides.append((value, distance))
        (left, before), (right, after) = sides
        line = (left * after + right * before) / (before + after)
        sums, counts = sums + np.nan_to_num(line), counts + ~np.isnan(line)
    filled = values.copy()
    filled[lost] = sums / np.where(counts, counts, np.nan)
    return filled
