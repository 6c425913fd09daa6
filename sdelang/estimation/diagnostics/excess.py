"""By how much the scores vary beyond what the model says, when tails are heavy or large residuals come in clusters.

See https://sandwich.r-forge.r-project.org/reference/vcovHAC.html.
"""

import math
from typing import NamedTuple

import numpy as np

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.innovations import Innovations, residuals

MOST_DIRECTIONS = 48
_FEWEST_BLOCKS, _GROWTH = 16, 1.1


class Excess(NamedTuple):
    """The excess of the scores' variance over what the model says."""

    innovations: Innovations
    factor: float  # for a constant noise
    blocks: np.ndarray | None  # each counted point's, if the scores are correlated

    @property
    def cause(self) -> str:
        return "the residuals have heavy tails" if self.blocks is None else "large residuals come in clusters"

    @np.errstate(all="ignore")
    def variance_along(self, directions: np.ndarray) -> np.ndarray | None:
        """Return the estimate's variance along these directions of one standard error, if it can be found."""
        innovations = self.innovations
        if (
            innovations.derivatives is None
            or innovations.robust_errors
            or not 0 < len(directions) <= MOST_DIRECTIONS
        ):
            return None
        design = innovations.derivatives(directions, np.arange(innovations.counted.shape[1]))
        scores = np.einsum("qrn,rn->qn", design, residuals(innovations.counted))
        flat = design.reshape(len(design), -1)
        scores -= scores.mean(axis=1, keepdims=True)
        if self.blocks is not None:
            scores = np.array([np.bincount(self.blocks, row) for row in scores])
        sizes, axes = np.linalg.eigh(flat @ flat.T)
        # A sample hardly informs some directions. Those are left as they are.
        root = axes * np.where(sizes > 1e-3 * np.median(sizes), np.maximum(sizes, 1e-300) ** -0.5, 0) @ axes.T
        # The loss curves by a variance as the squared residuals are, and not as the model expects them.
        dim, squares = len(innovations.counted), innovations.counted**2
        curvature = np.ones(design.shape[1:])
        curvature[dim : 2 * dim] = squares / squares.mean(axis=1, keepdims=True)
        informed = root @ flat
        bread = np.linalg.pinv(informed * curvature.ravel() @ informed.T, 1e-6, hermitian=True) @ root
        return bread @ scores @ scores.T @ bread.T


@np.errstate(all="ignore")
def excess_of(innovations: Innovations) -> Excess | None:
    """Return the excess that these innovations show beyond doubt, if they show any."""
    values, (run, step, member) = innovations.counted, innovations.places
    if values.shape[1] < thresholds.FEWEST_IN_GROUP or not values.any():
        return None
    count, squares = values.shape[1], values * values
    squares = squares / squares.mean(axis=1, keepdims=True) - 1
    tails = np.einsum("in,in->i", squares, squares) / count / 2
    _, longest, members, _ = innovations.keep.shape

    def in_blocks(length: int) -> tuple[np.ndarray, np.ndarray, int]:
        blocks = (run * (longest // length + 1) + step // length) * members + member
        sums = np.array([np.bincount(blocks, row) for row in squares])
        return blocks, np.einsum("ib,ib->i", sums, sums) / count / 2, int(np.count_nonzero(sums[0])) or 1

    blocks, clustered, number = in_blocks(length := min(round(math.sqrt(count / members)), longest))
    if np.any(
        clustered
        > tails
        * max(
            thresholds.LEAST_WIDENING,
            1 + (thresholds.CLEAR_WIDENING + math.log10(len(values))) * math.sqrt(2 / number),
        )
    ):
        # Blocks must outlast the clusters, so they double for as long as that shows more.
        while (length := 2 * length) < 2 * longest:
            longer, factors, number = in_blocks(length)
            if number < _FEWEST_BLOCKS or not np.any(factors > _GROWTH * clustered):
                break
            blocks, clustered = longer, factors
        return Excess(innovations, float(np.median(clustered)), blocks)
    if np.any(
        tails
        > max(
            thresholds.LEAST_WIDENING,
            1 + (thresholds.CLEAR_WIDENING + math.log10(len(values))) * math.sqrt(6 / count),
        )
    ):
        return Excess(innovations, float(np.median(tails)), None)
    return None
