"""First passage by simulation. Each path stops when it arrives, which it may do within a step.

A Brownian bridge of variance v, whose ends lie a and b from a boundary, touches it with probability exp(−2ab/v).
"""

import functools
import math
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.analysis.rates import accurate_scheme, fastest_rate
from sdelang.codegen.kernel import Kernel, Recurrence
from sdelang.codegen.loops.recurrence import NotFinite, Run, run_recurrence
from sdelang.codegen.runtime.random import key_from
from sdelang.derive.assignments import reals
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import STEP, TIME, System
from sdelang.derive.model.values import model_constants, values_of
from sdelang.derive.schemes import update
from sdelang.derive.schemes.step import NOISE_SCALE
from sdelang.derive.schemes.uniforms import uniform_within
from sdelang.errors import SimulationError
from sdelang.language.calculus import differentiate
from sdelang.language.model import Model
from sdelang.language.primitives import IfPositive
from sdelang.language.spaces.basis import Shaped
from sdelang.language.symbols import t
from sdelang.progress import advance
from sdelang.simulation.evaluate import coefficients
from sdelang.simulation.events import most_jumps_at
from sdelang.simulation.kernels import START_TIME, STEP_NUMBER

ARRIVED, ABSORBED = 1, 2
# Steps between two removals of the paths that have stopped, and in the time that has passed.
_CHUNK, _RESOLUTION = 128, 200
_PILOTS, _PILOT_PATHS = 8, 256
_MOST_WORK, _MOST_CHUNKS = 3e9, 4000


@functools.lru_cache(maxsize=64)
def _stopping(system: System, shapes: tuple[Shaped, ...], method: str, most_jumps: int) -> Recurrence:
    """The system's observations are levels that turn positive: first on arrival, and then at the absorbing walls.

    After the state, it carries how the path ended, if it has, and the time for which it has run.
    """
    equations, step = system.equations, update(system.equations, method, most_jumps)
    (fate, clock, draw), state = reals("passage", 3), equations.state
    expander = Expander(shapes, step.assignments)
    let = expander.assignments.let
    after, threshold, ending = (
        [let(expander(own)) for own in step.after],
        let(-sp.log(uniform_within(draw)) / 2),
        sp.S.Zero,
    )
    for k, level in reversed(list(enumerate(equations.observations))):
        first = let(level.xreplace(dict(zip(state, step.before, strict=True))))
        last = let(level.xreplace(dict(zip(state, after, strict=True)) | {TIME: TIME + STEP}))
        slopes = [differentiate(level, x) for x in state]
        variance = sp.Add(
            *(
                a * b * entry
                for a, row in zip(slopes, equations.covariance, strict=True)
                for b, entry in zip(slopes, row, strict=True)
            )
        )
        touched = IfPositive(-last, threshold * expander(variance) * STEP - first * last, 1)
        ending = let(IfPositive(touched, ABSORBED if k else ARRIVED, ending))
    outputs = (
        *(IfPositive(fate + ending, old, new) for old, new in zip(step.before, after, strict=True)),
        IfPositive(fate, fate, ending),
        clock + IfPositive(fate, 0, IfPositive(ending, STEP / 2, STEP)),
    )
    kernel = Kernel(
        inputs=(*step.before, fate, clock, STEP_NUMBER, *step.draws, draw),
        constants=(*model_constants(system, expander), START_TIME, STEP, NOISE_SCALE),
        assignments=((TIME, START_TIME + STEP_NUMBER * STEP), *expander.assignments.definitions.items()),
        outputs=outputs,
    )
    return Recurrence(kernel, (*step.before, fate, clock), (*step.draws, draw))


def _watched(model: Model, level: sp.Expr) -> Model:
    """Absorbing walls become levels too, so that one draw decides all the crossings of a step."""
    equations = model._template
    walls = [
        (1 - 2 * end) * (equations.bounds[k][end] - equations.state[k])
        for k, end in np.argwhere(equations.at_walls("absorb")).tolist()
    ]
    others = tuple(tuple("truncate" if kind == "absorb" else kind for kind in own) for own in equations.walls)
    watched = replace(equations, walls=others).observing(("",) * (1 + len(walls)), (level, *walls))
    return model._with_equations(watched)


def _first_step(model: Model, level: sp.Expr, starts: np.ndarray) -> float:
    """Short beside the time in which the noise, or the drift, would cover the distance."""
    points = starts[:: len(starts) // 64 + 1]
    drift, covariance = coefficients(model, points, np.zeros(len(points)))
    parts = [level, *(differentiate(level, x) for x in (t, *model.state))]
    found = sp.lambdify([t, *model.state], parts, dummify=True)(0.0, *points.T)
    gap, timing, *slopes = np.array(np.broadcast_arrays(points[:, 0], *found)[1:], dtype=float)
    variance, speed = (
        np.einsum("in,nij,jn->n", slopes, covariance, slopes),
        timing + np.einsum("in,ni->n", slopes, drift),
    )
    with np.errstate(all="ignore"):
        time = float(np.nanmedian(np.fmin(gap**2 / variance, abs(gap / speed))))
    return (time if 0 < time < math.inf else 1 / (fastest_rate(model, points) or 1.0)) / 100


def first_passages(
    model: Model,
    level: sp.Expr,
    starts: np.ndarray,
    t_end: float,
    dt: float | None,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The time for which each path ran, and how it ended: 0 if it had not."""
    shortest = dt or _first_step(model, level, starts)
    # The start may say nothing of the time scale, as at the centre of a disc. A few paths do.
    for _ in range(0 if dt else _PILOTS):
        pilot = _run(
            model, level, starts[:_PILOT_PATHS], min(t_end, _RESOLUTION * shortest), None, shortest, random
        )[0]
        if (needed := float(np.median(pilot)) / _RESOLUTION) > 0.7 * shortest:
            break
        shortest = needed
    return _run(model, level, starts, t_end, dt, shortest, random)


def _run(
    model: Model,
    level: sp.Expr,
    starts: np.ndarray,
    t_end: float,
    dt: float | None,
    shortest: float,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    values, (method, ratio), dim = values_of(_watched(model, level)), accurate_scheme(model), starts.shape[1]
    time = work = 0.0
    table, running, most = np.pad(starts, ((0, 0), (0, 2))), np.arange(len(starts)), 0
    for _ in range(_MOST_CHUNKS):
        if not len(running) or work > _MOST_WORK or time >= t_end * (1 - 1e-12):
            break
        states = table[running, :dim]
        step = dt or min(
            max(shortest, time / _RESOLUTION), ratio / (fastest_rate(model, states, time) or 1e-300)
        )
        # Near a fixed point the rate says nothing of where the paths will go, so the first chunks are short.
        steps = int(np.clip(time / step / 8, _CHUNK // 8, 16 * _CHUNK))
        step = min(step, (t_end - time) / steps)
        most = max(most, most_jumps_at(model, states, time, 4 * step))
        recurrence = _stopping(values.system, values.shapes, method, most)
        constants = recurrence.step.bind(
            values.by_symbol | {START_TIME: time, STEP: step, NOISE_SCALE: math.sqrt(step)}
        )
        limits = np.full((dim + 2, 2), (-np.inf, np.inf))
        try:
            run = Run(constants, values.table, table[running], steps, key_from(random), steps, limits)
            table[running] = run_recurrence(recurrence, run)[:, -1]
        except NotFinite as failure:
            state = ", ".join(
                f"{x} = {value:.4g}" for x, value in zip(model.state, failure.before, strict=False)
            )
            raise SimulationError(
                f"A path stopped being finite near t = {time:.4g}, after {state}, before it arrived. "
                "Give a smaller dt, or bounds that keep the states in the model's domain."
            ) from None
        time, work = time + steps * step, work + steps * len(running)
        advance("paths", int(np.count_nonzero(table[running, dim])))
        running = running[table[running, dim] == 0]
    return table[:, dim + 1], table[:, dim]
