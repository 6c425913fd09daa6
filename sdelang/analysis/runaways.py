"""Futures that blow up. A learned polynomial often allows a few, far from the data, and they must not end the rest."""

import warnings
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.language.model import Model

# A fence stands at so many times the size of the states.
_FAR = 1e9
# In widths of the middle 90% of the futures at that time.
_ON_ITS_WAY = 20


def can_be_fenced(model: Model) -> bool:
    """With an absorbing wall of its own, nothing would tell the two ends of a path apart."""
    return model._kind == "sde" and not model._template.at_walls("absorb").any()


def fenced(model: Model, states: np.ndarray) -> Model:
    """With an absorbing wall, far away, wherever a state has no bound."""
    equations, far = model._template, sp.Float(_FAR * max(np.nanmax(abs(states)), 1))
    bounds, walls = (
        list(equations.bounds),
        list(equations.walls or [("truncate",) * 2] * len(equations.state)),
    )
    for k in range(len(equations.moved)):
        (low, high), (below, above) = bounds[k], walls[k]
        bounds[k] = (-far if low.is_infinite else low, far if high.is_infinite else high)
        walls[k] = ("absorb" if low.is_infinite else below, "absorb" if high.is_infinite else above)
    return model._with_equations(replace(equations, bounds=tuple(bounds), walls=tuple(walls)))


def without_runaways(samples: np.ndarray) -> np.ndarray:
    """Of (paths, samples, times, dim). One that has not yet reached the fence would still spoil the mean."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        low, high = np.nanquantile(samples, [0.05, 0.95], axis=1, keepdims=True)
    far = (abs(samples - (low + high) / 2) > _ON_ITS_WAY * (high - low)) & (high > low)
    return np.where(np.logical_or.accumulate(far.any(axis=-1, keepdims=True), axis=2), np.nan, samples)
