"""The states behind some data, for whatever compares or draws a model's coefficients."""

import numpy as np

from sdelang.data.columns import columns_by_name, match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.context import aligned, in_context
from sdelang.estimation.estimators.differences.estimator import with_velocities
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smoothed_moments
from sdelang.language.model import Model


def states_behind(given: Model | Fit, data: Trajectories, verb: str) -> Trajectories:
    """The data themselves if they hold every state, and otherwise the smoothed states with the inputs."""
    model, data = given.model if isinstance(given, Fit) else given, aligned(given, data, verb)
    if not model._template.observed or columns_by_name(model._names, data.names or ()) is not None:
        return data
    if data.dim == len(model._names) and len(model._columns) < data.dim and not _only_observed(model, data):
        return data
    if model._kind == "particles":
        return with_velocities(model, data)
    mean, _, data, _ = smoothed_moments(context := in_context(given, data, verb), verb)
    inputs = match_columns(context.driven()[0]._columns, data)[
        len(model._template.observed) : len(model._columns)
    ]
    rows = np.hstack([mean, data._rows[:, list(inputs)]])
    return Trajectories._unchecked(rows, data._lengths, data._clock, model._names, bool(np.isnan(rows).any()))


def _only_observed(model: Model, data: Trajectories) -> bool:
    """Whether the data have a column that the model observes, and that is no state."""
    return any(name in (data.names or ()) and name not in model._names for name in model._columns)
