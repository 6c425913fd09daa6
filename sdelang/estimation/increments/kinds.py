"""The increments that some data offer to each kind of model."""

from typing import Any

import numpy as np

from sdelang.codegen.particles.geometry import Geometry
from sdelang.data.columns import match_columns
from sdelang.data.times import steps_within
from sdelang.data.trajectories import Trajectories, require_particles
from sdelang.derive.model.discontinuities import lead, switches_with_time
from sdelang.estimation.increments.fields import FieldIncrements
from sdelang.estimation.increments.inputs import require_whole_inputs
from sdelang.estimation.increments.particles import ParticleIncrements
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.increments.walls import WalledIncrements
from sdelang.language.model import Model


def _of_paths(model: Model, data: Trajectories, timed: bool, margins: np.ndarray | None) -> Increments:
    columns, data = match_columns(model._columns, data), data._particles_as_paths()
    require_whole_inputs(data, columns[: len(model.state)], columns[len(model.state) :])
    if model._template.walls:
        return WalledIncrements(data, columns, model._template, timed, margins)
    return Increments(data, columns, model._template.limits, timed)


def increments_for(
    model: Model, data: Trajectories, timed: bool, modes: Any = None, margins: np.ndarray | None = None
) -> Increments:
    """Return the increments. `margins` are the distances to keep from any walls, if these data are not to set them."""
    if switches_with_time(model._template):
        times = data._clock.cycle(data._lengths)
        step = data.dt or float(steps_within(times, data._lengths).min(initial=np.ptp(times)))
        delay = lead(model._template, step, (times.min(), times.max()))
        data = data._changed(_clock=data._clock.delayed(delay))
    if model._kind == "field":
        return FieldIncrements(model, data, modes, timed)
    if model._kind == "particles":
        require_particles(data)
        return ParticleIncrements(
            data, match_columns(model._columns, data), Geometry.of(model._template), timed
        )
    return _of_paths(model, data, timed, margins)
