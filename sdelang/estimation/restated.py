"""First rows that only restate a declared start, as the zero of a change from a baseline does."""

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.language.model import Model


def without_restated_starts(model: Model, data: Trajectories) -> tuple[Trajectories, str]:
    """Return the data without such values, and a note. As readings, they would drive the size of the errors to zero."""
    equations = model._template
    names: list[str] = []
    if model._kind != "sde" or not (equations.starts and equations.errors) or data.particles or len(data) < 2:
        return data, ""
    if equations.start_time is not None and np.any(data._row_times()[data._starts] != equations.start_time):
        return data, ""
    known = {model.state[k]: start.centre for k, start in equations.started.items() if start.is_known}
    columns = zip(model._columns, equations.observations, match_columns(model._columns, data), strict=False)
    for name, observation, column in columns:
        value = observation.xreplace(known | dict.fromkeys(equations.errors, 0))
        if (
            observation.has(*equations.errors)
            and getattr(value, "is_number", True)
            and np.all(data._rows[data._starts, column] == float(value))
        ):
            rows = data._rows.copy()
            rows[data._starts, column] = np.nan
            data, names = data._changed(_rows=rows, _has_gaps=True, _whole=None), [*names, name]
    note = (
        f"Every first value of {', '.join(names)} is exactly the declared start, so none counts as a reading."
    )
    return data, note * bool(names)
