"""The zeros of the drift, by Newton's method from many starts, and their stability."""

from typing import TYPE_CHECKING

import numpy as np

from sdelang.language.model import Model
from sdelang.simulation.slopes import slopes

if TYPE_CHECKING:
    import pandas as pd

_STARTS, _ITERATIONS = 400, 60


@np.errstate(all="ignore")
def zeros_from(model: Model, starts: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
    """Points within a thousandth of the `scales`, or else of their own size, count as one."""
    points, limits = starts.clip(*model._template.limits.T), model._template.limits
    reach = np.median(abs(starts), axis=0) if scales is None else scales
    for _ in range(_ITERATIONS):
        drift, jacobians, _ = slopes(model, points, scales=reach)
        usable = (
            np.isfinite(jacobians).all(axis=(1, 2))
            & np.isfinite(drift).all(axis=1)
            & (abs(points).max(axis=1) < 1e30)
        )
        if not usable.any():
            return points[:0]
        points, drift, jacobians = points[usable], drift[usable], jacobians[usable]
        steps = np.einsum("nij,nj->ni", np.linalg.pinv(jacobians), drift)
        points = (points - steps).clip(*limits.T)
    sizes = np.maximum(abs(points), 1e-3) if scales is None else np.broadcast_to(scales, points.shape)
    # Where the Jacobian is singular, Newton's method also stops at what is no zero.
    settled = np.all(abs(steps) <= 1e-6 * sizes, axis=1) & jacobians.any(axis=(1, 2))
    settled &= np.all(abs(drift) <= 1e-5 * np.einsum("nij,nj->ni", abs(jacobians), sizes), axis=1)
    found = []
    points, sizes = np.where(abs(points) < 1e-9 * sizes, 0.0, points)[settled], sizes[settled]
    while len(points):
        found.append(points[0])
        apart = np.any(abs(points - points[0]) > 1e-3 * sizes, axis=1)
        points, sizes = points[apart], sizes[apart]
    return np.array(sorted(found, key=tuple)).reshape(-1, len(limits))


def growth_rates(model: Model, points: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
    """The real parts of the Jacobian's eigenvalues."""
    return (
        np.linalg.eigvals(np.nan_to_num(slopes(model, points, scales=scales)[1])).real
        if len(points)
        else points
    )


def fixed_points(model: Model, box: np.ndarray) -> "pd.DataFrame":
    """Those in a box of (dim, 2) ends."""
    import pandas as pd

    (low, high), random = box.T, np.random.default_rng(0)
    points = zeros_from(model, random.uniform(low, high, (_STARTS, len(box))), high - low)
    points = points[
        np.all((points >= low - 1e-6 * (high - low)) & (points <= high + 1e-6 * (high - low)), axis=1)
    ]
    rates = growth_rates(model, points, high - low)
    # Beside the rates elsewhere in the box, a zero is told from rounding.
    zero = 1e-7 * abs(growth_rates(model, random.uniform(low, high, (16, len(box))))).max()
    kinds = [
        "stable"
        if own.max() < -zero
        else "marginal"
        if own.max() <= zero
        else "saddle"
        if own.min() < -zero
        else "unstable"
        for own in rates
    ]
    table = pd.DataFrame(points, columns=model._names)
    return pd.concat([table, pd.DataFrame({"stability": kinds, "growth rate": rates.max(axis=1)})], axis=1)
