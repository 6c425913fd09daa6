"""A first idea of all the states, read off the data without a model. It sets scales and starting values only."""

import numpy as np

from sdelang.data.trajectories import Trajectories

_LONGEST_LAG = 64


def bridged(data: Trajectories, column: int) -> np.ndarray:
    values = data._rows[:, column]
    seen = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), seen, values[seen])


def _neighbours(data: Trajectories, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows this far before and after each, within its path."""
    rows, stops = np.arange(len(data._rows)), data._ends.repeat(data._lengths)
    return np.maximum(rows - lag, stops - data._lengths.repeat(data._lengths)), np.minimum(
        rows + lag, stops - 1
    )


def velocity_of(data: Trajectories, positions: np.ndarray) -> np.ndarray:
    """Return central differences, over the shortest lag at which errors of measurement no longer dominate them."""
    lag, times = 1, data._row_times()
    while True:
        before, after = _neighbours(data, lag)
        if lag >= _LONGEST_LAG or (positions[after] - positions) @ (positions - positions[before]) >= 0:
            spans = times[after] - times[before]
            return (positions[after] - positions[before]) / np.where(spans > 0, spans, np.inf)
        lag *= 2


def usual_change(data: Trajectories, values: np.ndarray) -> float:
    """Return the root mean square of the increments."""
    return float(np.sqrt(np.mean((values[_neighbours(data, 1)[1]] - values) ** 2)))
