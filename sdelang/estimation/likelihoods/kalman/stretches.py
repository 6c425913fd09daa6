"""Cutting paths into stretches that fill the vector lanes.

A filter forgets where it started. So a stretch begins a little before its first counted point, and then gives
the same innovations as a run over the whole path. `accuracy.py` checks that the overlap is long enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.data.trajectories import Trajectories

# The stretches wanted of any data, and the fewest overlaps and most points in one.
_STRETCHES, _OVERLAPS, _LONGEST = 64, 6, 8192
# The pieces wanted for threads, and the fewest and most points in one.
_PIECES, _FEWEST_POINTS, _MOST_POINTS = 4, 1024, 65_536


class Stretches(NamedTuple):
    """Rows of the data. Each stretch runs from its start to before its stop, and counts from its first."""

    starts: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray

    def take(self, chosen: np.ndarray) -> "Stretches":
        return Stretches(*(rows[chosen] for rows in self))


def observed_spans(
    data: Trajectories, columns: Sequence[int], started: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's first row with an observation, and the row after its last. Empty paths are left out.

    Paths that are `started` have a declared start, and so begin at their very first row.
    """
    starts, stops = data._starts, data._ends
    if not data._has_gaps:
        return starts, stops
    seen = np.flatnonzero(~np.logical_and.reduce([np.isnan(data._rows[:, k]) for k in columns]))
    first, after = np.searchsorted(seen, starts), np.searchsorted(seen, stops)
    return starts[after > first] if started else seen[first[after > first]], seen[
        after[after > first] - 1
    ] + 1


def cut(data: Trajectories, columns: Sequence[int], overlap: int | None, started: bool) -> Stretches:
    """Return stretches that share `overlap` observations of each column, or whole paths if that is None."""
    begins, ends = observed_spans(data, columns, started)
    if overlap is None or started:
        return Stretches(begins, begins, ends)
    wanted = max(_OVERLAPS * overlap, min(int((ends - begins).sum()) // _STRETCHES, _LONGEST))
    begins, firsts, stops = _evenly(begins, ends, wanted)
    starts = firsts - overlap
    for column in columns if data._has_gaps and (firsts > begins).any() else ():
        seen = np.append(0, np.flatnonzero(~np.isnan(data._rows[:, column])))
        starts = np.minimum(starts, seen[np.maximum(np.searchsorted(seen, firsts) - overlap, 0)])
    return Stretches(np.maximum(starts, begins), firsts, stops)


def in_pieces(stretches: Stretches) -> list[Stretches]:
    """Return pieces of stretches of like length, in whole groups of lanes, for any number of threads."""
    lengths = stretches.stops - stretches.starts
    order, pieces = np.argsort(-lengths, kind="stable"), []
    points = min(max(int(lengths.sum()) // _PIECES, _FEWEST_POINTS), _MOST_POINTS)
    while len(order):
        longest = lengths[order[0]]
        alike = np.count_nonzero(lengths[order[: points // longest]] >= 0.7 * longest)
        count = max(-(-int(alike) // LANES), 1) * LANES
        pieces.append(stretches.take(order[:count]))
        order = order[count:]
    return pieces


def excerpt(
    data: Trajectories, columns: Sequence[int], points: int, beginnings: bool = False, started: bool = False
) -> Trajectories:
    """Return about so many points, as paths from all over the data; or from the `beginnings` of its own paths."""
    starts, stops = observed_spans(data, columns, started)
    if not (beginnings or started) and (stops - starts).sum() > points:
        _, starts, stops = _evenly(starts, stops, points // 16)
    if (total := (stops - starts).sum()) > points:
        # Where the paths are alike in length, no long one need make up for short ones.
        uniform = np.ptp(stops - starts) < (stops - starts).min() / 2
        count = min(max(round(points * len(starts) / total), LANES), len(starts))
        chosen = ((np.arange(count) + 0.5) * len(starts) / count).astype(int)
        starts, stops = (
            starts[chosen],
            np.minimum(stops[chosen], starts[chosen] + (points // count if uniform else 2 * points // count)),
        )
    return data._stretches(starts, stops)


def _evenly(starts: np.ndarray, stops: np.ndarray, length: int) -> Stretches:
    """Return equal parts of each path, of at least this length. They all start where their path does."""
    lengths = stops - starts
    counts = np.maximum(lengths // length, 1)
    path = np.arange(len(counts)).repeat(counts)
    number = np.arange(len(path)) - (np.cumsum(counts) - counts)[path]
    firsts, ends = (starts[path] + lengths[path] * k // counts[path] for k in (number, number + 1))
    return Stretches(starts[path], firsts, ends)
