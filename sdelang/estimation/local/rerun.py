"""Running a fitted SPDE again inside the window of its frames."""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.data.frames import Frames
from sdelang.derive.fields.exponential import Stepper
from sdelang.derive.fields.transforms import along_axes
from sdelang.errors import SdelangWarning
from sdelang.estimation.local.boxes import box_axes, on_box, wraps
from sdelang.estimation.local.window import Window, window_on
from sdelang.estimation.result.fit import Fit
from sdelang.language.spde import SPDE

_MOST_MODES = (512, 96, 32)
# The substeps that are tried, and how many cells along an open edge follow the data.
_SUBSTEPS, _RIM = (2, 8, 32, 128), 2
_MOST_VALUES_STEPPED = 3e8


def _filled(frame: np.ndarray) -> np.ndarray:
    """Return a frame with each gap taken from the nearest known point."""
    gaps = np.isnan(frame)
    if not gaps.any() or gaps.all():
        return frame
    return frame[
        tuple(scipy.ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True))
    ]


class _Box:
    """The model on the window's box. Nobody knows what goes on outside, so open edges and land follow the data."""

    def __init__(self, model: SPDE, window: Window) -> None:
        periodic = [wraps(window, axis) for axis in range(len(window.grid))]
        counts = tuple(min(len(points), _MOST_MODES[len(window.grid) - 1]) for points in window.grid)
        box = on_box(model, axes := box_axes(window, periodic), counts)
        self._dynamics = dynamics_of(box, (window.times[0], window.times[-1]), dense=False)
        self._window, self._places, self._down, self._up = window, box._modes.places, [], []
        self._rim = np.isnan(window.values[0]).all(axis=(0, 1))
        for k, (axis, count, points) in enumerate(zip(axes, counts, window.grid, strict=True)):
            even = axis.ends[0] + axis.length * (np.arange(len(points)) + 0.5) / len(points)
            lines = scipy.interpolate.make_interp_spline(points, np.eye(len(points)), k=1)(
                even.clip(*points[[0, -1]])
            )
            self._down.append(lines.T @ np.linalg.pinv(axis.values(count, even)))
            self._up.append(axis.values(count, points))
            reach = max(min(_RIM, len(points) // 8), 1) * axis.length / count
            near = np.minimum(points - axis.ends[0], axis.ends[1] - points) < reach
            np.moveaxis(self._rim, k, 0)[near & (not periodic[k])] = True

    def _modes(self, frames: np.ndarray) -> np.ndarray:
        return along_axes(frames.reshape(len(frames), -1), self._down)[:, self._places].reshape(1, -1)

    def _values(self, state: np.ndarray) -> np.ndarray:
        tensor = np.empty((len(self._window.fields), len(self._places)))
        tensor[:, self._places] = state.reshape(tensor.shape)
        return along_axes(tensor, self._up).reshape(-1, *self._rim.shape)

    def path(self, path: int, substeps: int, random: np.random.Generator) -> np.ndarray:
        """Return (fields, times, *grid), with NaN from a blow-up on."""
        window, dynamics, steppers = self._window, self._dynamics, dict[float, Stepper]()
        data = np.array([own[path] for own in window.values], dtype=float)
        values, far = (
            np.full(data.shape, np.nan),
            np.nanmax(abs(data)) + 10 * (np.nanmax(data) - np.nanmin(data)),
        )
        first = int(np.argmax(np.isfinite(data).reshape(*data.shape[:2], -1).any(axis=2).all(axis=0)))
        values[:, first] = start = np.array([_filled(own) for own in data[:, first]])
        state = self._modes(start)
        for k in range(first + 1, len(window.times)):
            step = float(f"{(window.times[k] - window.times[k - 1]) / substeps:.6g}")
            stepper = steppers[step] = steppers.get(step) or Stepper(dynamics.parts, step, "etdrk2", np)
            edge = np.array([_filled(own) for own in data[:, k]]) if self._rim.any() else data[:, k]
            for n in range(substeps):
                state = stepper(
                    state, window.times[k - 1] + n * step, random.standard_normal((1, dynamics.draws))
                )
                if self._rim.any():
                    state = state + self._modes(np.nan_to_num((edge - self._values(state)) * self._rim))
            if not abs(now := self._values(state)).max() < far:
                break
            values[:, k] = now
        return values


def rerun(result: Fit, frames: Frames, count: int, random: np.random.Generator) -> Iterator[Frames]:
    """Yield simulations from the first frame, with the data's gaps and camera noise."""
    assert isinstance(result.model, SPDE)
    window = window_on(frames, result.model.state)
    cameras = (
        np.sqrt(np.nan_to_num(np.diag(result.measurement_covariance)))
        if result.measurement_covariance is not None
        else np.zeros(len(window.fields))
    )
    affordable = [n for n in _SUBSTEPS if n * window.values[0][0].size <= _MOST_VALUES_STEPPED] or _SUBSTEPS[
        :1
    ]
    grid = dict(zip((x.name for x in window.fields[0].args), window.grid, strict=True))
    with warnings.catch_warnings(action="ignore", category=SdelangWarning), np.errstate(all="ignore"):
        box = _Box(result.model, window)
    for _ in range(count):
        paths = []
        for path in range(window.shape[0]):
            with np.errstate(all="ignore"):
                while (
                    np.isnan((values := box.path(path, affordable[0], random))[:, -1]).any()
                    and len(affordable) > 1
                ):
                    affordable = affordable[1:]
            paths.append(values)
        rows = zip(window.fields, np.swapaxes(paths, 0, 1), window.values, cameras, strict=True)
        seen = {
            u.name: own + 0 * data + size * random.standard_normal(own.shape) for u, own, data, size in rows
        }
        yield frames._changed(values=seen, grid=grid, times=window.times, _origin="")
