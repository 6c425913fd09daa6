"""The edges of a camera's view, across which particles come and go.

Near one, a particle has partners that nobody sees, and only its steps inwards are recorded.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories

# A step seldom exceeds so many of its usual size.
_STEPS = 3.3
# An edge is open if so many tracks end beside it, and this many times as often as they do elsewhere.
_FEWEST_ENDS, _EXCESS = 12, 2.5
_VALUES = 2_000_000


class View(NamedTuple):
    edges: np.ndarray  # (columns, 2), infinite where no particles leave
    steps: np.ndarray  # how far one may move along each column in a step
    longest_reach: float  # of a force, at which a margin still leaves half of the view along each axis

    def inner(self, reach: float) -> np.ndarray:
        """Return the bounds within which all partners up to this reach are seen."""
        margins = np.maximum(self.steps, min(reach, self.longest_reach) if math.isfinite(reach) else 0)
        return np.asarray(self.edges + np.outer(margins, [1, -1]))


def view_of(data: Trajectories, columns: Sequence[int], positions: Sequence[int]) -> View | None:
    """Return the view, if particles leave across an edge of any of these positions among the columns."""
    if not data._has_gaps or not positions:
        return None
    frames = np.setdiff1d(np.arange(0, len(data._rows), data._rows.size // _VALUES + 1), data._ends - 1)
    edges, steps, widths = np.tile([-np.inf, np.inf], (len(columns), 1)), np.zeros(len(columns)), []
    for k in positions:
        now, later = (data._rows[frames + n, :, columns[k]] for n in (0, 1))
        now, later = now[seen := ~np.isnan(now)], later[seen]
        if (ends := np.isnan(later)).all() or np.count_nonzero(ends) < _FEWEST_ENDS:
            return None
        steps[k] = _STEPS * math.sqrt(math.pi / 2) * np.mean(abs(later - now)[~ends])
        for side, edge in enumerate((now.min(), now.max())):
            near = abs(now - edge) < steps[k]
            elsewhere = ends[~near].mean() if np.ptp(now) > 4 * steps[k] else math.inf
            if ends[near].sum() >= max(_FEWEST_ENDS, _EXCESS * elsewhere * near.sum()):
                edges[k, side] = edge
        widths += [np.ptp(now)] * bool(np.isfinite(edges[k]).any())
    return View(edges, steps, float(min(widths)) / 4) if widths else None
