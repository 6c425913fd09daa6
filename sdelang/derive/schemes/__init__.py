"""Time-stepping schemes. Each maps a `Step` to the change of the state over it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from sdelang.derive.assignments import Assignments, reals
from sdelang.derive.model.bounds import held, held_within_bounds
from sdelang.derive.model.diffusion import diffusion
from sdelang.derive.schemes.euler import euler
from sdelang.derive.schemes.implicit import implicit
from sdelang.derive.schemes.jumps import jump_changes
from sdelang.derive.schemes.milstein import milstein
from sdelang.derive.schemes.step import NOISE_SCALE, Step, companion_draws
from sdelang.derive.schemes.switching import switched
from sdelang.derive.schemes.tamed import tamed
from sdelang.derive.schemes.taylor import taylor
from sdelang.derive.schemes.walls import walled_states, within_walls
from sdelang.language.equations import Equations

SCHEMES: dict[str, Callable[[Step], list[sp.Expr]]] = {
    "euler": euler,
    "milstein": milstein,
    "tamed": tamed,
    "taylor": taylor,
    "implicit": functools.partial(implicit, iterations=5),
}
# What a run that has failed is tried again with. The paths stay the same.
RETRIES = {"implicit": "implicit 16", "implicit 16": "implicit 48"}
_ALL = SCHEMES | {f"implicit {count}": functools.partial(implicit, iterations=count) for count in (16, 48)}

# From a step, the states before and after it, and the counts of its jumps, to other states after it.
Steering = Callable[[Step, Sequence[sp.Expr], list[sp.Expr], list[sp.Expr]], list[sp.Expr]]


@dataclass(frozen=True)
class Update:
    """The state after one step, from the state before it and one draw for each noise."""

    before: tuple[sp.Symbol, ...]
    draws: tuple[sp.Symbol, ...]
    assignments: Assignments
    after: tuple[sp.Expr, ...]


def start_step(equations: Equations) -> Step:
    assignments = Assignments()
    increments = tuple(NOISE_SCALE * draw for draw in equations.noises)
    return Step(
        equations.state,
        equations.drift,
        diffusion(equations, assignments),
        increments,
        assignments,
        functools.partial(held, equations),
    )


def update(equations: Equations, scheme: str, most_jumps: int = 0, steer: Steering | None = None) -> Update:
    """After the noises' draws come any companions, and one for each source of jumps, walled state and chain."""
    before, assignments = held_within_bounds(equations)
    step = start_step(equations)
    after = [x + change for x, change in zip(before, _ALL[scheme](step), strict=True)]
    companions = companion_draws(len(equations.noises) if scheme == "taylor" else 0)
    for_jumps, for_walls = equations.jump_increments, reals("for_wall", len(walled_states(equations)))
    changes, counts = jump_changes(equations, for_jumps, most_jumps, step.assignments)
    after = [x + change for x, change in zip(after, changes, strict=True)]
    if steer:
        after = steer(step, before, after, counts)
    for_chain = reals("for_chain", int(bool(equations.regimes)))
    if chain := equations.chain:
        after[equations.state.index(chain.symbol)] = switched(chain, for_chain[0], step.assignments)
    if equations.walls:
        after = within_walls(equations, step, before, after, for_walls)
    assignments.definitions |= step.assignments.definitions
    return Update(
        before,
        (*equations.noises, *companions, *for_jumps, *for_walls, *for_chain),
        assignments,
        tuple(after),
    )
