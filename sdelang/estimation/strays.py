"""Finding stray points without a model, so that any estimator can do without them.

A stray point goes out and comes straight back. Out and then on again is just as likely for any true motion, however its
noise varies or jumps. So the mirror image of the pattern counts the false alarms, as in the knockoff filter of Barber
and Candès (arXiv 1404.5609). A short autoregression first takes out inertia and measurement noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.derive.observations import observation_of
from sdelang.estimation.diagnostics import thresholds
from sdelang.language.model import Model

_LAGS, _BLOCK, _SAMPLE, _ROUNDS = 3, 64, 20_000, 3
_ENOUGH_TO_SUSPECT = 3
_FEWEST = round(1 / thresholds.FALSE_STRAYS)


class Strays(NamedTuple):
    data: Trajectories  # with NaN in their place
    places: np.ndarray  # (points, 3): the path, the particle or NaN, and the time
    share: float  # estimated, with those too small to find
    flags: np.ndarray  # (rows, members)

    @property
    def note(self) -> str:
        if not len(self.places):
            return "No stray points were found."
        count = len(self.places)
        return (
            f"{count:,} stray point(s) were set aside: {self.share:.2%} of the points, counting those too "
            "small to find. result.stray_points() lists them."
        )


def set_aside(model: Model, data: Trajectories, seen: int = 0) -> Strays:
    """Return the data without their stray points. `seen` is how many other data of this kind have shown."""
    paths, equations = data._particles_as_paths(), model._template
    columns = match_columns(model._columns, data)[: len(model._columns) - equations.inputs]
    boxes = dict(zip(equations.state, equations.boxes, strict=True))
    periods = [
        float(box[1] - box[0]) if (box := boxes.get(y)) else 0.0 for y in observation_of(equations).means
    ]
    stray, unseen = np.zeros(len(paths._rows), dtype=bool), 0
    roots = _step_roots(paths)
    for column, period in zip(columns, periods, strict=True):
        values = paths._rows[:, column]
        at_gaps = _beside_gaps(values, roots, period) if data._has_gaps else np.zeros(len(values), dtype=bool)
        values = np.where(at_gaps, np.nan, values) if at_gaps.any() else values
        flagged, small = _in_column(values, roots, period, None if equations.jumps else seen)
        stray, unseen = stray | flagged | at_gaps, max(unseen, small)
    present = len(stray) - np.count_nonzero(np.isnan(paths._rows[:, columns[0]]))
    rows = np.flatnonzero(stray)
    path, members = paths._path_of(rows), data.particles or 1
    run, particle = np.divmod(path, members)
    frames = data._starts[run] + rows - paths._starts[path]
    places = np.column_stack(
        [
            run,
            particle if data.particles else np.full(len(rows), np.nan),
            data._clock.at(frames, data._lengths),
        ]
    )
    flags = np.zeros((len(data._rows), members), dtype=bool)
    flags[frames, particle] = True
    return Strays(
        without_points(model, data, flags),
        places,
        (len(rows) + unseen) / present if len(rows) else 0.0,
        flags,
    )


def without_points(model: Model, data: Trajectories, flags: np.ndarray) -> Trajectories:
    """Return the data with NaN for what the model observes at these points. Inputs stay."""
    if not flags.any():
        return data
    columns = match_columns(model._columns, data)[: len(model._columns) - model._template.inputs]
    values, (frames, particles) = data._rows.copy(), np.nonzero(flags)
    values.reshape(*flags.shape, -1)[frames[:, None], particles[:, None], list(columns)] = np.nan
    return data._changed(_rows=values, _has_gaps=True, _whole=None)


def _step_roots(data: Trajectories) -> np.ndarray:
    """Return the root of the step into each row, over the usual step. It is NaN at the start of a path."""
    roots = np.ones(len(data._rows))
    if data.dt is None:
        steps = np.diff(data._row_times(), prepend=0)
        steps[data._starts] = np.nan
        roots = np.sqrt(steps / np.nanmedian(steps))
    roots[data._starts] = np.nan
    return roots


@np.errstate(all="ignore")
def _beside_gaps(values: np.ndarray, roots: np.ndarray, period: float) -> np.ndarray:
    """Return the strays whose way out or back lies across a gap. A tracker errs most when it has lost its object.

    Such a point is far from the known ones on both sides, which are near each other.
    """
    missing, stray = np.isnan(values), np.zeros(len(values), dtype=bool)
    if len(known := np.flatnonzero(~missing)) <= _FEWEST:
        return stray
    # The variances of the steps add up across a gap, and one that holds the start of a path is NaN.
    spans = np.sqrt(np.add.reduceat(roots[: known[-1] + 1] ** 2, np.append(0, known[:-1] + 1)))
    out = np.diff(values[known], prepend=np.nan)
    out = out - period * np.rint(out / period) if period else out
    if not np.isfinite(scaled := out / spans).any():
        return stray
    far, back = abs(scaled) > thresholds.SUSPECT * _local_sizes(scaled), _later(out, 1, np.nan)
    stray[known] = far & _later(far, 1, False) & (abs(out + back) < np.minimum(abs(out), abs(back)) / 2)
    return stray & (_later(missing, 1, False) | _later(missing, -1, False))


def _later(values: np.ndarray, lag: int, fill: float = 0.0) -> np.ndarray:
    """Return values[t + lag] for each t."""
    moved = np.full_like(values, fill)
    kept = max(len(values) - abs(lag), 0)
    moved[slice(kept) if lag >= 0 else slice(len(values) - kept, None)] = (
        values[lag:] if lag >= 0 else values[:kept]
    )
    return moved


def _autoregression(changes: np.ndarray) -> np.ndarray:
    """Return the weights by least squares, without the windows that hold a large residual."""
    rows = np.arange(_LAGS, len(changes), len(changes) // _SAMPLE + 1)
    windows = np.column_stack([changes[rows - lag] for lag in range(_LAGS + 1)])
    windows = windows[np.isfinite(windows).all(axis=1)]
    weights, sizes = np.zeros(_LAGS), abs(windows).max(axis=1, initial=0)
    if len(windows) < 15 * _LAGS:
        return weights
    for _ in range(3):
        usual = windows[sizes <= thresholds.USUAL_WINDOW * np.quantile(sizes, 0.75) / special.ndtri(0.875)]
        weights = np.linalg.lstsq(usual[:, 1:].T @ usual[:, 1:], usual[:, 1:].T @ usual[:, 0])[0]
        sizes = abs(windows[:, 0] - windows[:, 1:] @ weights)
        if abs(weights).max() < thresholds.WEAK_WEIGHT:
            sizes = np.maximum(sizes, thresholds.WEAK_WEIGHT * abs(windows[:, 1:]).max(axis=1))
    # Weights that chance could give would only blur the pattern.
    return (
        weights if abs(weights).max() > max(thresholds.MEMORY, 3 / np.sqrt(len(windows))) else np.zeros(_LAGS)
    )


def _local_sizes(residuals: np.ndarray) -> np.ndarray:
    """Return a robust standard deviation from about a hundred neighbours."""
    present = np.flatnonzero(np.isfinite(residuals))
    sizes = abs(residuals[present])
    count = max(len(sizes) // _BLOCK, 1)
    blocks = sizes[: len(sizes) // count * count].reshape(count, -1)
    place = int(0.75 * (blocks.shape[1] - 1))
    quartiles = np.partition(blocks, place, axis=1)[:, place] / special.ndtri(0.875)
    quartiles = np.convolve(np.pad(quartiles, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    # Rounded data may stand still for a whole block.
    quartiles = np.maximum(quartiles, np.min(sizes, where=sizes > 1e-9 * sizes.mean(), initial=np.inf))
    return np.interp(
        np.arange(len(residuals)), present[blocks.shape[1] // 2 :: blocks.shape[1]][:count], quartiles
    )


@np.errstate(all="ignore")
def _in_column(
    values: np.ndarray, roots: np.ndarray, period: float, seen: int | None
) -> tuple[np.ndarray, int]:
    """Return which points are strays, and about how many more are too small to find.

    Once a few have been found, here or among those `seen` before, a wild point is one even without its way back.
    That is never so if `seen` is None.
    """
    changes = np.diff(values, prepend=np.nan)
    changes = (changes - period * np.rint(changes / period) if period else changes) / roots
    stray, unseen, sizes = np.zeros(len(values), dtype=bool), 0, None
    if np.count_nonzero(np.isfinite(changes)) < _FEWEST:
        return stray, 0
    changes -= np.nanmedian(changes[:: len(changes) // _SAMPLE + 1])
    for turn in range(_ROUNDS):
        weights = np.trim_zeros(
            _autoregression(changes) if np.nanmedian(abs(roots[:_SAMPLE] - 1)) < 0.01 else np.zeros(1), "b"
        )
        residuals = changes - sum(
            w * np.nan_to_num(_later(changes, -lag)) for lag, w in enumerate(weights, 1)
        )
        if len(weights):
            # Just after a gap there is nothing to predict from.
            residuals[np.isnan(_later(changes, -1, np.nan))] = np.nan
        sizes = _local_sizes(residuals) if sizes is None or len(weights) else sizes
        scaled = residuals / sizes
        # What a displaced point leaves in its own residual, and in those that follow.
        pattern = np.convolve([1, -1], [1, *-weights])
        ratio = roots / _later(roots, 1, np.nan)
        echo = ratio * sum(p * np.nan_to_num(_later(scaled, lag)) for lag, p in enumerate(pattern[1:], 1))
        norm = np.sqrt(1 + ratio**2 * (pattern[1:] @ pattern[1:]))
        back, on = abs(scaled + echo) / norm, abs(scaled - echo) / norm
        flagged, threshold = _significant(back, on, np.isfinite(_later(scaled, 1, np.nan)), len(weights) + 1)
        if not turn:
            unseen = int(np.count_nonzero(flagged & (back < 2 * threshold))) if threshold < 5 else 0
        if seen is not None and turn and max(int(stray.sum()), seen) >= _ENOUGH_TO_SUSPECT:
            # Two strays in a row, or one beside a gap, show no way back.
            wild = abs(scaled) > thresholds.SUSPECT
            near = sum(_later(flagged, -lag, False) for lag in range(len(pattern)))
            wild &= near == 0
            edge_after = np.isnan(_later(changes, 1, np.nan))
            edge_before = np.isnan(_later(changes, -1, np.nan))
            flagged = (
                flagged | (wild & ~edge_before) | (wild & edge_after) | _later(wild & ~edge_after, 1, False)
            )
        if not flagged.any() and (turn or not seen):
            break
        stray |= flagged
        changes[flagged | _later(flagged, -1, False)] = np.nan
    return stray, unseen


def _significant(
    back: np.ndarray, on: np.ndarray, usable: np.ndarray, reach: int
) -> tuple[np.ndarray, float]:
    """Return the peaks of `back` that stand out from their mirror images, and the least size that did."""
    flagged = np.zeros(len(back), dtype=bool)
    larger = np.where(usable, np.nan_to_num(np.maximum(back, on)), 0)
    # A single large step makes both patterns large, and about equal.
    rows = np.flatnonzero((larger > thresholds.LEAST_STRAY) & (np.minimum(back, on) < larger / 2))
    padded = np.pad(np.nan_to_num(back), reach)
    rows = rows[
        larger[rows] >= np.max([padded[rows + reach + lag] for lag in range(-reach, reach + 1)], axis=0)
    ]
    rows = rows[np.argsort(-larger[rows])]
    returns = back[rows] > on[rows]
    hits, misses = np.cumsum(returns), np.cumsum(~returns)
    beyond_chance = larger[rows] > 1.25 * -special.ndtri(0.005 / len(back))
    # Each further point must itself be likely, so false alarms are also counted among its neighbours in size.
    recent = misses - np.append(np.zeros(4 * _FEWEST), misses)[: len(misses)]
    allowed = (
        (misses <= thresholds.FALSE_STRAYS * hits) & (recent <= _FEWEST) & ((hits >= _FEWEST) | beyond_chance)
    )
    if not allowed.any():
        return flagged, np.inf
    last = np.flatnonzero(allowed)[-1]
    flagged[rows[: last + 1][returns[: last + 1]]] = True
    return flagged, float(larger[rows[last]])
