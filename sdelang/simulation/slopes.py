"""The Jacobians of a model's drift and noise at some points."""

import numpy as np

from sdelang.language.model import Model
from sdelang.simulation.evaluate import coefficients


@np.errstate(all="ignore")
def slopes(
    model: Model, points: np.ndarray, time: float = 0.0, scales: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return f, its Jacobian (n, dim, dim), and that of the noises' sizes, by central differences.

    Points that all lie at zero tell nothing of the states' `scales`, and too short a difference is lost in rounding.
    """
    dim, moved = points.shape[1], len(model.state)
    scales = abs(points).max(axis=0) if scales is None else scales
    sizes = 1e-6 * np.maximum(abs(points), 1e-2 * np.where(scales > 0, scales, 1))
    moves = np.vstack([np.zeros(dim), np.eye(moved, dim), -np.eye(moved, dim)])
    around = (points[:, None] + sizes[:, None] * moves).reshape(-1, dim)
    drift, covariance = coefficients(model, around, np.full(len(around), time))
    both = np.hstack([drift[:, :moved], np.sqrt(abs(np.einsum("nii->ni", covariance)[:, :moved]))])
    both = both.reshape(len(points), len(moves), -1)
    found = ((both[:, 1 : moved + 1] - both[:, moved + 1 :]) / (2 * sizes[:, :moved, None])).swapaxes(1, 2)
    return both[:, 0, :moved], found[:, :moved], found[:, moved:]
