"""Bridging scattered missing cells, which in a table of many columns leave few whole increments.

Over a short gap the drift hardly matters, so the missing values are drawn from a Brownian bridge with the local sizes
and the correlations of the steps. That keeps the noise unbiased, which a straight line would not.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse
from scipy.sparse import linalg

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.combinations import EULER, FILTER, WALLS, Method, Remedy
from sdelang.language.model import Model

_LONGEST_GAP, _NEIGHBOURS = 4, 201
# The increments that are lost are mentioned from the first share on, and bridged from the second.
_NOTED, _BRIDGED = 1 / 2, 2 / 3
_MOST_DRAWN = 0.15  # of the cells. With more, the errors of the noise are over 15% too small
_REMEDIES = (
    Remedy('With method="filter" every cell counts.', [FILTER]),
    Remedy("Leave out the emptiest columns."),
)


class Bridged(NamedTuple):
    data: Trajectories
    note: str = ""


def bridged(model: Model, data: Trajectories, method: Method) -> Bridged:
    """Return the data with short gaps drawn in, if most increments would otherwise be lost, and a note on any loss."""
    if method.route.is_filter or model._kind != "sde" or data.particles or not data._has_gaps:
        return Bridged(data)
    columns = list(match_columns(model._columns, data)[: len(model.state)])
    changes = np.diff(data._rows[:, columns], axis=0)
    changes[data._ends[:-1] - 1] = np.nan
    whole, partial = (np.count_nonzero(test(np.isfinite(changes), axis=1)) for test in (np.all, np.any))
    if not partial or (lost := 1 - whole / partial) < _NOTED:
        return Bridged(data)
    loss = f"Only {1 - lost:.0%} of the increments are whole, since cells are missing in different columns."
    gaps = _short_gaps(data, columns)
    noisy = all(any(g != 0 for g in row) for row in model._template.loading[: len(columns)])
    simple = method.route is EULER and WALLS not in method.features and noisy
    if not (
        simple and lost > _BRIDGED and 0 < gaps.mean() <= _MOST_DRAWN and np.nanstd(changes, axis=0).all()
    ):
        return Bridged(data, method.advised(f"{loss} The others were left out.", _REMEDIES))
    rows, times = data._rows.copy(), data._row_times()
    values = _drawn(rows[:, columns], gaps, changes, np.sqrt(abs(np.diff(times)).clip(1e-300)))
    rows[:, columns] = np.where(gaps, values.clip(*model._template.limits[: len(columns)].T), values)
    drawn = f"So {gaps.mean():.1%} of the cells, in short gaps, were drawn from Brownian bridges."
    return Bridged(data._changed(_rows=rows, _whole=None), f"{loss} {drawn} The errors do not count that.")


def _short_gaps(data: Trajectories, columns: list[int]) -> np.ndarray:
    """Return the missing cells that have known ones shortly before and after, in their own path."""
    missing, rows = np.isnan(data._rows[:, columns]), np.arange(len(data._rows))[:, None]
    before = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    after = np.minimum.accumulate(np.where(missing, len(rows), rows)[::-1], axis=0)[::-1]
    first, stop = (ends.repeat(data._lengths)[:, None] for ends in (data._starts, data._ends))
    return missing & (before >= first) & (after < stop) & (after - before <= _LONGEST_GAP + 1)


def _drawn(values: np.ndarray, gaps: np.ndarray, changes: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Return the values with the gaps drawn, by least squares on whitened steps with noise added."""
    (count, dim), seen = values.shape, np.isfinite(changes)
    scaled = np.nan_to_num(changes / roots[:, None])
    sums, counts = (
        scipy.ndimage.uniform_filter1d(part, _NEIGHBOURS, axis=0) for part in (scaled**2, seen * 1.0)
    )
    usual = np.sum(scaled**2, axis=0) / seen.sum(axis=0)
    sizes = np.sqrt((sums.clip(0) + 1e-6 * usual) / (counts.clip(0) + 1e-6))
    unit = scaled / sizes
    strengths, axes = np.linalg.eigh(unit.T @ unit / np.maximum(seen.T @ (seen * 1.0), 1))
    whitening = axes @ (axes / np.sqrt(strengths.clip(1e-3))).T
    steps = sparse.kron(
        sparse.eye_array(count - 1, count, k=1) - sparse.eye_array(count - 1, count), sparse.eye_array(dim)
    )
    known = np.isfinite(values) | gaps
    # A step counts if both of its ends will be known. One from a path to the next has no gap at either end.
    counted = known[1:] & known[:-1] & (seen | gaps[1:] | gaps[:-1])
    design = (
        sparse.kron(sparse.eye_array(count - 1), whitening)
        @ sparse.diags_array((counted / sizes / roots[:, None]).ravel())
        @ steps
    )
    design = sparse.csc_array(design)
    free = design[:, np.flatnonzero(gaps)]
    target = np.random.default_rng(0).normal(size=design.shape[0]) - design @ np.nan_to_num(values).ravel()
    filled = values.copy()
    filled[gaps] = linalg.spsolve(sparse.csc_matrix(free.T @ free), free.T @ target)
    return filled
