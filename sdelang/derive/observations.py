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


def has_hidden_volatility(equations: Equations) -> bool:
    """Return whether some hidden state shows mainly in the size of a noise, of which a Gaussian filter learns nothing.

    Either no drift carries it to an observation, or it wanders by itself and scales the noise of an observed state.
    """
    if reached_states(equations, True) > reached_states(equations, False):
        return True
    means, moved = sp.Tuple(*observation_of(equations).means), equations.moved
    seen = [k for k, x in enumerate(moved) if means.has(x)]
    noises = sp.Tuple(*(equations.covariance[k][k] for k in seen))
    return any(
        equations.covariance[k][k] != 0
        and not sp.Tuple(equations.drift[k], equations.covariance[k][k]).has(*(moved[i] for i in seen))
        for k, x in enumerate(moved)
        if k not in seen and noises.has(x)
    )
