"""What each column of the data says of the states: its mean and its covariance, given them."""

import functools
import itertools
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


@functools.lru_cache(maxsize=256)
def reached_states(equations: Equations, by_noise: bool) -> frozenset[int]:
    """Return the states that move an observation's mean, through any drifts. `by_noise` counts every other way too."""
    means, covariance = observation_of(equations)
    telling = (
        [*means, *itertools.chain(*covariance, *equations.laws, *equations.regimes)] if by_noise else [*means]
    )
    reached: set[int] = set()
    while more := {k for k, x in enumerate(equations.moved) if sp.Tuple(*telling).has(x)} - reached:
        reached |= more
        telling = [equations.drift[k] for k in more]
        for k in more if by_noise else ():
            telling += [
                equations.covariance[k][k],
                *(e for own in equations.sources if own.loading[k] != 0 for e in own.expressions),
            ]
    return frozenset(reached)
