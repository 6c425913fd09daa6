"""Velocities by finite differences, and then the method of moments.

A difference of positions is the velocity's mean over a step, plus the errors of two positions. Differences of separate
pairs of frames therefore act as velocities measured with independent errors, which `noisy=True` allows for. A filter
would need a covariance over all the particles.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy as sp

from sdelang.codegen.particles.geometry import Geometry
from sdelang.data.columns import match_columns
from sdelang.data.times import Clock
from sdelang.data.trajectories import Trajectories, require_particles, require_trajectories
from sdelang.errors import DataError, ModelError
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimator import Data, Estimate, Estimator, Summary
from sdelang.estimation.estimators.gmm.estimator import MomentEstimator
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.notes import MEASUREMENT, Note
from sdelang.estimation.result.estimates import ParameterEstimate
from sdelang.estimation.result.summary import summarise
from sdelang.language.calculus import differentiate
from sdelang.language.fitted import Coefficient
from sdelang.language.model import Model

# By how much the correlation of neighbouring products widens the error of their mean, if the errors dominate.
_OVERLAPPING = 1.55


class DifferenceEstimate(NamedTuple):
    latent: Estimate  # of the model with every state seen, on the positions and their differences
    model: Model
    error_sizes: dict[sp.Symbol, ParameterEstimate]


class DifferenceEstimator(Estimator[DifferenceEstimate]):
    def estimate(self, model: Model, data: Data, options: Options) -> DifferenceEstimate:
        states = with_velocities(model, data)
        assert isinstance(data, Trajectories)
        sizes = _error_sizes(model, data)
        latent = MomentEstimator().estimate(model._latent, states, replace(options, coarse=True, noisy=True))
        return DifferenceEstimate(latent, model, sizes)

    def innovations(self, estimate: DifferenceEstimate) -> Innovations:
        return replace(MomentEstimator().innovations(estimate.latent), noise_free=())

    def summarise(self, estimate: DifferenceEstimate) -> Summary:
        summary, sizes = summarise(estimate.latent), estimate.error_sizes
        values = summary.model._values | {p: Coefficient(size.value, 4) for p, size in sizes.items()}
        remark = Note("The velocities are differences of the positions, and their errors are allowed for.")
        joint = np.pad(summary.extras["_joint"], ((0, len(sizes)), (0, 0)))
        return summary._replace(
            model=estimate.model._with(values),
            estimates=summary.estimates | {size.name: size for size in sizes.values()},
            notes=(remark, *(note for note in summary.notes if note.kind != MEASUREMENT)),
            extras={**summary.extras, "measurement_covariance": None, "_joint": joint},
        )


def _refuse(reason: str) -> NoReturn:
    raise ModelError(
        f"observe= is not supported for these particles: {reason}. It must list the positions, each as x or "
        "x + r*e, and every other state must be the velocity of one, as in {x: v*dt}."
    )


def velocities_of(model: Model) -> dict[int, int]:
    """Return, for each column, the state that is its velocity."""
    equations, collected = model._template, {}
    for column, (mean, errors) in enumerate(
        zip(equations.observation_means, equations.observation_covariance, strict=True)
    ):
        k = equations.state.index(mean) if mean in equations.state else _refuse(f"{mean} is not a state")
        if equations.drift[k] not in equations.state or any(equations.loading[k]):
            _refuse(f"{mean} has no velocity, or has noise of its own")
        if errors[column].has(*equations.state) or any(errors[:column]):
            _refuse(f"the error of {mean} varies with the state, or is shared")
        collected[column] = equations.state.index(equations.drift[k])
    if rest := set(equations.state) - {
        *equations.observation_means,
        *(equations.state[k] for k in collected.values()),
    }:
        _refuse(f"{min(rest, key=str)} is neither observed nor a velocity")
    return collected


def with_velocities(model: Model, data: Any) -> Trajectories:
    """Return all the states, midway through every second step; or through every step, if the positions are exact."""
    require_trajectories(data, "A ParticleSystem with observe=")
    require_particles(data)
    if data.dt is None:
        raise DataError("Particles with observe= need even steps. Add the missing frames as NaN.")
    equations, columns = model._template, match_columns(model._columns, data)
    velocities = list(velocities_of(model).values())
    stride = 2 if equations.errors else 1
    starts, counts = data._starts, (data._lengths - 2) // stride + 1
    firsts = np.concatenate(
        [start + stride * np.arange(count) for start, count in zip(starts, counts, strict=True)]
    )
    if len(firsts) < 4:
        raise DataError(
            "Too few points: a velocity needs two frames, and a fit needs runs of four velocities."
        )
    positions = [equations.state.index(mean) for mean in equations.observation_means]
    states, changes = np.zeros((2, len(firsts), data.particles, len(equations.state)))
    states[..., positions] = data._rows[firsts][..., columns]
    changes[..., positions] = data._rows[firsts + 1][..., columns] - states[..., positions]
    changes = Geometry.of(equations).gaps(changes)
    states += changes / 2
    states[..., velocities] = changes[..., positions] / data.dt
    clock = Clock(stride * data.dt, stamps=data._clock.at(firsts, data._lengths) + data.dt / 2)
    return Trajectories._unchecked(states, counts[counts > 0], clock, model._names, data._has_gaps)


def _error_sizes(model: Model, data: Trajectories) -> dict[sp.Symbol, ParameterEstimate]:
    """Return each r from third differences, which hold next to no drift. At lag 3 their covariance is −r²."""
    equations, collected = model._template, dict[sp.Symbol, list[np.ndarray]]()
    periods = Geometry.of(equations).box[:, 1]
    for column, observation, mean in zip(
        match_columns(model._columns, data), equations.observations, equations.observation_means, strict=True
    ):
        factors = [size for e in equations.errors if (size := differentiate(observation, e)) != 0]
        free = [p for p in model.parameters if observation.has(p)]
        if free and (factors != free[:1] or len(free) > 1 or free[0] in model._latent.parameters):
            _refuse(f"the size of the error in {observation} is not a plain parameter of its own")
        if free:
            moves, period = np.diff(data.values[..., column], axis=1), periods[equations.state.index(mean)]
            # The noise adds to lags up to 2 only.
            thirds = np.diff(moves - period * np.rint(moves / (period or np.inf)), 2, axis=1)
            products = -thirds[:, 3:] * thirds[:, :-3]
            collected.setdefault(free[0], []).append(products[np.isfinite(products)])
    sizes = {}
    for p, parts in collected.items():
        products = np.concatenate(parts)
        variance, error = max(products.mean(), 0), _OVERLAPPING * products.std() / math.sqrt(len(products))
        sizes[p] = ParameterEstimate(
            p.name, math.sqrt(variance), math.sqrt(variance + error) - math.sqrt(variance)
        )
    return sizes
