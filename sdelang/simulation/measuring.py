"""Simulating what is measured: a step that reads the inputs and integrates the exposures, and the observations."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel, Recurrence
from sdelang.codegen.loops.recurrence import Run, stops_at_a_failure
from sdelang.codegen.printers.numpy import tabulate
from sdelang.codegen.runtime import random
from sdelang.derive.assignments import real, reals
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.bounds import held_within_bounds
from sdelang.derive.model.canonical import TIME, System
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.model.values import Values, model_constants, values_of
from sdelang.errors import SimulationError, warn
from sdelang.language.primitives import Dot, IfPositive, at_least, at_most
from sdelang.language.spaces.basis import Shaped
from sdelang.simulation.arguments import Request, as_array
from sdelang.simulation.kernels import STEP_NUMBER, stepping

_EVERY, _CURSOR = real("save_every"), real("cursor")
# With this many steps in an exposure, the variance of its increments is right to 1%.
_FEWEST_STEPS = 8
# Gives the errors of measurement a stream of their own, so that the states do not depend on them.
_ERROR_KEY = 0x9E3779B97F4A7C15


@functools.lru_cache(maxsize=256)
def _measuring(system: System, shapes: tuple[Shaped, ...], method: str, most_jumps: int) -> Recurrence:
    """After the state, it carries each exposure's mean so far, and where in the table the inputs are."""
    equations, exposures = system.equations, exposures_in(system.equations)
    plain = stepping(system, shapes, method, most_jumps, tuple(own.value for own in exposures.values()))
    dim, moved = len(equations.state), len(equations.moved)
    means, cursor = reals("exposed", len(exposures)), (_CURSOR,) if equations.inputs else ()
    place = STEP_NUMBER - _EVERY * sp.floor((STEP_NUMBER + sp.S.Half) / _EVERY)
    integrated = [
        IfPositive(place, mean, 0)
        + at_most(at_least(place + 1 - (1 - own.share) * _EVERY, 0), 1) * value / (own.share * _EVERY)
        for mean, own, value in zip(means, exposures.values(), plain.step.outputs[dim:], strict=True)
    ]
    inputs = [Dot(_CURSOR + equations.inputs + k, 1) for k in range(equations.inputs)]
    carry = (*plain.carry, *means, *cursor)
    step = replace(
        plain.step,
        inputs=(*carry, *plain.step.inputs[dim:]),
        constants=(*plain.step.constants, _EVERY),
        outputs=(*plain.step.outputs[:moved], *inputs, *integrated, *(c + equations.inputs for c in cursor)),
    )
    return Recurrence(step, carry, plain.draws)


def with_measurements(values: Values, request: Request, run: Run, most_jumps: int) -> tuple[Recurrence, Run]:
    """From the run of a model that has neither inputs nor exposures."""
    exposures, paths = exposures_in(values.system.equations), len(run.state)
    extra, table = [np.zeros((paths, len(exposures)))], run.table
    if (inputs := request.inputs) is not None:
        cursors = len(table) + np.arange(paths) % len(inputs) * inputs[0].size
        extra = [np.broadcast_to(inputs[:, 0], (paths, inputs.shape[2])), *extra, cursors[:, None]]
        table = np.concatenate([table, inputs.ravel()])
    state = np.hstack([run.state, *extra])
    free = np.full((state.shape[1] - len(run.limits), 2), (-np.inf, np.inf))
    return _measuring(values.system, values.shapes, request.method, most_jumps), replace(
        run,
        constants=np.append(run.constants, run.every),
        table=table,
        state=state,
        limits=np.vstack([run.limits, free]),
    )


@functools.lru_cache(maxsize=256)
def observation_kernels(system: System, shapes: tuple[Shaped, ...]) -> tuple[Kernel, Kernel]:
    """What is exposed, from the state and the time; and the observations, also from those means and the errors."""
    equations, exposures = system.equations, exposures_in(system.equations)
    free, held = held_within_bounds(equations)
    expander, means = Expander(shapes, held), reals("exposed", len(exposures))
    exposed = tuple(expander(own.value) for own in exposures.values())
    averaged = dict(zip(exposures, means, strict=True))
    observed = tuple(expander(y.xreplace(averaged)) for y in equations.drawn_observations)
    shared = model_constants(system, expander), tuple(expander.assignments.definitions.items())
    return (
        Kernel((*free, TIME), *shared, exposed),
        Kernel((*free, TIME, *means, *equations.errors), *shared, observed),
    )


def observe(request: Request, saved: Any) -> Any:
    """The observed columns and the inputs, from all that a run saved. No exposure precedes the first point."""
    values, schedule, equations = values_of(request.model), request.schedule, request.model._template
    exposed, observed = observation_kernels(values.system, values.shapes)
    dim, shape = len(equations.state), saved.shape[:-1]
    for own in exposures_in(equations).values():
        if (count := float(own.share) * schedule.every) < _FEWEST_STEPS:
            warn(
                f"An exposure spans only {count:.2g} step(s) of the simulation, too few to average over. "
                f"Use a smaller dt, with save_every={int(np.ceil(_FEWEST_STEPS / float(own.share)))} or more."
            )
    times = schedule.model_time(0) + schedule.step * schedule.every * np.arange(shape[1])
    times = np.broadcast_to(times.reshape(-1, *[1] * (len(shape) - 2)), shape)
    members = int(np.prod(shape)) // shape[1]
    drawn = random.normals(request.key ^ _ERROR_KEY, members, 0, shape[1] * len(equations.errors))
    errors = np.moveaxis(drawn.reshape(shape[1], len(equations.errors), shape[0], *shape[2:]), 0, 2)
    table = _in_torch(request, saved) if request.backend == "torch" else _in_numpy(values)
    state, means = [saved[..., k] for k in range(dim)], saved[..., dim : dim + len(exposed.outputs)]
    if exposed.outputs:
        means[:, 0] = table(exposed, [*(x[:, 0] for x in state), times[:, 0]], [])
    windows = [
        _moving_mean(means[..., k], own.steps) for k, own in enumerate(exposures_in(equations).values())
    ]
    inputs = [*state, times, *windows, *errors]
    found = table(observed, inputs, state[len(equations.moved) :])
    faults = np.argwhere(~np.isfinite(as_array(found)) & ~np.isnan(as_array(saved[..., :1])))
    if len(faults) and stops_at_a_failure():
        path, save, *_, column = faults[0]
        raise SimulationError(
            f"The observation {equations.observed[column]} is not defined on path {path} at "
            f"t = {schedule.time(save * schedule.every):.6g}. Look for a root or logarithm of a negative state, "
            "and keep the state inside its domain with bounds={x: (0, sympy.oo)}."
        )
    return found


def _moving_mean(means: Any, steps: int) -> Any:
    """Return the mean of each step and those before it, along the second axis. The start stands in for earlier ones."""
    places = np.arange(means.shape[1])
    return sum(means[:, (places - lag).clip(0)] for lag in range(steps)) / steps if steps > 1 else means


def _in_numpy(values: Values) -> Any:
    def table(kernel: Kernel, inputs: list[Any], more: list[Any]) -> np.ndarray:
        found = tabulate(kernel, [np.ravel(x) for x in inputs], values.constants, values.table)
        return np.concatenate([found.reshape(*inputs[0].shape, -1), *(x[..., None] for x in more)], axis=-1)

    return table


def _in_torch(request: Request, saved: Any) -> Any:
    import torch

    from sdelang.codegen.printers.torch import columns, torch_function
    from sdelang.simulation.differentiable import tracked_parameters

    values, tracked = values_of(request.model), tracked_parameters(request.model)
    numbers = [
        torch.as_tensor(tracked.get(k, c)).to(saved).reshape(()) for k, c in enumerate(values.constants)
    ]

    def table(kernel: Kernel, inputs: list[Any], more: list[Any]) -> Any:
        flat = [
            (x.clone() if torch.is_tensor(x) else saved.new_tensor(np.array(x))).flatten() for x in inputs
        ]
        results = torch_function(kernel)(flat, numbers, saved.new_tensor(values.table))
        return columns([*results, *(x.flatten() for x in more)], flat[0]).reshape(*inputs[0].shape, -1)

    return table
