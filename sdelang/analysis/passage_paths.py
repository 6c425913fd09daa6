"""First passage by simulation. Each path stops when it arrives, which it may do within a step.

A Brownian bridge of variance v, whose ends lie a and b from a boundary, touches it with probability exp(−2ab/v).
That holds for a flat boundary. Near any other, each path shortens its own steps with its distance.
"""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.analysis.rates import accurate_scheme, fastest_rate
from sdelang.codegen.kernel import Kernel, Recurrence
from sdelang.codegen.loops.recurrence import NotFinite, Run, run_recurrence
from sdelang.codegen.runtime.random import key_from
from sdelang.derive.assignments import reals
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import STEP, TIME, System
from sdelang.derive.model.forcing import forcing_of, resolving
from sdelang.derive.model.values import model_constants, values_of
from sdelang.derive.schemes import update
from sdelang.derive.schemes.step import NOISE_SCALE
from sdelang.derive.schemes.uniforms import uniform_within
from sdelang.errors import SimulationError
from sdelang.language.calculus import differentiate
from sdelang.language.model import Model
from sdelang.language.primitives import Dot, IfPositive, at_least, at_most
from sdelang.language.spaces.basis import Shaped
from sdelang.language.symbols import t
from sdelang.progress import advance
from sdelang.simulation.evaluate import coefficients
from sdelang.simulation.events import most_jumps_at
from sdelang.simulation.kernels import STEP_NUMBER

ARRIVED, ABSORBED = 1, 2
# Steps between two removals of the paths that have stopped, and in the time that has passed.
_CHUNK, _RESOLUTION = 128, 200
_PILOTS, _PILOT_PATHS = 8, 256
_MOST_WORK, _MOST_CHUNKS, _MOST_ROUNDS = 3e9, 4000, 400
_NEVER = 1e30  # times the first step
# Near a curved boundary a step reaches this share of the distance, down to this share of the usual step's reach.
_REACH, _LEAST_REACH = 0.3, 1e-3
_LAST, _REACH_SQUARED, _SHORTEST = reals("stopping", 3)


@functools.lru_cache(maxsize=64)
def _stopping(system: System, shapes: tuple[Shaped, ...], method: str, most_jumps: int) -> Recurrence:
    """Return a step that watches the system's observations, which turn positive on arrival or at absorbing walls.

    After the state, it carries how the path ended, its time, its next node's place in the table, and its longest step.
    """
    equations, step = system.equations, update(system.equations, method, most_jumps)
    (fate, clock, cursor, longest, draw, node), state = reals("passage", 6), equations.state
    expander = Expander(shapes, step.assignments)
    let = expander.assignments.let
    after = [let(expander(value)) for value in step.after]
    threshold, ending, at_end = let(-sp.log(uniform_within(draw)) / 2), sp.S.Zero, {TIME: TIME + STEP}
    at_end |= dict(zip(state, after, strict=True))

    def variance_along(slopes: list[sp.Expr]) -> sp.Expr:
        rows = zip(slopes, equations.covariance, strict=True)
        return expander(
            sp.Add(*(a * b * entry for a, row in rows for b, entry in zip(slopes, row, strict=True)))
        )

    for k, level in reversed(list(enumerate(equations.observations))):
        first = let(level.xreplace(dict(zip(state, step.before, strict=True))))
        last, slopes = let(level.xreplace(at_end)), [differentiate(level, x) for x in state]
        touched = IfPositive(-last, threshold * variance_along(slopes) * STEP - first * last, 1)
        ending = let(IfPositive(touched, ABSORBED if k else ARRIVED, ending))
    next_longest = longest
    if any(slope.has(*state) for slope in slopes):
        moves = [new - old for old, new in zip(step.before, after, strict=True)]
        rise, slopes = (
            let(sp.Add(*map(sp.Mul, slopes, moves))),
            [let(slope.xreplace(at_end)) for slope in slopes],
        )
        fall = let(-sp.Add(*map(sp.Mul, slopes, moves)))
        # A step may pass right through a thin target. The level then peaks about where its two tangents meet.
        share = let(at_most(at_least((last + fall - first) / at_least(rise + fall, sp.Float(1e-300)), 0), 1))
        peak = level.xreplace(
            {x: old + share * move for x, old, move in zip(state, step.before, moves, strict=True)}
        )
        ending = let(IfPositive(peak, ARRIVED, ending))
        speed = expander(sp.Add(*map(sp.Mul, slopes, equations.drift)))
        rate = at_least(variance_along(slopes) + abs(speed * last), sp.Float(1e-300))
        # The noise may just have been switched on, so steps grow only gradually.
        next_longest = at_least(at_most(_REACH_SQUARED * last**2 / rate, 4 * STEP), _SHORTEST)
    ending, short = let(IfPositive(STEP, ending, 0)), let(IfPositive(node - clock - longest, 1, 0))
    outputs = (
        *(
            IfPositive(fate + ending, old, IfPositive(STEP, new, old))
            for old, new in zip(step.before, after, strict=True)
        ),
        IfPositive(fate, fate, ending),
        IfPositive(fate, clock, IfPositive(ending, clock + STEP / 2, IfPositive(short, clock + STEP, node))),
        IfPositive(short, cursor, at_most(cursor + 1, _LAST)),
        next_longest,
    )
    timing = ((TIME, clock), (node, Dot(cursor, 1)), (STEP, at_most(at_least(node - clock, 0), longest)))
    carry = (*step.before, fate, clock, cursor, longest)
    kernel = Kernel(
        inputs=(*carry, STEP_NUMBER, *step.draws, draw),
        constants=(*model_constants(system, expander), _LAST, _REACH_SQUARED, _SHORTEST),
        assignments=(*timing, (NOISE_SCALE, sp.sqrt(STEP)), *expander.assignments.definitions.items()),
        outputs=outputs,
    )
    return Recurrence(kernel, carry, (*step.draws, draw))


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


class Steps(NamedTuple):
    """How long the steps of a simulation are."""

    shortest: float  # at first. They grow with the time that has passed, as far as the model's rates allow
    fixed: bool  # whether they stay as they are
    coarseness: float = 1.0  # a factor on all of them


def steps_for(
    model: Model,
    level: sp.Expr,
    starts: np.ndarray,
    t_end: float,
    dt: float | None,
    random: np.random.Generator,
) -> Steps:
    """Return the steps that suit this question, unless `dt` fixes them."""
    steps = Steps(dt or _first_step(model, level, starts), dt is not None)
    # The start may say nothing of the time scale, as at the centre of a disc. A few paths do.
    for _ in range(0 if dt else _PILOTS):
        until = min(t_end, _RESOLUTION * steps.shortest)
        pilot = first_passages(model, level, starts[:_PILOT_PATHS], until, steps, random)[0]
        if (needed := float(np.median(pilot)) / _RESOLUTION) > 0.7 * steps.shortest:
            break
        steps = Steps(needed, False)
    return steps


def first_passages(
    model: Model, level: sp.Expr, starts: np.ndarray, t_end: float, steps: Steps, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the time for which each path ran, and how it ended: 0 if it had not."""
    values, (method, ratio), dim = values_of(_watched(model, level)), accurate_scheme(model), starts.shape[1]
    forcing, time, work, most = forcing_of(model, [level]), 0.0, 0.0, 0
    table, running = np.pad(starts, ((0, 0), (0, 4))), np.arange(len(starts))
    unbounded = np.full((dim + 4, 2), (-np.inf, np.inf))
    curved = any(differentiate(level, x).has(*model.state) for x in model.state)
    table[:, -1] = _LEAST_REACH**2 * steps.shortest if curved else 1e300
    for _ in range(_MOST_CHUNKS):
        if not len(running) or work > _MOST_WORK or time >= min(t_end * (1 - 1e-12), _NEVER * steps.shortest):
            break
        states, step = table[running[:: len(running) // 256 + 1], :dim], steps.shortest
        if not steps.fixed:
            step = min(max(step, time / _RESOLUTION), ratio / (fastest_rate(model, states, time) or 1e-300))
        # Near a fixed point the rate says nothing of where the paths will go, so the first chunks are short.
        count = int(np.clip(time / (step := step * steps.coarseness) / 8, _CHUNK // 8, 16 * _CHUNK))
        times = np.linspace(time, min(time + count * step, t_end), count + 1)
        nodes = (times if forcing is None else resolving(forcing, times, min(steps.coarseness, 4)))[1:]
        most = max(most, most_jumps_at(model, states, time, 4 * step))
        recurrence, first = _stopping(values.system, values.shapes, method, most), len(values.table)
        settings = {_LAST: first + len(nodes) - 1, _SHORTEST: _LEAST_REACH**2 * step}
        settings[_REACH_SQUARED] = _REACH**2 * min(steps.coarseness, 2)
        numbers = recurrence.step.bind(values.by_symbol | settings), np.append(values.table, nodes)
        table[running, dim + 2], behind = first, running
        # Paths that took shorter steps go on alone until they reach the last node too.
        for turn in range(_MOST_ROUNDS):
            length = max(len(nodes) // 4, _CHUNK // 4) if turn else len(nodes)
            run = Run(*numbers, table[behind], length, key_from(random), length, unbounded)
            table[behind] = _advanced(model, recurrence, run, time)
            work += length * len(behind)
            if not len(behind := behind[(table[behind, dim] == 0) & (table[behind, dim + 1] < nodes[-1])]):
                break
        advance("paths", int(np.count_nonzero(table[running, dim])))
        time, running = float(nodes[-1]), running[table[running, dim] == 0]
    return table[:, dim + 1], table[:, dim]


def _advanced(model: Model, recurrence: Recurrence, run: Run, time: float) -> np.ndarray:
    try:
        return run_recurrence(recurrence, run)[:, -1]
    except NotFinite as failure:
        state = ", ".join(f"{x} = {value:.4g}" for x, value in zip(model.state, failure.before, strict=False))
        raise SimulationError(
            f"A path stopped being finite near t = {time:.4g}, after {state}, before it arrived. "
            "Give a smaller dt, or bounds that keep the states in the model's domain."
        ) from None
