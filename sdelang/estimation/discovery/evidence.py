"""What the data say of one function, as a small problem of least squares. The search sees nothing else of them."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdelang.estimation.discovery.terms import Argument

# A few rows that each sum many points would let the estimate of the variance explain anything away.
_FEWEST_ROWS = 64


@dataclass(frozen=True, eq=False)
class Evidence:
    """For the true u, `target` is `root` times u at the `nodes`, plus some of `free`, plus standard noise."""

    nodes: np.ndarray  # (arguments, nodes). They include the data's extremes, so a term must hold there too
    root: np.ndarray  # one weight for each node, or a matrix (rows, nodes)
    target: np.ndarray  # (rows,)
    free: np.ndarray  # (columns, rows): what else in the equation is being estimated
    rows: int  # how many of those hold data
    frequencies: Mapping[Argument, float] = field(default_factory=dict)  # the peaks of periodograms
    positive: bool = False  # whether the function must be

    def weighted(self, values: np.ndarray) -> np.ndarray:
        """Return functions at the nodes, along the last axis, as they enter the rows."""
        return values * self.root if self.root.ndim == 1 else values @ self.root.T

    def pulled_back(self, rows: np.ndarray) -> np.ndarray:
        """Return the weights on the nodes that give the product of `weighted` with these rows."""
        return rows * self.root if self.root.ndim == 1 else rows @ self.root

    def squared_norms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the squared norm of each weighted product of a function on the left with one on the right."""
        if self.root.ndim == 1:
            return (left * self.root) ** 2 @ (right**2).T
        return np.array([np.sum((right @ (self.root * one).T) ** 2, axis=1) for one in left])

    @functools.cached_property
    def free_basis(self) -> np.ndarray:
        """Orthonormal rows that span `free`."""
        norms = np.linalg.norm(self.free, axis=1)
        _, sizes, basis = np.linalg.svd(self.free[norms > 0] / norms[norms > 0, None], full_matrices=False)
        return basis[sizes > 1e-7]

    def net(self, rows: np.ndarray) -> np.ndarray:
        """Return these rows less all that `free` can explain."""
        return rows - rows @ self.free_basis.T @ self.free_basis if len(self.free_basis) else rows

    @functools.cached_property
    def net_target(self) -> np.ndarray:
        return self.net(self.target)

    def loss(self, squares: Any) -> Any:
        """Return −log L for sums of squared residuals, with the noise's variance estimated where it exceeds 1.

        No short formula is exact on measured data. Without the estimate, ever more terms would pay for themselves.
        """
        rows = max(self.rows, _FEWEST_ROWS)
        ratios = squares / rows
        if isinstance(ratios, float):
            return rows / 2 * (1 + math.log(ratios) if ratios > 1 else ratios)
        return rows / 2 * (np.minimum(ratios, 1) + np.log(np.maximum(ratios, 1)))
