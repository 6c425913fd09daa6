"""Prediction: carrying the moments over a step, by a transition matrix or by the Runge–Kutta method.

The moment equations are dm/dt = E[f] and dP/dt = E[J] P + P E[J]ᵀ + E[Σ], where J is the Jacobian of f.
See https://en.wikipedia.org/wiki/Extended_Kalman_filter, under discrete-time measurements.
"""

import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from sdelang.derive.assignments import real, reals
from sdelang.derive.filtering.moments import Matrix, Moments, expected, product, symmetric
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.derive.model.canonical import STEP
from sdelang.language.primitives import IfPositive, at_least, at_most

# The number of this evaluation of the rates within a step, and the step's number of substeps.
EVALUATION, SUBSTEPS = real("evaluation"), real("substeps")
STAGES = 4


def least_variances(dim: int) -> tuple[sp.Symbol, ...]:
    """Floors under Σ's diagonal. A filtered mean may stray to where a variance would be negative."""
    return reals("least_variance", dim)


def phase_starts(space: StateSpace) -> list[float]:
    """As shares of a step. A new phase begins wherever a shutter opens."""
    return sorted({0.0, *(1 - share for share in space.shares)})


def by_transition(
    space: StateSpace, now: Moments, entries: Iterator[sp.Expr], given: Sequence[sp.Expr]
) -> Moments:
    """m ← F m + B (1, given) and P ← F P Fᵀ + Q. `entries` yields each row of F beside that of B, and then Q."""
    size, dim = len(space.variables), len(space.state)
    known = [*now.mean[:dim], sp.S.One, *given]
    rows = [[next(entries) for _ in known] for _ in range(size)]
    # The means of earlier steps stay as they are.
    noise, kept = symmetric(size, lambda i, j: next(entries)), [*range(dim), *space.delayed]
    matrix = [[*row[:dim], *(sp.Integer(i == k) for k in space.delayed)] for i, row in enumerate(rows)]

    def carried(covariance: Matrix) -> Matrix:
        half = product(space, matrix, [[covariance[i][j] for j in kept] for i in kept if covariance])
        return symmetric(len(covariance), lambda i, j: sp.Add(*map(sp.Mul, half[i], matrix[j])))

    moved = carried(now.covariance)
    return Moments(
        [
            now.mean[i] if i in space.delayed else sp.Add(*map(sp.Mul, row, known))
            for i, row in enumerate(rows)
        ],
        symmetric(size, lambda i, j: moved[i][j] + noise[i][j]),
        carried(now.diffuse),
        product(space, [[row[j] for j in kept] for row in now.cross], matrix),
    )


def _mean_noise(space: StateSpace, covariance: Matrix) -> Matrix:
    dim, let = len(space.state), space.assignments.let
    noise = symmetric(dim, lambda i, j: expected(space, covariance, space.covariance[i][j]))
    if not space.nonlinear:
        return noise
    # Both limits are rounded off, since a kink in the likelihood would stall the search.
    for i, least in enumerate(least_variances(dim)):
        if (variance := noise[i][i]) != 0:
            rounded = (variance + sp.sqrt(variance**2 + 4 * least**2)) / 2
            noise[i][i] = let(rounded if space.learned_noise else at_least(variance, 0))
    for i, j in itertools.combinations(range(dim), 2):
        if noise[i][j] != 0 and space.learned_noise:
            excess = let(1 + let(noise[i][j] ** 2 / (noise[i][i] * noise[j][j] + sp.Float(1e-300))) ** 16)
            for _ in range(5):
                excess = let(sp.sqrt(excess))
            noise[i][j] = noise[j][i] = let(noise[i][j] / excess)
        elif noise[i][j] != 0:
            cap = let(sp.sqrt(noise[i][i] * noise[j][j]))
            noise[i][j] = noise[j][i] = let(at_least(at_most(noise[i][j], cap), -cap))
    return noise


def _rates(space: StateSpace, now: Moments, shutters: Sequence[sp.Expr]) -> Moments:
    """`shutters` are one over the length of each exposure while it lasts, and zero before."""
    size, dim = len(space.variables), len(space.state)
    rates = list(zip([*space.drift, *space.exposed], [*[sp.S.One] * dim, *shutters], strict=True))
    jacobian = [
        [space.assignments.let(gate * expected(space, now.covariance, f, x)) for x in space.variables]
        for f, gate in rates
    ]
    noise = _mean_noise(space, now.covariance)

    def spreading(covariance: Matrix) -> Matrix:
        half = product(space, jacobian, covariance)
        return symmetric(len(covariance), lambda i, j: half[i][j] + half[j][i])

    spread = spreading(now.covariance)
    return Moments(
        [gate * expected(space, now.covariance, f) for f, gate in rates],
        symmetric(size, lambda i, j: spread[i][j] + (noise[i][j] if j < dim else 0)),
        spreading(now.diffuse),
        product(space, now.cross, jacobian),
    )


class RungeKutta:
    """One evaluation of the classical fourth-order method. Four make a substep, in each phase of a step.

    It carries the moments at the start of the substep, the last rates, and the weighted sum so far.
    """

    def __init__(self, space: StateSpace, start: Moments) -> None:
        self._space, self._start, let = space, start.flat, space.assignments.let
        self._rates, self._sum = reals("rate", len(self._start)), reals("sum", len(self._start))
        self.carry = (*self._start, *self._rates, *self._sum)
        starts = phase_starts(space)
        turn = let(sp.floor(EVALUATION / STAGES))
        self._stage = let(EVALUATION - STAGES * turn)
        # Lanes differ in their number of substeps, and one that is done stands still.
        self._phase = let(sp.floor((turn + sp.S.Half) / SUBSTEPS)) if len(starts) > 1 else sp.S.Zero
        substep = let(turn - self._phase * SUBSTEPS)
        begin, share = (
            self._by_phase(starts),
            self._by_phase([b - a for a, b in itertools.pairwise([*starts, 1])]),
        )
        running = IfPositive(len(starts) * SUBSTEPS - turn, 1, 0)
        self._length = let(running * share / SUBSTEPS * STEP)
        node = let(sp.floor((self._stage + 1) / 2) / 2)
        self.place = let(at_most(begin + share * (substep + node) / SUBSTEPS, 1))  # as a share of the step
        reach = let(node * self._length)
        self.now = start.like(
            iter([let(z + reach * k) for z, k in zip(self._start, self._rates, strict=True)])
        )

    def _by_phase(self, values: Sequence[float]) -> sp.Expr:
        chosen = sp.Float(values[0])
        for k, value in enumerate(values[1:]):
            chosen = IfPositive(self._phase - k, sp.Float(value), chosen)
        return self._space.assignments.let(chosen)

    def evaluated(self) -> list[sp.Expr]:
        """The next carry."""
        space, let = self._space, self._space.assignments.let
        shutters = [
            let(self._by_phase([(start >= 1 - share) / share for start in phase_starts(space)]) / STEP)
            for share in space.shares
        ]
        rates = list(map(let, _rates(space, self.now, shutters).flat))
        weight = let(IfPositive(self._stage * (3 - self._stage), 2, 1) * self._length / 6)
        sums = [let(total + weight * k) for total, k in zip(self._sum, rates, strict=True)]
        starts = [IfPositive(self._stage - 2, total, z) for total, z in zip(sums, self._start, strict=True)]
        return [*starts, *rates, *sums]
