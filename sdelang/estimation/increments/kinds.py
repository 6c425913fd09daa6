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


def _of_paths(model: Model, data: Trajectories, timed: bool, modes: Any) -> Increments:
    columns, data = match_columns(model._columns, data), data._particles_as_paths()
    require_whole_inputs(data, columns[: len(model.state)], columns[len(model.state) :])
    if model._template.walls:
        return WalledIncrements(data, columns, model._template, timed)
    return Increments(data, columns, model._template.limits, timed)


def _of_particles(model: Model, data: Trajectories, timed: bool, modes: Any) -> Increments:
    require_particles(data)
    return ParticleIncrements(data, match_columns(model._columns, data), Geometry.of(model._template), timed)


def _of_field(model: Model, data: Trajectories, timed: bool, modes: Any) -> Increments:
    return FieldIncrements(model, data, modes, timed)


_KINDS = {"sde": _of_paths, "particles": _of_particles, "field": _of_field}


def increments_for(model: Model, data: Trajectories, timed: bool, modes: Any = None) -> Increments:
    if switches_with_time(model._template):
        times = data._clock.cycle(data._lengths)
        step = data.dt or float(steps_within(times, data._lengths).min(initial=np.ptp(times)))
        delay = lead(model._template, step, (times.min(), times.max()))
        data = data._changed(_clock=data._clock.delayed(delay))
    return _KINDS[model._kind](model, data, timed, modes)
