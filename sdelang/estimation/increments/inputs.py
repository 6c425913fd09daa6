"""What a fit needs of the columns that drive a model."""

from collections.abc import Sequence

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError


def require_whole_inputs(data: Trajectories, observed: Sequence[int], inputs: Sequence[int]) -> None:
    """From each path's first observation to its last. An input has no equation that could bridge a gap."""
    if not (inputs and data._has_gaps):
        return
    seen = np.flatnonzero(~np.isnan(data._rows[:, list(observed)]).all(axis=1))
    path_of = np.arange(len(data)).repeat(data._lengths)
    for column in inputs if len(seen) else ():
        missing = np.flatnonzero(np.isnan(data._rows[:, column]))
        missing = missing[(missing >= seen[0]) & (missing <= seen[-1])]
        before = seen[np.searchsorted(seen, missing, "right") - 1]
        after = seen[np.searchsorted(seen, missing)]
        if len(gaps := missing[path_of[before] == path_of[after]]):
            raise DataError(
                f"The input {data._column_name(column)} has {len(gaps):,} missing value(s), first at "
                f"{data._locate(gaps[0])}. An input has no equation to bridge a gap. Fill it in, for example with "
                "numpy.interp, or make it a state with an equation of its own."
            )
