"""The jumps within one step: a Poisson count by inversion, and the sum of that many normal sizes."""

from collections.abc import Sequence

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.model.canonical import STEP
from sdelang.derive.schemes.uniforms import uniform_within
from sdelang.language.calls import Call
from sdelang.language.equations import Equations
from sdelang.language.primitives import IfPositive, at_least

# The most jumps that a kernel counts in a step, for each limit on their expected number.
MOST_JUMPS = {0.003: 3, 0.03: 5, 0.15: 8, 3.0: 24, 45.0: 110}


def jump_changes(
    equations: Equations, draws: Sequence[sp.Symbol], most: int, assignments: Assignments
) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """Return the change of each state, and the count of each source's jumps.

    They are NaN if a rate is negative, or more than `most` jumps fall in the step. A learned rate counts as zero there.
    """
    let, changes, counts = assignments.let, [sp.S.Zero] * len(equations.state), []
    for source, draw in zip(equations.sources, draws, strict=True):
        expected = let((at_least(source.rate, 0) if source.rate.has(Call) else source.rate) * STEP)
        uniform, chance, tail, passed = let(uniform_within(draw)), let(sp.exp(-expected)), sp.S.One, []
        for count in range(1, most + 2):
            tail, chance = let(tail - chance), let(chance * expected / count)
            passed.append(IfPositive(tail - uniform, 1 if count <= most else sp.nan, 0))
        counts.append(count := let(sp.Add(*passed, IfPositive(-expected, sp.nan, 0))))
        size = let(count * source.mean + sp.sqrt(count) * source.std * draw)
        changes = [change + loading * size for change, loading in zip(changes, source.loading, strict=True)]
    return changes, counts
