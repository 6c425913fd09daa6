"""The kernel that sums a transition's loss, score and information over the increments."""

import functools
import itertools
from typing import NamedTuple

import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.derive.assignments import real, reals
from sdelang.derive.densities.euler import nuisance_symbols
from sdelang.derive.densities.terms import Transition, changes
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.bounds import gaps, in_box
from sdelang.derive.model.canonical import EVEN_STEP, STEP, TIME
from sdelang.derive.model.dependence import Roles
from sdelang.derive.model.values import model_constants
from sdelang.estimation.assembly.design import DesignColumns
from sdelang.estimation.assembly.normal_equations import Part, Program, Wanted, build_program, listed_sums
from sdelang.estimation.increments.layout import MemoryLayout
from sdelang.language.spaces.basis import Shaped


class CompiledTransition(NamedTuple):
    program: Program
    sandwich: bool
    pointwise: Kernel  # the loss and the scores of each increment


@functools.lru_cache(maxsize=128)
def compile_transition(
    transition: Transition,
    roles: Roles,
    noiseless: tuple[int, ...],
    shapes: tuple[Shaped, ...],
    layout: MemoryLayout,
    mixed: bool = False,
) -> CompiledTransition:
    """Return the program of one pass. With `mixed`, it differentiates along combinations of the parameters."""
    estimands = transition.estimands(roles)
    terms = transition.terms(roles, noiseless, estimands, mixed)
    expander = Expander(shapes, terms.assignments)
    value, score = expander.assignments.let(expander(terms.value)), [expander(s) for s in terms.score]
    weights: list[tuple[Part, int, int | None, sp.Expr]] = [
        (Part.SCORE, a, None, s) for a, s in enumerate(score)
    ]
    weights += [(Part.INFORMATION, a, b, expander(entry)) for (a, b), entry in terms.information.items()]
    if terms.sandwich:
        named = [expander.assignments.let(s) for s in score]
        places = itertools.combinations_with_replacement(range(len(score)), 2)
        weights += [(Part.SCORE_VARIANCE, a, b, named[a] * named[b]) for a, b in places]
    sums, named_sums = listed_sums(
        value, {name: list(map(expander, entries)) for name, entries in terms.named_sums.items()}
    )
    design = DesignColumns(roles.system, shapes, estimands)
    patches = [design.of(slot, expander) for slot in terms.slots]
    design.adopt(expander.sums)
    wanted = [
        Wanted(part, weight, left, right, b is not None and (a, i) != (b, j))
        for part, a, b, weight in weights
        for (i, left), (j, right) in itertools.product(
            enumerate(patches[a]), enumerate([None] if b is None else patches[b])
        )
        if a != b or i <= j
    ]
    settings = (
        *(symbol for symbol in nuisance_symbols(noiseless).values() if symbol in terms.slots),
        *terms.settings,
    )
    kernel = over_increments(roles, layout, expander, settings, sums)
    varied = {*settings, *roles.system.parameters, *expander.starts}
    pointwise = Kernel(
        (*kernel.inputs, *design.inputs), kernel.constants, kernel.assignments, (value, *score)
    )
    return CompiledTransition(
        build_program(kernel, named_sums, wanted, design, layout, varied), terms.sandwich, pointwise
    )


def over_increments(
    roles: Roles,
    layout: MemoryLayout,
    expander: Expander,
    settings: tuple[sp.Symbol, ...],
    sums: tuple[sp.Expr, ...],
) -> Kernel:
    equations, dim = roles.system.equations, len(roles.drift)
    before = reals("before", dim)
    after = reals("after", dim)
    later = real("later")
    values = (*in_box(equations, before), *gaps(equations, before, after))
    assignments = list(zip((*equations.state, *changes(dim)), values, strict=True))
    assignments.append((STEP, EVEN_STEP if layout.even else later - TIME))
    return Kernel(
        inputs=(*before, *after, *((TIME, later) if layout.timed else ())),
        constants=(*model_constants(roles.system, expander), EVEN_STEP, *settings),
        assignments=(*assignments, *expander.assignments.definitions.items()),
        sums=sums,
    )
