"""Moment conditions on a lattice of spans and patches, and errors that allow for their overlap."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from sdelang.estimation.local.patches import along
from sdelang.estimation.local.spans import Spans, over
from sdelang.estimation.local.tables import Table

# Errors come from about so many blocks of the lattice. One is so many spans or patches long, or less if there are few.
_BLOCKS, _LENGTHS, _FEWEST_BLOCKS = 60, ((8, 6), (4, 3), (2, 2)), 12


def _taper(count: int, blocks: int) -> np.ndarray:
    """Return overlapping sine windows whose squares add up to one. Sharp edges would cut differences that cancel."""
    if blocks < 2:
        return np.ones((1, count))
    distances = abs((np.arange(count) + 0.5) * blocks / count - 0.5 - np.arange(blocks)[:, None])
    windows = np.cos(np.pi / 2 * distances.clip(0, 1))
    return windows / np.linalg.norm(windows, axis=0)


@functools.lru_cache(maxsize=64)
def _tapers(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the blocks along each axis of (spans, paths, *patches). Space is cut only if time gives too few."""
    for in_time, in_space in _LENGTHS:
        counts = [max(min(shape[0] // in_time, -(-_BLOCKS // shape[1])), 1), shape[1]]
        for k, patches in enumerate(shape[2:]):
            wanted = round((_BLOCKS / math.prod(counts)) ** (1 / (len(shape) - 2 - k)))
            counts.append(max(min(patches // in_space, wanted), 1))
        if math.prod(counts) >= _FEWEST_BLOCKS:
            break
    return [np.eye(count) if axis == 1 else _taper(count, counts[axis]) for axis, count in enumerate(shape)]


class Moments:
    """The conditions that `targets − coefficients · regressors` is uncorrelated with the instruments.

    The instruments are made orthonormal, and scaled so that each condition has a variance of about one.
    """

    def __init__(self, targets: np.ndarray, regressors: np.ndarray, instruments: np.ndarray) -> None:
        self.shape = targets.shape
        y, x, z = (
            targets.reshape(1, -1),
            regressors.reshape(-1, targets.size),
            instruments.reshape(-1, targets.size),
        )
        self.valid = np.isfinite(y[0] + x.sum(axis=0) + z.sum(axis=0))
        self.count = int(np.count_nonzero(self.valid))
        if self.count < targets.size:
            y, x, z = (np.where(self.valid, own, 0.0) for own in (y, x, z))
        self._y, self._x, self._z = y[0], x, z
        self.gram = x @ x.T
        explained = whitening(self.gram) @ (x @ self._y)
        total = self._y @ self._y
        self.spread = math.sqrt(max(total - explained @ explained, 1e-12 * total) / max(self.count, 1)) or 1.0
        self._whiten = whitening(z @ z.T) / self.spread
        self.target, self.design = self._whiten @ (z @ self._y), self._whiten @ (z @ x.T)
        # How each coefficient's conditions would move by the errors of the grid, and by those of the trapezoidal rule.
        self.by_grid, self.by_steps = np.zeros((2, *self.design.shape))

    @property
    def independent(self) -> float:
        """About how many independent rows there are for each instrument. Neighbours share half of what they hold."""
        return (
            self.count
            / 2 ** sum(size > 1 for size in (self.shape[0], *self.shape[2:]))
            / max(len(self.target), 1)
        )

    def projected(self, values: np.ndarray) -> np.ndarray:
        return self._whiten @ (self._z @ np.where(self.valid, values.ravel(), 0.0))

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(coefficients)
        return self._y - coefficients[used] @ self._x[used]

    def scores(self, coefficients: np.ndarray, influence: np.ndarray) -> np.ndarray:
        """Return (estimates, blocks): what each block adds to estimates that are `influence` times the conditions."""
        sums = ((influence @ self._whiten) @ self._z * self.residuals(coefficients)).reshape(-1, *self.shape)
        for axis, taper in enumerate(_tapers(self.shape), 1):
            sums = along(taper, sums, axis)
        return sums.reshape(len(sums), -1)

    @functools.cached_property
    def blocks(self) -> float:
        """The effective number of blocks that hold data."""
        sizes = self.valid.reshape(self.shape) * 1.0
        for axis, taper in enumerate(_tapers(self.shape)):
            sizes = along(taper**2, sizes, axis)
        return float(sizes.sum() ** 2 / max(np.sum(sizes**2), 1e-300))

    def biases(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the likely errors of the conditions from the grid and from the steps in time, as two columns."""
        coarse = self.by_steps @ coefficients
        # Simpson's relative error is about the square of the trapezoidal rule's.
        share = np.linalg.norm(coarse) / (np.linalg.norm(self.design @ coefficients) + 1e-300)
        return np.column_stack([self.by_grid @ coefficients, coarse * min(2 * share, 1)])


def whitening(gram: np.ndarray) -> np.ndarray:
    sizes = np.sqrt(np.diag(gram))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > 1e-13 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])).T / sizes


def drift_moments(
    table: Table, spans: Spans, field: int, rows: Sequence[int], instruments: Sequence[int]
) -> Moments:
    """Return the conditions on a field's change, whose regressors and instruments are these rows of the table."""

    def stacked(matrix: object, chosen: Sequence[int]) -> np.ndarray:
        result = np.empty((len(chosen), *change.shape))
        for out, row in zip(result, chosen, strict=True):
            out[:] = over(matrix, table.values[row])
        return result

    change = over(spans.change, table.values[field])
    moments = Moments(change, stacked(spans.integral, rows), stacked(spans.past, instruments))
    for k, row in enumerate(rows):
        moments.by_steps[:, k] = moments.projected(over(spans.error, table.values[row]))
        if row in table.errors:
            moments.by_grid[:, k] = moments.projected(over(spans.integral, table.errors[row]))
    return moments
