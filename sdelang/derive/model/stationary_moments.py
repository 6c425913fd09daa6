"""The stationary law of a linear drift, for many systems at once. The last axes are those of the states."""

import numpy as np


def stationary_means(matrices: np.ndarray, constants: np.ndarray) -> np.ndarray:
    """Return where each drift A x + b vanishes, or NaN if it is not stable."""
    matrices = np.nan_to_num(matrices).clip(-1e100, 1e100)
    stable = np.linalg.eigvals(matrices).real.max(axis=-1) < 0
    return np.where(stable[..., None], -_solved(matrices, constants), np.nan)


def stationary_covariances(matrices: np.ndarray, noises: np.ndarray) -> np.ndarray:
    """Return each solution P of Lyapunov's equation, A P + P Aᵀ + Σ = 0, as a linear system in its entries."""
    matrices, unit = np.nan_to_num(matrices).clip(-1e100, 1e100), np.eye(matrices.shape[-1])
    entries = _solved(
        np.kron(matrices, unit) + np.kron(unit, matrices), noises.reshape(*noises.shape[:-2], -1)
    )
    return -entries.reshape(matrices.shape)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the solutions, which are NaN where a matrix is singular."""
    regular = np.isfinite(np.linalg.slogdet(matrices)[1])[..., None]
    safe = np.where(regular[..., None], matrices, np.eye(matrices.shape[-1]))
    return np.where(regular, np.linalg.solve(safe, vectors[..., None])[..., 0], np.nan)
