"""Solving with an information matrix, whatever the units of its variables."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

# A variable is lost to rounding when the others explain all but this share of it.
DEPENDENT = 1e-12


def unit_scales(matrix: np.ndarray) -> np.ndarray:
    """What gives the matrix a unit diagonal."""
    diagonal = matrix.diagonal()
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


class Factor:
    """A Cholesky factor at unit diagonal, with as much more `damping` as it takes to exist."""

    def __init__(self, matrix: np.ndarray, damping: float = 0.0) -> None:
        self.scales = unit_scales(matrix)
        scaled = matrix * self.scales[:, None] * self.scales
        self.singular = False
        for extra in (0.0, 1e-11, 1e-8, 1e-4, 1.0, len(matrix)):
            scaled.flat[:: len(matrix) + 1] = (matrix.diagonal() > 0) + damping + extra
            self.lower, failed = lapack.dpotrf(scaled, lower=True)
            if not failed and self.lower.diagonal().min() ** 2 > DEPENDENT:
                break
            self.singular = True

    def solve(self, vector: np.ndarray) -> np.ndarray:
        return self.scales * lapack.dpotrs(self.lower, self.scales * vector, lower=True)[0]

    def root(self) -> np.ndarray:
        """R with RᵀR = matrix."""
        return self.lower.T / self.scales

    def inverse_root(self) -> np.ndarray:
        """R⁻¹."""
        return self.scales[:, None] * lapack.dtrtri(self.lower, lower=True)[0].T


@dataclass(frozen=True)
class Chart:
    """The directions in which θ may move: θ[indices] changes by span @ step.

    Without a `span`, each of those entries moves by itself. `mixing` is applied after it, for an
    objective whose derivatives are taken along the columns of `mixing`.
    """

    indices: np.ndarray
    span: np.ndarray | None = None
    mixing: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.indices) if self.span is None else self.span.shape[1]

    def vector(self, full: np.ndarray) -> np.ndarray:
        return full[self.indices] if self.span is None else full[self.indices] @ self.span

    def matrix(self, full: np.ndarray) -> np.ndarray:
        block = full if len(self.indices) == len(full) else full[self.indices[:, None], self.indices]
        return block if self.span is None else self.span.T @ block @ self.span

    def displacement(self, step: np.ndarray) -> np.ndarray:
        """The change of θ[indices]. `step` may have several columns."""
        for matrix in (self.span, self.mixing):
            step = step if matrix is None else matrix @ step
        return step

    def move(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = theta.copy()
        moved[self.indices] += self.displacement(step)
        return moved
