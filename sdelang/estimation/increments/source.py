"""The increments of data in memory or in files."""

from typing import Any

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.estimation.increments.kinds import increments_for
from sdelang.estimation.increments.paths import IncrementSource
from sdelang.language.model import Model


def source_for(model: Model, data: Any, timed: bool, modes: Any, client: Any) -> IncrementSource:
    if isinstance(data, Trajectories):
        _require_single_readings(data)
        return increments_for(model, data, timed, modes)
    # Imported here, since it brings in the readers of files.
    from sdelang.estimation.increments.out_of_core import OutOfCore

    return OutOfCore(model, data, timed, modes, client)


def _require_single_readings(data: Trajectories) -> None:
    """Refuse two readings at one time. A row without any, such as that of a dose, may share its time."""
    if not data._clock.repeats:
        return
    seen = ~np.isnan(data._rows).any(axis=-1).reshape(len(data._rows), -1).all(axis=1)
    repeats = np.setdiff1d(
        np.flatnonzero((np.diff(data._row_times()) == 0) & seen[1:] & seen[:-1]), data._ends - 1
    )
    if len(repeats):
        raise DataError(
            f"{len(repeats):,} times are repeated, first at {data._locate(repeats[0])}. If these are several readings "
            'of one state, declare their errors with observe={x: x + r*e} and e = sl.normal("e"). Otherwise keep one '
            "point for each time, or name the column that tells runs apart with path=..."
        )
