"""The increments that some data offer to each kind of model."""

from collections.abc import Callable

import numpy as np

from sdelang.codegen.geometry import Geometry
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories, require_particles
from sdelang.estimation.frames import ParticleIncrements
from sdelang.estimation.increments import Increments
from sdelang.language.model import Model


def _of_paths(model: Model, data: Trajectories, timed: bool) -> Increments:
    columns = match_columns([x.name for x in model.state], data)
    return Increments(
        data._particles_as_paths(), columns, np.array(model._template.bounds, dtype=float), timed
    )


def _of_particles(model: Model, data: Trajectories, timed: bool) -> Increments:
    require_particles(data)
    columns = match_columns([x.name for x in model.state], data)
    return ParticleIncrements(data, columns, Geometry.of(model._template), timed)


_KINDS: dict[str, Callable[[Model, Trajectories, bool], Increments]] = {
    "sde": _of_paths,
    "particles": _of_particles,
}


def increments_for(model: Model, data: Trajectories, timed: bool) -> Increments:
    return _KINDS[model.kind](model, data, timed)
