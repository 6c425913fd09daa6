"""Steering a simulated step towards the next observation, with the weight that makes up for it.

A column that gives a state precisely would leave blind samples no weight. So each step is conditioned on that column,
as if the rest of the way were one normal step: the modified bridge of Durham and Gallant, J. Bus. Econ. Stat. 20(3),
297–338, 2002. On the last step to an exact value, the weight is the state's transition density given the hidden path.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from sdelang.derive.assignments import Assignments, real
from sdelang.derive.filtering.moments import Matrix, symmetric
from sdelang.derive.model.canonical import STEP
from sdelang.derive.schemes.step import Step
from sdelang.language.equations import Equations
from sdelang.language.primitives import IfPositive, nearest_image

REMAINING = real("remaining")  # the time from the end of a step to the observation
# A rate that is added to every source of jumps, so that some samples jump however rare that is.
BOOST = real("boost")


class Target(NamedTuple):
    """A column that gives a state."""

    value: sp.Symbol
    present: sp.Symbol  # 1 or 0
    variance: sp.Expr  # of its error
    draw: sp.Symbol


def log_normal(gap: sp.Expr, variance: sp.Expr) -> sp.Expr:
    return -(gap**2 / variance + sp.log(2 * sp.pi * variance)) / 2


def gap_to(equations: Equations, state: int, gap: sp.Expr) -> sp.Expr:
    """Return a difference in a state, the short way round if that is periodic."""
    box = equations.boxes[state]
    return nearest_image(gap, box[1] - box[0]) if box else gap


def conditioned(
    steps: Assignments, covariance: Matrix, k: int, variance: sp.Expr, present: sp.Expr
) -> tuple[list[sp.Expr], Matrix]:
    """Return the gains from seeing component k, if it is present, and the covariance that is left."""
    share = steps.let(IfPositive(present, 1 / variance, 0))
    gains = [steps.let(row[k] * share) for row in covariance]
    return gains, symmetric(
        len(gains), lambda i, j: steps.let(covariance[i][j] - gains[i] * covariance[k][j])
    )


@dataclass
class Guide:
    """A `Steering` for equations whose jumps are boosted. Calling it adds up the logarithm of the `weight`."""

    equations: Equations
    targets: Mapping[int, Target]  # by the number of the state
    weight: list[sp.Expr] = field(default_factory=list)

    def __call__(
        self, step: Step, before: Sequence[sp.Expr], after: list[sp.Expr], counts: list[sp.Expr]
    ) -> list[sp.Expr]:
        steps, dim = step.assignments, len(self.equations.moved)
        jumps = list(zip(counts, self.equations.sources, strict=True))
        self.weight += [
            IfPositive(n, n * sp.log(1 - BOOST / source.rate), 0) + BOOST * STEP for n, source in jumps
        ]
        rates = symmetric(dim, lambda i, j: steps.sum(map(sp.Mul, step.diffusion[i], step.diffusion[j])))
        covariance = symmetric(
            dim,
            lambda i, j: steps.sum(
                [rates[i][j] * STEP, *(n * own.std**2 * own.loading[i] * own.loading[j] for n, own in jumps)]
            ),
        )
        expected = [
            before[i] + step.drift[i] * STEP + sp.Add(*(n * own.mean * own.loading[i] for n, own in jumps))
            for i in range(dim)
        ]
        drawn, rests = after[:dim], {}
        for k, target in self.targets.items():
            later = sp.Add(
                *((own.rate - BOOST) * (own.mean**2 + own.std**2) * own.loading[k] ** 2 for _, own in jumps)
            )
            rest = steps.let((rates[k][k] + later) * REMAINING + target.variance)
            aim = steps.let(
                before[k] + gap_to(self.equations, k, target.value - before[k]) - step.drift[k] * REMAINING
            )
            variance, miss = steps.let(covariance[k][k] + rest), steps.let(aim - expected[k])
            self.weight.append(IfPositive(target.present, log_normal(miss, variance), 0))
            gains, covariance = conditioned(steps, covariance, k, variance, target.present)
            missed = steps.let(aim - drawn[k] - sp.sqrt(rest) * target.draw)
            expected = [steps.let(x + gain * miss) for x, gain in zip(expected, gains, strict=True)]
            drawn = [steps.let(x + gain * missed) for x, gain in zip(drawn, gains, strict=True)]
            rests[k] = aim, rest
        for k, (aim, rest) in rests.items():
            self.weight.append(
                IfPositive(self.targets[k].present * rest, -log_normal(aim - drawn[k], rest), 0)
            )
        return [*drawn, *after[dim:]]
