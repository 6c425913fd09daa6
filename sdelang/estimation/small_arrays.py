"""Plain forms of NumPy's most general functions, whose checks of their arguments would take a third of a small fit."""

import functools

import numpy as np


def quantile(values: np.ndarray, shares: float | np.ndarray) -> np.ndarray:
    """Return `np.quantile` along the last axis, for values that are not NaN."""
    ordered, places = np.sort(values), np.multiply(shares, values.shape[-1] - 1)
    below = places.astype(int)
    low, high = ordered[..., below], ordered[..., np.minimum(below + 1, values.shape[-1] - 1)]
    return low + (high - low) * (places - below)


def symmetric_pinv(matrices: np.ndarray, rcond: float) -> np.ndarray:
    """Return `np.linalg.pinv(matrices, rcond, hermitian=True)`."""
    values, vectors = np.linalg.eigh(matrices)
    sizes = abs(values)
    inverses = 1 / np.where(sizes > rcond * sizes.max(axis=-1, keepdims=True), values, np.inf)
    return vectors * inverses[..., None, :] @ vectors.swapaxes(-1, -2)


@functools.cache
def pairs_below(size: int) -> tuple[np.ndarray, ...]:
    """Return the rows and the columns below the diagonal."""
    return np.tril_indices(size, -1)


def differences(values: np.ndarray, before: float) -> np.ndarray:
    """Return `np.diff(values, prepend=before)`."""
    changes = values.copy()
    changes[1:] -= values[:-1]
    changes[:1] -= before
    return changes
