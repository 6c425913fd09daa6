"""Coefficients with which Euler's increment has the true mean and covariance to second order in the step.

With L the generator of the diffusion and J the Jacobian of f, each is its mean over the step, c + (Δt/2) L c. A kick
falls midway on average, and the drift then carries it on by I + J Δt/2.
"""

import itertools
from typing import NamedTuple

import sympy as sp

from sdelang.derive.model.canonical import STEP, TIME
from sdelang.derive.model.dependence import Roles
from sdelang.language.calculus import differentiate
from sdelang.language.equations import Rows
from sdelang.language.jumps import Source


class Coefficients(NamedTuple):
    drift: tuple[sp.Expr, ...]
    covariance: Rows
    jumps: tuple[Source, ...]
    shifts: Rows  # what each jump adds to each state's mean, through the curvature of the drift


def coefficients_of(roles: Roles, second_order: bool) -> Coefficients:
    state, dim = roles.system.equations.state, len(roles.drift)
    if not second_order:
        return Coefficients(
            roles.drift, roles.covariance, roles.jumps, ((sp.S.Zero,) * dim,) * len(roles.jumps)
        )

    def curvature(value: sp.Expr, spread: sp.Matrix) -> sp.Expr:
        pairs = itertools.product(enumerate(state), repeat=2)
        return (
            sp.Add(
                *(
                    spread[i, j] * differentiate(differentiate(value, x), y)
                    for (i, x), (j, y) in pairs
                    if spread[i, j] != 0
                )
            )
            / 2
        )

    def mean(value: sp.Expr) -> sp.Expr:
        carried = sp.Add(*(f * differentiate(value, x) for f, x in zip(roles.drift, state, strict=True)))
        return value + STEP / 2 * (
            differentiate(value, TIME) + carried + curvature(value, sp.Matrix(roles.covariance))
        )

    flow = sp.eye(dim) + sp.Matrix([[differentiate(f, x) for x in state] for f in roles.drift]) * STEP / 2
    covariance = flow * sp.Matrix(roles.covariance).applyfunc(mean) * flow.T
    jumps, shifts = [], []
    for source in roles.jumps:
        column = sp.Matrix(source.loading)
        jumps.append(source._replace(rate=mean(source.rate), loading=tuple(flow * column)))
        spread = (source.mean**2 + source.std**2) * column * column.T
        shifts.append(tuple(STEP / 2 * curvature(f, spread) for f in roles.drift))
    return Coefficients(
        tuple(map(mean, roles.drift)), tuple(map(tuple, covariance.tolist())), tuple(jumps), tuple(shifts)
    )
