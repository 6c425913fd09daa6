"""A particle filter must draw every state from somewhere. These are the starts of those that the model leaves open."""

from dataclasses import replace

import sympy as sp

from sdelang.derive.observations import observation_of
from sdelang.language.calculus import differentiate
from sdelang.language.equations import Equations
from sdelang.language.regimes import Choice
from sdelang.language.starts import STATIONARY, Start, free_start
from sdelang.language.symbols import t


def with_every_start(equations: Equations, paths: int) -> Equations:
    """Return the equations in which a hidden state starts stationary if it can, and else where is best."""
    given = [
        mean for k, mean in enumerate(observation_of(equations).means) if k not in equations.observation_laws
    ]
    rows = list(equations.starts or [()] * len(equations.moved))
    for k, x in enumerate(equations.moved):
        if not rows[k] and x not in given:
            rows[k] = tuple(Start(STATIONARY) if _settles(equations, k) else free_start(x, paths > 1))
    return replace(equations, starts=tuple(rows)) if any(rows) else equations


def _settles(equations: Equations, k: int) -> bool:
    """Return whether a state runs by itself, with a linear pull and a variance that is at most linear."""
    x, drift, variance = equations.state[k], equations.drift[k], equations.covariance[k][k]
    others = [t, Choice, *equations.drawn, *(y for y in equations.moved if y != x)]
    if (
        variance == 0
        or sp.Tuple(drift, variance).has(*others)
        or any(own.loading[k] != 0 for own in equations.sources)
    ):
        return False
    pull, growth = differentiate(drift, x), sp.expand(differentiate(variance, x))
    return pull != 0 and not pull.is_positive and not sp.Tuple(pull, growth).has(x)
