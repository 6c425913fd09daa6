"""The kernels that step a model, and that give its coefficients at a point."""

import functools
import itertools
from collections.abc import Sequence

import sympy as sp

from sdelang.codegen.kernel import Kernel, Recurrence
from sdelang.codegen.particles.pair_sums import summing_kernel
from sdelang.derive.assignments import Assignments, real
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.bounds import held_within_bounds
from sdelang.derive.model.canonical import STEP, TIME, System
from sdelang.derive.model.diffusion import diffusion
from sdelang.derive.model.values import model_constants
from sdelang.derive.schemes import update
from sdelang.derive.schemes.jumps import MOST_JUMPS
from sdelang.derive.schemes.step import NOISE_SCALE
from sdelang.derive.schemes.switching import first_regime
from sdelang.language.spaces.basis import Shaped

START_TIME, STEP_NUMBER = real("start_time"), real("step_number")


@functools.lru_cache(maxsize=256)
def stepping(
    system: System,
    shapes: tuple[Shaped, ...],
    method: str,
    most_jumps: int = 0,
    also: tuple[sp.Expr, ...] = (),
) -> Recurrence:
    """`also` are further outputs, at the start of the step."""
    step = update(system.equations, method, most_jumps)
    expander = Expander(shapes, step.assignments)
    after = tuple(map(expander, (*step.after, *also)))
    kernel = Kernel(
        inputs=(*step.before, STEP_NUMBER, *step.draws, *expander.sums.values()),
        constants=(*model_constants(system, expander), START_TIME, STEP, NOISE_SCALE),
        assignments=((TIME, START_TIME + STEP_NUMBER * STEP), *expander.assignments.definitions.items()),
        outputs=after,
        pairs=summing_kernel(system, shapes, expander.sums),
    )
    return Recurrence(kernel, step.before, step.draws)


@functools.lru_cache(maxsize=256)
def coefficient_kernel(system: System, shapes: tuple[Shaped, ...]) -> Kernel:
    """f, and then Σ row by row."""
    equations = system.equations
    return _at_a_point(
        system, shapes, Assignments(), [*equations.drift, *itertools.chain(*equations.covariance)]
    )


@functools.lru_cache(maxsize=256)
def rate_kernel(system: System, shapes: tuple[Shaped, ...]) -> Kernel:
    """The rate of each source of jumps."""
    return _at_a_point(system, shapes, Assignments(), [source.rate for source in system.equations.sources])


def first_regime_kernel(system: System, shapes: tuple[Shaped, ...]) -> Kernel:
    """The regime at the start, from a state that holds a standard normal draw in its place."""
    chain = system.equations.chain
    assert chain is not None
    return _at_a_point(system, shapes, Assignments(), [first_regime(chain, chain.symbol)])


def exported_step(system: System, shapes: tuple[Shaped, ...]) -> Kernel:
    """Euler's step, from the state, the time, the Wiener increments, any further draws, and the step's length."""
    step = update(system.equations, "euler", MOST_JUMPS[3.0])
    expander = Expander(shapes, step.assignments)
    after = tuple(map(expander, step.after))
    assignments = ((NOISE_SCALE, sp.S.One), *expander.assignments.definitions.items())
    return Kernel(
        (*step.before, TIME, *step.draws, STEP), model_constants(system, expander), assignments, after
    )


@functools.lru_cache(maxsize=256)
def drift_and_diffusion_kernels(system: System, shapes: tuple[Shaped, ...]) -> tuple[Kernel, Kernel]:
    """f, and σ row by row."""
    assignments = Assignments()
    entries = list(itertools.chain(*diffusion(system.equations, assignments)))
    drift = _at_a_point(system, shapes, Assignments(), system.equations.drift)
    return drift, _at_a_point(system, shapes, assignments, entries)


def _at_a_point(
    system: System, shapes: tuple[Shaped, ...], derived: Assignments, results: Sequence[sp.Expr]
) -> Kernel:
    free, held = held_within_bounds(system.equations)
    held.definitions |= derived.definitions
    expander = Expander(shapes, held)
    outputs = tuple(map(expander, results))
    return Kernel(
        (*free, TIME, *expander.sums.values()),
        model_constants(system, expander),
        tuple(expander.assignments.definitions.items()),
        outputs,
        pairs=summing_kernel(system, shapes, expander.sums),
    )
