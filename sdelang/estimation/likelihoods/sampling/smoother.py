"""Smoothing by a fixed lag: each row's states are those of the ancestors of the samples some rows later."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.likelihoods.sampling.kernels import Layout

# Each row is judged from between this many later ones and twice as many. Far more would leave it few ancestors.
_LAG = 40


class Stop(NamedTuple):
    """The samples after one row of the data."""

    row: int
    begins: bool  # a path
    counted: np.ndarray  # which of its columns are
    fields: Mapping[sp.Symbol, float]
    values: np.ndarray  # (carried, samples)
    ancestors: np.ndarray  # among the samples of the row before
    predicted: np.ndarray | None  # the values as they were before this row was seen


def smoothed(
    stops: Iterable[Stop], layout: Layout, rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the mean and the covariance of all the sampled states at each row, and the chances of any regimes."""
    dim, chain = layout.dim, layout.equations.chain
    means, covariances = np.full((rows, dim), np.nan), np.full((rows, dim, dim), np.nan)
    regimes = np.full((rows, len(chain.rates)), np.nan) if chain else None
    window: list[Stop] = []

    def settle(count: int) -> None:
        """Judge the first so many rows of the window, and drop them."""
        lineage = np.arange(window[-1].values.shape[1])
        for place in reversed(range(len(window))):
            if place < count:
                row, values = window[place].row, window[place].values[:dim, lineage]
                means[row] = values.mean(axis=1)
                covariances[row] = (centred := values - means[row, :, None]) @ centred.T / len(lineage)
                if regimes is not None:
                    regimes[row] = np.mean(values[-1] == np.arange(regimes.shape[1])[:, None], axis=1)
            lineage = window[place].ancestors[lineage]
        del window[:count]

    for stop in stops:
        if window and (stop.begins or len(window) == 2 * _LAG):
            settle(len(window) if stop.begins else _LAG)
        window.append(stop)
    settle(len(window))
    return means, covariances, regimes
