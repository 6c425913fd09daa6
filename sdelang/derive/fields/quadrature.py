"""Gauss–Legendre and midpoint rules that integrate a coefficient times waves to rounding error."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.fft import dct, next_fast_len
from scipy.special import roots_legendre
from sympy.core.relational import Relational

from sdelang.derive.fields.jets import places
from sdelang.language.axes import Axis
from sdelang.language.calls import calls_in
from sdelang.language.spaces.basis import Basis
from sdelang.language.spaces.cells import Cells
from sdelang.language.spaces.tensor import Grid

# From a flat array for each coordinate to (points, functions).
Probe = Callable[[list[np.ndarray]], np.ndarray]

_SAMPLES, _RESOLVED, _LINES, _TOLERANCE = 48, 40, 24, 1e-14
# Panels that bisection may add along an axis, in 1, 2 and 3 dimensions.
_MOST_ADDED = (600, 24, 4)
_gauss = functools.lru_cache(maxsize=256)(roots_legendre)


@dataclass(frozen=True)
class Rule:
    """A quadrature rule along one axis."""

    nodes: np.ndarray
    weights: np.ndarray
    converged: bool = True
    is_fast: bool = False  # whether the nodes are those of a fast transform


def flattened(nodes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The coordinates of all points of a tensor grid."""
    return [mesh.ravel() for mesh in np.meshgrid(*nodes, indexing="ij")]


def midpoints(axis: Axis, count: int, fast: bool = False) -> Rule:
    """Exact for cosines of under `count` periods that fit the axis, and for whole periods of sines.

    For a `fast` transform there may be a few more, and a periodic axis has its first node on its end.
    """
    count, offset = (next_fast_len(count, real=True), axis.boundary != "periodic") if fast else (count, True)
    nodes = axis.ends[0] + (np.arange(count) + offset / 2) * axis.length / count
    return Rule(nodes, np.full(count, axis.length / count), is_fast=fast)


def gauss_rule(
    axes: Sequence[Axis], along: int, frequency: float, probe: Probe, breaks: Sequence[float]
) -> Rule:
    """Gauss–Legendre panels, split at `breaks` and then halved until the probe is a polynomial on each."""
    (low, high), length = axes[along].ends, axes[along].length
    edges = np.unique([low, high, *(b for b in breaks if low < b < high)])
    open_, done = np.column_stack([edges[:-1], edges[1:]]), list[tuple[float, float, int]]()
    lows, highs = np.array([axis.ends for axis in axes]).T
    lines = np.random.default_rng(0).uniform(lows, highs, (_LINES if len(axes) > 1 else 1, len(axes)))
    chebyshev, scale, converged = np.cos((np.arange(_SAMPLES) + 0.5) * np.pi / _SAMPLES), 0.0, True
    while len(open_):
        middles, halves = open_.mean(axis=1), np.diff(open_)[:, 0] / 2
        points = np.empty((len(open_), _SAMPLES, *lines.shape))
        points[:] = lines
        points[..., along] = (middles[:, None] + halves[:, None] * chebyshev)[..., None]
        values = np.nan_to_num(probe(list(points.reshape(-1, len(axes)).T)), posinf=0, neginf=0)
        scale = np.maximum(scale, abs(values).max(axis=0))
        scaled = (values / np.where(scale > 0, scale, 1)).reshape(len(open_), _SAMPLES, -1)
        matters = abs(dct(scaled, axis=1)).max(axis=2) / _SAMPLES * (halves / length)[:, None] > _TOLERANCE
        degrees = (matters * np.arange(_SAMPLES)).max(axis=1)
        rough = degrees > _RESOLVED
        if len(done) + len(open_) + rough.sum() > len(edges) + _MOST_ADDED[len(axes) - 1]:
            converged, rough = not rough.any(), np.zeros_like(rough)
        done += zip(middles[~rough], halves[~rough], degrees[~rough], strict=True)
        open_ = np.concatenate(
            [
                np.column_stack([middles - halves, middles])[rough],
                np.column_stack([middles, middles + halves])[rough],
            ]
        )
    nodes, weights = [], []
    for middle, half, degree in sorted(done):
        # A wave of this many radians on [-1, 1] is a polynomial of not much higher degree.
        radians = frequency * half
        x, w = _gauss(math.ceil((degree + radians + 11 * radians ** (1 / 3) + 5) / 2))
        nodes.append(middle + half * x)
        weights.append(half * w)
    return Rule(np.concatenate(nodes), np.concatenate(weights), converged)


def breakpoints(
    expression: sp.Basic, filled: Callable[[sp.Expr], sp.Expr], bases: Sequence[Basis], dim: int, along: int
) -> list[float]:
    """Where an expression may jump or bend, as far as its form shows. `filled` puts in the numbers."""
    zeros = [node.lhs - node.rhs for node in expression.atoms(Relational)]
    zeros += [node.args[0] for node in expression.atoms(sp.Heaviside, sp.sign, sp.Abs)]
    levels = [(zero, np.zeros(1)) for zero in zeros]
    levels += [pair for node in calls_in(expression) for pair in _knots(bases[node.source.index], node.args)]
    x, found = places(dim)[along], []
    for argument, values in ((filled(argument), values) for argument, values in levels):
        if argument.free_symbols == {x} and (slope := argument.diff(x)).is_Number and slope:
            found += ((values - float(argument.subs(x, 0))) / float(slope)).tolist()
    return found


def _knots(basis: Basis, args: Sequence[sp.Expr]) -> Iterator[tuple[sp.Expr, np.ndarray]]:
    for part in basis.parts:
        if isinstance(part, Cells):
            yield args[0], np.linspace(part.low, part.high, part.intervals + 1)
        elif isinstance(part, Grid):
            for k, factor in enumerate(part.factors):
                yield from _knots(factor, args[sum(part.arities[:k]) :])
