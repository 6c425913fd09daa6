"""The stationary Fokker–Planck equation on a grid of one or two states, by finite volumes.

Each state with noise has the flux of Scharfetter and Gummel, which is exact across a barrier.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import interpolate, sparse, special
from scipy.sparse import linalg

from sdelang.language.model import Model
from sdelang.simulation.evaluate import coefficients

_CELLS = {1: 4000, 2: 180}
# The mass that two grids may disagree on, and the density at an open edge over that at the peak.
_AGREEMENT, _EDGE = 0.03, 1e-5
_WIDENINGS = 4


class Grid(NamedTuple):
    box: np.ndarray  # (dim, 2)
    periodic: np.ndarray
    cells: int

    @property
    def widths(self) -> np.ndarray:
        return np.ptp(self.box, axis=1) / self.cells

    @property
    def axes(self) -> np.ndarray:
        return self.box[:, :1] + self.widths[:, None] * (np.arange(self.cells) + 0.5)

    @property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.box))

    def along(self, axis: int, matrix: sparse.sparray) -> sparse.sparray:
        factors = [matrix if k == axis else sparse.eye_array(self.cells) for k in range(len(self.box))]
        return sparse.csr_array(functools.reduce(sparse.kron, factors))

    def sides(self, axis: int) -> tuple[sparse.sparray, sparse.sparray]:
        """The cells below and above each inner face."""
        faces, eye = self.cells - (not self.periodic[axis]), sparse.eye_array(self.cells, format="csr")
        return self.along(axis, eye[:faces]), self.along(axis, eye[(np.arange(faces) + 1) % self.cells])

    def interpolated(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        low, high = self.box.T
        points = np.where(self.periodic, low + (points - low) % (high - low), points)
        table = interpolate.RegularGridInterpolator(
            tuple(self.axes), values, bounds_error=False, fill_value=None
        )
        return np.where(np.all((points >= low) & (points <= high), axis=1), table(points).clip(0), 0.0)


def solve(model: Model, grid: Grid) -> np.ndarray:
    """No flux leaves the box. The result has an axis for each state, and unit mass."""
    points, dim = grid.points, len(grid.box)
    halves = coefficients(model, points, np.zeros(len(points))).covariance / 2
    halves = np.where(
        np.einsum("nii->ni", halves).min(axis=1)[:, None, None] < 0, halves.clip(0) * np.eye(dim), halves
    )
    operator, diagonal = sparse.csr_array((len(points),) * 2), sparse.diags_array
    for i, width in enumerate(grid.widths):
        below, above = grid.sides(i)
        faces = below @ points + np.eye(dim)[i] * width / 2
        own = halves[:, i, i]
        speed = coefficients(model, faces, np.zeros(len(faces))).drift[:, i] - (above - below) @ own / width
        spreading = (above + below) @ own / (2 * width)
        if own.any():
            spreading = np.maximum(spreading, 1e-12 * spreading.max())
            back = spreading / special.exprel((speed / spreading).clip(max=700))
            flux = diagonal(back + speed) @ below - diagonal(back) @ above
        else:
            # Central differences alone would leave odd and even cells uncoupled. Upwinding to third order damps that.
            curvature = -(above - below).T @ (above - below)
            flux = (
                diagonal(speed / 2) @ (below + above)
                - (diagonal(speed.clip(0)) @ below + diagonal(speed.clip(max=0)) @ above) @ curvature / 6
            )
        for j in (j for j in range(dim) if j != i and halves[:, i, j].any()):
            lower, upper = grid.sides(j)
            # The adjoint of a mirrored difference, since a wall pushes only its own state, as in a simulation.
            slope = (lower - upper).T @ (lower + upper) / (2 * grid.widths[j])
            flux = flux - (below + above) @ slope @ diagonal(halves[:, i, j]) / 2
        operator = operator + (above - below).T @ flux / width
    # Inverse iteration finds the null vector without singling out a cell.
    shift = 1e-13 * np.median(abs(operator.diagonal()))
    factor, density = (
        linalg.splu(sparse.csc_matrix(shift * sparse.eye_array(len(points)) - operator)),
        np.ones(len(points)),
    )
    for _ in range(3):
        density = factor.solve(density)
        density /= density.sum() * grid.widths.prod()
    return density.reshape((grid.cells,) * dim)


def converged(model: Model, sample: np.ndarray) -> tuple[Grid, np.ndarray] | None:
    """On a box that holds the law, or None if a grid of half as many cells disagrees."""
    ends, periodic = np.array(model._template.bounds, dtype=float), model._template.at_walls("periodic")[:, 0]
    box, cells = np.column_stack([sample.min(axis=0), sample.max(axis=0)]), _CELLS[sample.shape[1]]
    reach = np.ptp(box, axis=1)[:, None] * [-0.2, 0.2]
    box = np.where(periodic[:, None], ends, (box + reach).clip(ends[:, :1], ends[:, 1:]))
    for _ in range(_WIDENINGS):
        coarse = solve(model, rough := Grid(box, periodic, cells // 2))
        edges = np.array([[abs(coarse.take(end, axis)).max() for end in (0, -1)] for axis in range(len(box))])
        if not (open_ := (edges > _EDGE * coarse.max()) & (box != ends)).any():
            break
        box = (box + 1.5 * reach * open_).clip(ends[:, :1], ends[:, 1:])
    fine = solve(model, grid := rough._replace(cells=cells))
    gap = abs(grid.interpolated(fine, rough.points) - coarse.ravel()).sum() * rough.widths.prod()
    return (grid, fine) if gap < _AGREEMENT else None
