"""Regimes in a filter: a Gaussian for each, weighed by the forward recursion and then mixed by the chance of a switch.

These are the interacting multiple models of Blom and Bar-Shalom, IEEE Trans. Autom. Control 33(8), 780–783, 1988. Where
the states are seen exactly the Gaussians are points, and it is Hamilton's filter.
"""

import itertools
from collections.abc import Sequence

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.filtering.moments import Matrix, Moments, product, symmetric
from sdelang.derive.filtering.prediction import least_variances
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.language.primitives import IfPositive, at_least, at_most

_SQUARINGS, _TINY = 10, sp.Float(1e-300)


def stepped(space: StateSpace, before: Moments, step: sp.Expr, second_order: bool) -> Moments:
    """Return the moments after a step of Euler's, or one that has the linearised drift right to second order."""
    let, dim = space.assignments.let, len(space.state)
    slopes = [[let(step * space.derivative(f, x)) for x in space.state] for f in space.drift]
    half = [[let(int(i == j) + slopes[i][j] / 2 * int(second_order)) for j in range(dim)] for i in range(dim)]
    gain = [
        [let(int(i == j) + e) for j, e in enumerate(row)]
        for i, row in enumerate(product(space, half, list(map(list, zip(*slopes, strict=True)))))
    ]
    floors = least_variances(dim) if space.learned_noise else ()
    noise = symmetric(
        dim,
        lambda i, j: let(
            step
            * (at_least(space.covariance[i][j], floors[i]) if floors and i == j else space.covariance[i][j])
        ),
    )
    carried, added = (
        product(space, product(space, left, middle), left)
        for left, middle in ((gain, before.covariance), (half, noise))
    )
    changes = product(space, half, [[step * f for f in space.drift]])
    return before._replace(
        mean=[let(x + change) for x, (change,) in zip(before.mean, changes, strict=True)],
        covariance=symmetric(dim, lambda i, j: let(carried[i][j] + added[i][j])),
    )


def transition_chances(steps: Assignments, rates: Matrix, time: sp.Expr) -> Matrix:
    """Return the exponential of the generator over this time: in closed form for two regimes, and else by squaring."""
    count, let = len(rates), steps.let
    if count == 2:
        total = let(rates[0][1] + rates[1][0] + _TINY)
        share = let(IfPositive(total * time - 1e-6, (1 - sp.exp(-total * time)) / total, time))
        return [
            [1 - rates[0][1] * share, rates[0][1] * share],
            [rates[1][0] * share, 1 - rates[1][0] * share],
        ]

    def squared(matrix: Matrix) -> Matrix:
        return [
            [steps.sum(row[k] * matrix[k][j] for k in range(count)) for j in range(count)] for row in matrix
        ]

    small = [
        [let((e - sp.Add(*row) * int(i == j)) * time / 2**_SQUARINGS) for j, e in enumerate(row)]
        for i, row in enumerate(rates)
    ]
    chances = [
        [let(int(i == j) + small[i][j] + e / 2) for j, e in enumerate(row)]
        for i, row in enumerate(squared(small))
    ]
    for _ in range(_SQUARINGS):
        chances = squared(chances)
    return chances


def weighed(
    steps: Assignments, weights: Sequence[sp.Expr], squares: Sequence[sp.Expr], precisions: Sequence[sp.Expr]
) -> tuple[list[sp.Expr], sp.Expr]:
    """Return the weights after a row, and its loss, from each regime's sum of squares and its product of 1/2πS."""
    least = squares[0]
    for square in squares[1:]:
        least = steps.let(at_most(least, square))
    terms = [
        steps.let((weight + _TINY) * sp.exp((least - square) / 2) * sp.sqrt(precision))
        for weight, square, precision in zip(weights, squares, precisions, strict=True)
    ]
    total = steps.sum(terms)
    return [steps.let(term * steps.let(1 / total)) for term in terms], least / 2 - sp.log(total)


def mixed(steps: Assignments, joint: Matrix, each: Sequence[Moments]) -> list[tuple[sp.Expr, Moments]]:
    """Return each regime's weight and moments after the switches, from the joint chances of the old and the new."""
    found, dim = [], len(each[0].mean)
    for column in zip(*joint, strict=True):
        weight = steps.sum(column)
        shares = [
            steps.let((chance + _TINY) * steps.let(1 / (weight + len(column) * _TINY))) for chance in column
        ]
        # Differences from the first keep the digits of a state that is far from zero.
        gaps = [[steps.let(x - y) for x, y in zip(own.mean, each[0].mean, strict=True)] for own in each]
        shift = [
            steps.sum(share * gap[i] for share, gap in zip(shares, gaps, strict=True)) for i in range(dim)
        ]

        def entry(
            i: int, j: int, shares: list[sp.Expr] = shares, gaps: Matrix = gaps, shift: list[sp.Expr] = shift
        ) -> sp.Expr:
            return steps.sum(
                share * (own.covariance[i][j] + (gap[i] - shift[i]) * (gap[j] - shift[j]))
                for share, own, gap in zip(shares, each, gaps, strict=True)
            )

        mean = list(itertools.starmap(sp.Add, zip(each[0].mean, shift, strict=True)))
        found.append((weight, Moments(mean, symmetric(dim, entry), [], [])))
    return found
