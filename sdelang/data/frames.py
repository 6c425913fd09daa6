"""Fields as they are measured: values on a grid, frame after frame."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdelang.data.stacking import as_floats
from sdelang.data.times import DAY
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.terminal import for_printing


class Frames:
    """One or more fields on a grid, at a series of times. They may be any window on a larger domain.

    Index it for some of its paths.

    Parameters
    ----------
    values : dict
        From each field's name to an array (times, *grid) or (paths, times, *grid). NaN is land, or a lost pixel.
    grid : dict
        From each of one to three coordinates to its points, which need not be evenly spaced.
    dt : float, optional
        The time between frames.
    times : array, optional
        The time or date of each frame, in place of `dt`.

    Attributes
    ----------
    values : dict
        For each field, (paths, times, *grid).
    grid : dict
        The points along each axis, in rising order.
    times : ndarray
        Of the frames.
    dt : float or None
        None if the frames are uneven.

    Examples
    --------
    >>> sl.Frames({"u": np.ones((50, 20))}, {"x": np.arange(20) / 2}, dt=0.1)
    Frames of u: 1 path of 50 frames, step 0.1, on 20 points of x from 0 to 9.5
    """

    _counted: tuple[str, ...] = ()  # the coordinates for which a file gave no points

    def __init__(
        self, values: Mapping[Any, Any], grid: Mapping[Any, Any], dt: Any = None, *, times: Any = None
    ) -> None:
        if not (isinstance(values, Mapping) and values and isinstance(grid, Mapping) and 1 <= len(grid) <= 3):
            raise DataError('Frames takes two dicts, as in Frames({"u": U}, {"x": xs, "y": ys}, dt=0.1).')
        self.grid = {str(name): _points(str(name), points) for name, points in grid.items()}
        self.values = {str(name): _field(str(name), own, self.grid) for name, own in values.items()}
        if twice := self.grid.keys() & {*self.values, "t"}:
            raise DataError(f"{twice.pop()} names a coordinate, and also a field or the time. Rename one.")
        if len({own.shape for own in self.values.values()}) > 1:
            shapes = ", ".join(f"{name} {own.shape[:2]}" for name, own in self.values.items())
            raise DataError(
                f"The fields have different numbers of (paths, times): {shapes}. They need one clock."
            )
        if (count := self._shape[1]) < 2:
            raise DataError("There is only one frame, and dynamics need two or more.")
        if times is not None and np.size(times) != count:
            raise DataError(
                f"times must have one entry for each of the {count:,} frames; got {np.size(times):,}."
            )
        times, unit = (None, "") if times is None else _in_numbers(np.ravel(times))
        clock = Trajectories(np.zeros(count), dt, times=times)
        self.times, self.dt, self._unit, self._origin = clock.times, clock.dt, unit, ""
        if np.diff(self.times).min() <= 0:
            raise DataError(
                f"The time {self.times[np.argmin(np.diff(self.times))]:g} has two frames. Keep one."
            )
        for axis, (name, points) in enumerate(self.grid.items(), 2):
            if np.any(np.diff(points) < 0):
                self.grid[name], order = np.sort(points), np.argsort(points)
                self.values = {key: own.take(order, axis) for key, own in self.values.items()}

    @property
    def names(self) -> tuple[str, ...]:
        """Of the fields."""
        return tuple(self.values)

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self.values.values())).shape

    def __len__(self) -> int:
        return self._shape[0]

    def __getitem__(self, paths: Any) -> "Frames":
        if isinstance(paths, str | tuple):
            raise DataError("Frames are indexed by path. For a field's array, use frames.values[name].")
        chosen = np.atleast_1d(np.arange(len(self))[paths])
        return self._changed(values={name: own[chosen] for name, own in self.values.items()})

    def _changed(self, **attributes: Any) -> "Frames":
        frames = copy.copy(self)
        vars(frames).update(attributes)
        return frames

    @for_printing
    def __repr__(self) -> str:
        steps = np.diff(self.times)
        clock = f"step {self.dt:g}" if self.dt else f"steps of {steps.min():g} to {steps.max():g}"
        axes = " and ".join(
            f"{len(x):,} points of {name} from {x[0]:g} to {x[-1]:g}" for name, x in self.grid.items()
        )
        lost = np.mean(
            [sum(np.count_nonzero(np.isnan(row)) for row in own) / own.size for own in self.values.values()]
        )
        line = (
            f"Frames of {', '.join(self.names)}: {len(self):,} path{'s' * (len(self) > 1)} of {len(self.times):,} "
            f"frames, {clock}{f' {self._unit}'.rstrip()}, on {axes}"
            + f", {100 * lost:.2g}% missing"
            * bool(lost)
        )
        return "\n".join(filter(None, [line, self._origin]))


def _in_numbers(times: np.ndarray) -> tuple[np.ndarray, str]:
    """Return dates as days since the first, or as seconds if they are less than a day apart; and that unit."""
    if times.dtype.kind not in "mM":
        return times, ""
    seconds = (times - times.min()) / np.timedelta64(1, "s")
    # A day is 23 hours long when the clocks go forward.
    return (seconds / DAY, "days") if np.diff(seconds).min() >= 23 * 3600 else (seconds, "s")


def _points(name: str, given: Any) -> np.ndarray:
    points = np.squeeze(as_floats(given))
    if points.ndim != 1 or not np.isfinite(points).all() or len(np.unique(points)) < len(points):
        raise DataError(
            f"The grid of {name} must be a flat array of two or more different numbers, and not a mesh."
        )
    return points


def _field(name: str, given: Any, grid: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the values as (paths, times, *grid). A movie in single precision is not copied."""
    values = given if type(given) is np.ndarray and given.dtype == np.float32 else as_floats(given)
    shape = tuple(map(len, grid.values()))
    if values.shape[-len(shape) :] != shape or values.ndim - len(shape) not in (1, 2):
        raise DataError(
            f"{name} has the shape {values.shape}, but on this grid it must be (times, {str(shape).strip('(,)')}), "
            "or have paths first. Fields on different grids must first be interpolated to one."
        )
    values = values.reshape(-1, *values.shape[-len(shape) - 1 :])
    if not values.size or np.isnan(highest := np.fmax.reduce(values, axis=None)):
        raise DataError(f"Every value of {name} is missing, so there is nothing to fit.")
    if np.isinf(highest) or np.isinf(np.fmin.reduce(values, axis=None)):
        raise DataError(f"{name} holds an infinite number. Replace it by NaN.")
    return values
