"""What each column of the data says of the states: its mean and its covariance, given them."""

from typing import NamedTuple

import sympy as sp

from sdelang.language.equations import Equations, Rows


class Observation(NamedTuple):
    """The first two moments of the observed columns. They are all that a Gaussian filter takes of their law."""

    means: tuple[sp.Expr, ...]
    covariance: Rows


def observation_of(equations: Equations) -> Observation:
    """Return the moments of the declared observations. Without any, every state is seen exactly."""
    if equations.observed:
        return Observation(equations.observation_means, equations.observation_covariance)
    dim = len(equations.moved)
    return Observation(equations.moved, ((sp.S.Zero,) * dim,) * dim)
