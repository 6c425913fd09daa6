"""Bumps along one axis, as matrices that take values on the grid to the bumps' averages of their derivatives."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.polynomial import Polynomial, legendre

from sdelang.derive.fields.local import SLOPE, SQUARE
from sdelang.errors import DataError
from sdelang.estimation.local.window import Window

SUPPORT = -3
# The standard deviation of the narrowest bump in grid cells, the ratio of one to the next, and their spacing.
_NARROWEST, _RATIO, _SPACING = 1.4, 1.5, 1.5
_MOST_FOR_A_DENSE_MATRIX, _MOST_PATCHES, _FEWEST_PATCHES = 300, 400, 3


def is_even(points: np.ndarray) -> bool:
    return bool(np.ptp(np.diff(points)) < 1e-3 * np.diff(points).mean())


class Bumps:
    """The bumps (1 − ξ²)^power of one width. Their weights are exact for polynomials, however few points they cover."""

    def __init__(self, points: np.ndarray, cells: float, highest: int, most: int) -> None:
        self.points, self._power, self._highest = points, highest + 3, highest
        step, reach = np.ptp(points) / (len(points) - 1), cells * math.sqrt(2 * self._power + 3)
        span = min(max(round(2 * reach), highest + 2), len(points) + 1)
        self.fills, self.half, room = span > len(points), span * step / 2, len(points) + 1 - span
        self.width = self.half / math.sqrt(2 * self._power + 3)
        count = min(round(room / max(_SPACING * self.width / step, 1)) + 1, most)
        firsts = np.linspace(0, room, count).round() if count > 1 else np.array([room // 2])
        centres = points[0] + (firsts - 1) * step + self.half
        ends = np.searchsorted(points, centres[:, None] + (self.half - step / 4) * np.array([-1, 1]))
        # A bump needs enough points, and some on both sides of its middle.
        sides = np.searchsorted(points, centres)[:, None] - ends
        kept = (ends[:, 1] - ends[:, 0] > highest) & (abs(sides).min(axis=1) >= min(2, span // 2 - 1))
        self.centres, self._covered = centres[kept], list(itertools.starmap(slice, ends[kept].tolist()))
        self._cells, self._even = np.gradient(points), is_even(points)
        self._made: dict[tuple[int, bool], Any] = {}

    def __len__(self) -> int:
        return len(self.centres)

    def _weights(self, centre: float, covered: slice, order: int) -> np.ndarray:
        xi = (self.points[covered] - centre) / self.half
        nodes, gauss = _rule(len(xi) * (not self._even))
        bump = Polynomial([1, 0, -1]) ** self._power
        bump /= bump(nodes) @ gauss
        slope = (-1) ** order * bump.deriv(order)
        if self._even or len(xi) < 4:
            weights = slope(xi) * self._cells[covered] / self.half
        else:
            weights = slope(nodes) * gauss @ scipy.interpolate.CubicSpline(xi, np.eye(len(xi)))(nodes)
        degree = min(len(xi) - 1, self._highest + 3)
        wanted = slope(nodes) * gauss @ legendre.legvander(nodes, degree)
        moments, envelope = legendre.legvander(xi, degree).T, 1 - xi**2
        weights += envelope * np.linalg.lstsq(moments * envelope, wanted - moments @ weights)[0]
        return weights / self.half**order

    def _row(self, centre: float, covered: slice, test: int, error: bool) -> np.ndarray:
        cells = self._cells[covered]
        if test == SUPPORT:
            return np.ones(len(cells))
        if test in (SQUARE, SLOPE):
            return self._weights(centre, covered, int(test == SLOPE)) ** 2 / cells
        if error:
            # Central differences of second order err by this much, and so may anything else at the scale of a cell.
            return (test + 3 * (test % 2)) / 24 * cells.mean() ** 2 * self._weights(centre, covered, test + 2)
        return self._weights(centre, covered, test)

    def matrix(self, test: int, error: bool = False) -> Any:
        """Return the (bumps, points) matrix of a test function, or of the `error` that the grid may cause in it."""
        if (test, error) not in self._made:
            pairs = list(zip(self.centres, self._covered, strict=True))
            rows = [self._row(*pair, test, error) for pair in pairs[: 1 if self._even else None]]
            rows *= len(pairs) // len(rows)
            columns = np.concatenate([np.arange(own.start, own.stop) for own in self._covered])
            parts = np.concatenate(rows), columns, np.cumsum([0, *map(len, rows)])
            matrix = scipy.sparse.csr_array(parts, (len(self), len(self.points)))
            self._made[test, error] = (
                matrix if len(self.points) > _MOST_FOR_A_DENSE_MATRIX else matrix.toarray()
            )
        return self._made[test, error]

    @functools.cached_property
    def gain(self) -> float:
        """The variance of a bump's average of independent errors of variance 1."""
        return float((self.matrix(0) ** 2).sum() / len(self))

    def power(self, test: int) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies, and the share of a squared test function that lies at each."""
        frequencies = (np.arange(24) + 0.5) / (6 * self.width)
        centre, covered = self.centres[len(self) // 2], self._covered[len(self) // 2]
        waves = np.exp(1j * np.outer(frequencies, self.points[covered] - centre))
        power = abs(waves @ self._weights(centre, covered, int(test == SLOPE))) ** 2
        return frequencies, power / power.sum()


@functools.cache
def _rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    return legendre.leggauss(min(24 + 4 * points, 400))


Scale = tuple[Bumps, ...]


def scales_for(window: Window, highest: tuple[int, ...], rows: int) -> list[Scale]:
    """Return bumps of ever greater width for derivatives up to these orders, with about `rows` in all frames."""
    for x, points, order in zip(window.fields[0].args, window.grid, highest, strict=True):
        if len(points) <= order:
            raise DataError(
                f"The grid has {len(points)} points along {x}, too few for a derivative of order {order}. "
                f"It takes at least {order + 1}, and works well from {4 * order + 6}."
            )
    each = (rows / math.prod(window.shape[:2])) ** (1 / len(window.grid))
    most = int(np.clip(each, _FEWEST_PATCHES, _MOST_PATCHES))

    def widening() -> Iterator[Scale]:
        for step in itertools.count():
            cells = _NARROWEST * _RATIO**step
            yield (
                scale := tuple(
                    Bumps(x, cells, order, most) for x, order in zip(window.grid, highest, strict=True)
                )
            )
            if all(bumps.fills for bumps in scale):
                return

    return [scale for scale in widening() if all(map(len, scale))]


def differences(points: np.ndarray, order: int) -> Any:
    """Return the matrix of a derivative on the grid itself, for those that cannot move onto a bump."""
    size = min((order + 4) | 1 if order % 2 else order + 3, len(points))
    columns = (np.arange(len(points)) - size // 2).clip(0, len(points) - size)[:, None] + np.arange(size)
    step = np.diff(points).mean()
    powers = ((points[columns] - points[:, None]) / step)[:, None, :] ** np.arange(size)[:, None]
    weights = np.linalg.solve(powers, math.factorial(order) * np.eye(size)[order]) / step**order
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), size * np.arange(len(points) + 1)))


def along(matrix: Any, values: np.ndarray, axis: int) -> np.ndarray:
    """Return the values with one axis multiplied by a dense or sparse matrix."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    stacked = values.reshape(math.prod(before), values.shape[axis], -1)
    if not isinstance(matrix, np.ndarray):
        product = (matrix @ stacked.swapaxes(0, 1).reshape(values.shape[axis], -1)).reshape(
            -1, *stacked.shape[::2]
        )
        return product.swapaxes(0, 1).reshape(*before, -1, *after)
    return (matrix @ stacked if after else stacked[..., 0] @ matrix.T).reshape(*before, -1, *after)
