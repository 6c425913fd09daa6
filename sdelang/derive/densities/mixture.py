"""The likelihood of one increment with jumps: a Poisson mixture of Gaussians, as in Merton's model.

Given nⱼ jumps of source j, Δx ~ N(f Δt + Σⱼ nⱼ mⱼ Lⱼ, Σ Δt + Σⱼ nⱼ cⱼ² Lⱼ Lⱼᵀ). The information is the outer product of
the scores (BHHH), since the expected one has no closed form.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.densities.euler import euler_residual
from sdelang.derive.densities.second_order import coefficients_of
from sdelang.derive.densities.terms import Terms, changes
from sdelang.derive.ldl import precision_of
from sdelang.derive.model.canonical import STEP
from sdelang.derive.model.dependence import Estimand, Roles, slot_derivative
from sdelang.language.calls import calls_in
from sdelang.language.primitives import at_least


def jump_counts(sources: int, most: int) -> Iterator[tuple[int, ...]]:
    """Yield every way to share up to `most` jumps between the sources, starting with none."""
    return (counts for counts in itertools.product(range(most + 1), repeat=sources) if sum(counts) <= most)


@dataclass(frozen=True)
class JumpMixture:
    """The transition with up to `most` jumps in a step, to first or to `second_order` in its length."""

    most: int
    second_order: bool = False

    def estimands(self, roles: Roles) -> tuple[Estimand, ...]:
        return roles.free

    def terms(
        self, roles: Roles, noiseless: tuple[int, ...], estimands: tuple[Estimand, ...], mixed: bool = False
    ) -> Terms:
        noisy = [k for k in range(len(roles.drift)) if k not in noiseless]
        return _terms(roles, estimands, noisy, self.most, self.second_order)


def _terms(roles: Roles, estimands: tuple[Estimand, ...], noisy: list[int], most: int, coarse: bool) -> Terms:
    """Return the loss of the `noisy` states, with its derivatives by these estimands."""
    derived, model, main = Assignments(), coefficients_of(roles, coarse), roles.slots(estimands)
    in_jumps = (source.expressions for source in model.jumps)
    calls = calls_in(*model.drift, *itertools.chain(*model.covariance, *in_jumps, *model.shifts))
    slots = list(dict.fromkeys([*main, *(node for node in calls if node.source in estimands)]))
    let, named = derived.let, dict[sp.Symbol, sp.Expr]()

    def coefficient(value: sp.Expr) -> sp.Expr:
        """Return a symbol that stands for this value, so that the loss can be differentiated by it."""
        if value.is_Number:
            return value
        named[symbol := derived.alias(value, len(named))] = value
        return symbol

    residual = [
        euler_residual(changes(len(roles.drift))[i], coefficient(model.drift[i]), STEP) for i in noisy
    ]
    upper = {(i, j): coefficient(model.covariance[i][j]) * STEP for i in noisy for j in noisy if i <= j}
    laws = [
        (
            let(coefficient(jump.rate) * STEP),
            coefficient(jump.mean),
            coefficient(jump.std**2),
            [coefficient(jump.loading[i]) for i in noisy],
        )
        for jump in model.jumps
    ]
    shifts = [[coefficient(row[i]) for i in noisy] for row in model.shifts]
    logs = []
    for counts in jump_counts(len(laws), most):
        shares = list(zip(counts, laws, strict=True))
        gaps = [
            let(
                r
                - sp.Add(*(n * mean * row[a] for n, (_, mean, _, row) in shares))
                - sp.Add(*(n * row[a] for n, row in zip(counts, shifts, strict=True)))
            )
            for a, r in enumerate(residual)
        ]
        covariance = tuple(
            tuple(
                let(
                    upper[min(i, j), max(i, j)]
                    + sp.Add(*(n * square * row[a] * row[b] for n, (_, _, square, row) in shares))
                )
                for b, j in enumerate(noisy)
            )
            for a, i in enumerate(noisy)
        )
        weight = precision_of(covariance, derived, {})
        whitened = [derived.sum(map(sp.Mul, row, gaps)) for row in weight.whitening]
        gaussian = (
            w**2 * r + let(sp.log(2 * sp.pi * p))
            for w, r, p in zip(whitened, weight.reciprocals, weight.pivots, strict=True)
        )
        poisson = (n * let(sp.log(expected)) - expected - math.lgamma(n + 1) for n, (expected, *_) in shares)
        logs.append(let(sp.Add(*poisson) - sp.Add(*gaussian) / 2))
    largest = logs[0]
    for other in logs[1:]:
        largest = let(at_least(largest, other))
    weights = [let(sp.exp(log - largest)) for log in logs]
    total = derived.sum(weights)
    share = let(1 / total)
    by_coefficient = {
        symbol: let(
            -share * sp.Add(*(w * derived.diff(log, symbol) for w, log in zip(weights, logs, strict=True)))
        )
        for symbol, value in named.items()
        if any(value.has(slot) for slot in slots)
    }
    score = [
        derived.sum(outer * slot_derivative(named[symbol], slot) for symbol, outer in by_coefficient.items())
        for slot in slots
    ]
    # The derivatives of the unknowns add only a share of order Δt to it.
    information = {
        (a, b): score[a] * score[b] for a, b in itertools.combinations_with_replacement(range(len(main)), 2)
    }
    return Terms(derived, slots, -largest - sp.log(total), score, information, False, ())
