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
    if data._clock.repeats:
        row = np.setdiff1d(np.flatnonzero(np.diff(data._row_times()) == 0), data._ends - 1)[0]
        raise DataError(
            f"{data._clock.repeats:,} times are repeated, first at {data._locate(row)}. If these are several readings "
            'of one state, declare their errors with observe={x: x + r*e} and e = sl.normal("e"). Otherwise keep one '
            "point for each time, or name the column that tells runs apart with path=..."
        )
