"""Stretches of data that were filled in by straight lines. They have no noise, and are taken as gaps."""

import math

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.language.model import Model

_CHANCE = 1e-3  # of taking any true stretch of a column for a filled one
_GLANCE, _GLANCES = 256, 32
# Beyond this chance that three points lie on a line, the values are too coarsely rounded for a line to mean anything.
_MOST_FLAT = 0.05


def without_filled(model: Model, data: Trajectories) -> tuple[Trajectories, int]:
    """Return the data with NaN inside the straight stretches of any column that has noise, and the count of those."""
    if model._kind != "sde" or data.particles or data._clock.repeats or len(data._rows) < 20:
        return data, 0
    equations, rows = model._template, data._rows
    noisy = [y.has(*equations.errors) or not equations.errors for y in equations.observations]
    noisy = noisy or [any(g != 0 for g in row) for row in equations.loading]
    # A look at a few runs spares large data a whole pass.
    glance = np.arange(min(len(rows), _GLANCE * _GLANCES))
    glance += glance // _GLANCE * ((len(rows) - len(glance)) // (_GLANCES - 1))
    for column, has_noise in zip(match_columns(model._columns, data), noisy, strict=False):
        if has_noise and _filled(data, column, glance).any():
            rows = rows.copy() if rows is data._rows else rows
            rows[_filled(data, column, np.arange(len(rows))), column] = np.nan
    if rows is data._rows:
        return data, 0
    count = np.count_nonzero(np.isnan(rows)) - np.count_nonzero(np.isnan(data._rows))
    return data._changed(_rows=rows, _has_gaps=True, _whole=None), int(count)


def _resolution(values: np.ndarray) -> float:
    """Return the size of the last digit that these values were stored with."""
    size = abs(values).max()
    least = 4 * float(
        np.spacing(np.float32(size) if np.array_equal(values.astype(np.float32), values) else size)
    )
    digits = np.arange(10)
    # A few values rule out most numbers of digits.
    for some in (values[:: len(values) // 16 + 1], values):
        scaled = some * 10.0 ** digits[:, None]
        digits = digits[(abs(scaled - np.rint(scaled)) < 1e-4).all(axis=1)]
    return max(10.0 ** -digits[0] if len(digits) else 0.0, least)


@np.errstate(all="ignore")
def _filled(data: Trajectories, column: int, rows: np.ndarray) -> np.ndarray:
    """Return which of these rows lie on a sloping line between their neighbours, in a run too long for chance."""
    values, filled = data._rows[rows, column], np.zeros(len(rows), dtype=bool)
    changes = np.diff(values)
    changes[(np.diff(rows) > 1) | (np.diff(data._path_of(rows)) > 0)] = np.nan
    steps = np.ones(len(changes)) if data.dt else np.diff(data._clock.at(rows, data._lengths))
    bends = abs(changes[1:] * steps[:-1] - changes[:-1] * steps[1:]) / (steps[1:] + steps[:-1])
    if np.count_nonzero(known := np.isfinite(bends)) < 20:
        return filled
    # Rounding moves a point off the line between its neighbours by up to one last digit.
    tolerance = 1.001 * _resolution(values[np.isfinite(values)][: _GLANCE * 4])
    flat = (bends <= tolerance) & (abs(changes[1:]) > tolerance)
    if not flat.any():
        return filled
    # Of normal bends, half are below 0.67 standard deviations, and a share 0.8 t are below a small t.
    chance = 0.54 * tolerance / np.median(bends[known & ~flat]) if np.any(known & ~flat) else math.inf
    if not chance < _MOST_FLAT or np.mean(flat[known]) > 0.75:
        return filled
    edges = np.diff(np.concatenate([[0], flat, [0]]))
    lengths = np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)
    filled[1:-1][flat] = (lengths * math.log(chance) < math.log(_CHANCE / len(data._rows))).repeat(lengths)
    return filled
