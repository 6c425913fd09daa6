"""Simulating a model."""

import functools
import math
from typing import Any

import numpy as np

from sdelang.codegen import random
from sdelang.codegen.kernel import Kernel
from sdelang.codegen.recurrence import NotFinite, Run, run_recurrence
from sdelang.data.trajectories import Trajectories
from sdelang.derive.expansion import Expander
from sdelang.derive.schemes import NOISE_SCALE, SCHEMES, update
from sdelang.derive.steps import real
from sdelang.derive.system import STEP, TIME, System
from sdelang.derive.values import model_constants, values_of
from sdelang.errors import SimulationError, require_torch
from sdelang.language.model import SDE, require_complete
from sdelang.language.spaces.base import Shaped
from sdelang.memory import shortfall
from sdelang.simulation import arguments
from sdelang.simulation.commutation import require_commuting
from sdelang.simulation.evaluate import coefficients
from sdelang.simulation.stationary import stationary_quantiles

_START, _STEP_NUMBER = real("start_time"), real("step_number")


def simulate(
    model: SDE,
    x0: Any,
    t_end: float,
    dt: float,
    paths: int | None = None,
    *,
    seed: int | None = None,
    method: str = "euler",
    save_every: int | str = 1,
    backend: str = "numba",
    noise: Any = None,
    t_start: float = 0.0,
    device: Any = None,
) -> Trajectories:
    """Paths of `model` from `t_start` to `t_end`, in steps of `dt`.

    x0: a number, (dim,), (paths, dim), a dict by state, or "stationary" in one dimension.
    paths: by default 1, or as many as `x0` or `noise` has.
    seed: fixes path k, whatever the number of paths or threads.
    method: "euler", "milstein" (commuting noise only), or "tamed" for drifts like -x³.
    save_every: keep the start and every n-th step, or only the "last".
    backend: with "torch" the values are a tensor on `device`, differentiable by `x0`, `noise` and
        any tensors given to `subs`. A seed gives the same noise on both backends.
    noise: (paths, steps, noises) independent Wiener increments of variance dt, in the order of
        `model.noises`. A declared covariance is applied to them by its Cholesky factor.
    """
    require_complete(model, "simulate")
    if method not in SCHEMES:
        raise SimulationError(f"method must be one of {list(SCHEMES)}; got {method!r}.")
    if backend not in ("numba", "torch") or (device is not None and backend != "torch"):
        raise SimulationError(
            f'backend must be "numba" or "torch", and only torch has a device; got {backend!r}.'
        )
    schedule, key = arguments.schedule(t_start, t_end, dt, save_every), random.key_from(seed)
    stationary = isinstance(x0, str) and x0 == "stationary"
    start = np.zeros((1, 1)) if stationary else arguments.initial_states(model, x0)
    increments = None if noise is None else arguments.given_noise(model, noise, schedule.steps)
    count = arguments.path_count(
        paths,
        x0=len(start) if len(start) > 1 else None,
        noise=None if increments is None else len(increments),
    )
    shape = (count, schedule.saves, len(model.state))
    if too_large := shortfall(8 * math.prod(shape)):
        raise SimulationError(
            f"Saving {count:,} paths at {schedule.saves:,} times takes {too_large}. "
            'Use save_every=n or save_every="last", or fewer paths.'
        )
    if stationary:
        start = stationary_quantiles(model, random.starting_uniforms(key, count))[:, None]
    if method == "milstein":
        require_commuting(model, start, (schedule.start, float(t_end)))

    values = values_of(model)
    scale = math.sqrt(schedule.step) if increments is None else 1.0
    kernel = step_kernel(values.system, values.shapes, method)
    run = Run(
        constants=np.concatenate([values.constants, [schedule.start, schedule.step, scale]]),
        table=values.table,
        state=np.broadcast_to(start, (count, shape[2])).copy(),
        steps=schedule.steps,
        noise=key if increments is None else increments,
        every=schedule.every,
        limits=np.array(model._template.bounds, dtype=float),
    )
    try:
        if backend == "torch":
            require_torch('backend="torch"')
            from sdelang.simulation.differentiable import simulate_in_torch

            saved = simulate_in_torch(kernel, run, model, x0, noise, device)
        else:
            saved = run_recurrence(kernel, run)
    except NotFinite as failure:
        raise SimulationError(_explain(failure, model, schedule, method)) from None
    return Trajectories._from_simulation(
        saved[:, 1:] if schedule.last_only else saved, schedule.clock, model.state
    )


@functools.lru_cache(maxsize=256)
def step_kernel(system: System, shapes: tuple[Shaped, ...], method: str) -> Kernel:
    step = update(system.equations, method)
    expander = Expander(shapes, step.steps)
    after = tuple(map(expander, step.after))
    return Kernel(
        inputs=(*step.before, _STEP_NUMBER, *step.draws),
        constants=(*model_constants(system, expander), _START, STEP, NOISE_SCALE),
        steps=((TIME, _START + _STEP_NUMBER * STEP), *expander.steps.definitions.items()),
        outputs=after,
    )


def _explain(failure: NotFinite, model: SDE, schedule: arguments.Schedule, method: str) -> str:
    time = schedule.start + failure.step * schedule.step
    name, before = model.state[failure.variable], failure.before
    state = ", ".join(f"{x} = {value:.4g}" for x, value in zip(model.state, before, strict=True))
    drift, covariance = coefficients(model, before[None], np.array([time - schedule.step]))
    overflowed = np.isinf(drift).any() or np.isinf(covariance).any()
    exploded = abs(before).max() > (100 if overflowed else 1e30)
    if exploded:
        tamed = "" if method == "tamed" else ', or method="tamed" if the drift grows faster than linearly'
        return (
            f"Path {failure.path} blew up at t = {time:.6g}: {name} is no longer finite, after {state}. "
            f"Use a smaller dt{tamed}. If that does not help, the equation itself may explode."
        )
    part = "noise" if np.isfinite(drift).all() else "drift"
    if part == "noise" and np.isfinite(covariance).all() and (np.diag(covariance[0]) >= 0).all():
        part = "noise (or its covariance matrix)"
    return (
        f"Path {failure.path} failed at t = {time:.6g}: the {part} of {name} is not defined at {state}. "
        "Look for a root, power, logarithm or division outside its domain, and keep the state "
        "inside it with SDE(..., bounds={x: (low, high)}) or a smaller dt."
    )
