"""The evidence on a function that no single increment shows, such as a pair kernel: a flexible fit, and its errors.

That fit has the model's own likelihood. A formula is judged by how far its projection lies from the fitted function.
"""

from dataclasses import dataclass

import numpy as np

from sdelang.errors import UnsupportedError
from sdelang.estimation.discovery.direct import Found
from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.search import search
from sdelang.estimation.result.estimates import FunctionEstimate
from sdelang.language.spaces.bspline import BSpline, Splines
from sdelang.language.spaces.cells import Cells
from sdelang.language.spaces.elementary import Elementary

# For one argument and for two: the most intervals of the stand-in, and the nodes in each bin of its histogram.
_INTERVALS, _NODES_IN_A_BIN = {1: 32, 2: 6}, {1: 8, 2: 1}
_POINTS_FOR_A_COEFFICIENT = 100


@dataclass(frozen=True)
class _LooseSplines(Splines):
    # The usual prior on thin cells would pass for evidence that the function is flat there.
    stiffness = 1e-3


@dataclass(frozen=True, repr=False)
class StandIn(BSpline):
    """The spline that takes an unknown's place in a first fit."""

    def _basis(self, intervals: int, low: float, high: float) -> Cells:
        return _LooseSplines(intervals, self.degree, low, high)


def stand_in(name: str, arity: int, points: int) -> StandIn:
    """Return the finest stand-in that so many points can bear."""
    if arity not in _INTERVALS:
        raise UnsupportedError(
            f"Elementary is not supported for {name}: with {arity} arguments it must enter one equation of an SDE "
            "linearly, once, and beside no jumps, regimes or effects. Write it as a sum of unknowns of one or two "
            "arguments each, or use Polynomial."
        )
    return StandIn(
        int(np.clip((points / _POINTS_FOR_A_COEFFICIENT) ** (1 / arity) - 3, 1, _INTERVALS[arity]))
    )


def search_stand_in(estimate: FunctionEstimate, space: Elementary, shifts: bool, positive: bool) -> Found:
    """Return the formulas for a fitted stand-in. If it `shifts`, the model does not depend on a constant in it."""
    assert estimate.density is not None and estimate._covariance is not None
    density, edges = estimate.density.density, np.atleast_2d(estimate.density.edges)
    split = _NODES_IN_A_BIN[len(edges)]
    axes = [np.linspace(own[0], own[-1], 2 * split * (len(own) - 1) + 1)[1::2] for own in edges]
    shares = density.repeat(split, axis=0).ravel()
    nodes = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(axes), -1))[:, shares > 0]
    roots = np.sqrt(shares[shares > 0] / shares.sum())
    design = roots[:, None] * estimate._expansion.basis.dense_design(nodes.T)
    # The fitted values at the nodes vary along these directions, by these standard errors.
    basis, sizes, mixing = np.linalg.svd(design, full_matrices=False)
    values = (sizes[:, None] * mixing)[sizes > 1e-8 * sizes[0]]
    variances, directions = np.linalg.eigh(values @ estimate._covariance @ values.T)
    kept = variances > 1e-14 * variances.max()
    root = (directions[:, kept] / np.sqrt(variances[kept])).T @ basis[:, : len(values)].T * roots
    free = root.sum(axis=1)[None][: int(shifts)]
    evidence = Evidence(nodes, root, root @ estimate(nodes.T), free, len(root), positive=positive)
    sample = nodes.T.repeat(np.ceil(roots**2 * 4096).astype(int), axis=0)
    return Found(evidence, search(evidence, space), estimate._arguments, sample)
