"""How fast a model moves, and so how short a step must be."""

import numpy as np

from sdelang.language.model import Model
from sdelang.simulation.commutation import obstacle_to_taylor
from sdelang.simulation.dense import dense_form
from sdelang.simulation.slopes import slopes

_POINTS = 200
# A step over the fastest time scale at which averages are right to a few parts in a thousand.
_SECOND_ORDER, _FIRST_ORDER = 0.03, 0.004
_MOST_STATES_FOR_TAYLOR = 6


def fastest_rate(model: Model, points: np.ndarray, time: float = 0.0) -> float:
    """Of the drift, or of the change of the noise, at nine in ten of these points."""
    _, jacobians, noises = slopes(model, points[:: len(points) // _POINTS + 1], time)
    radii = [
        abs(np.linalg.eigvals(np.nan_to_num(own).clip(-1e100, 1e100))).max(axis=1)
        for own in (jacobians, noises)
    ]
    return float(np.quantile(radii[0] + radii[1] ** 2, 0.9))


def accurate_scheme(model: Model) -> tuple[str, float]:
    """The best that applies, and its step for a rate of 1."""
    bounded = np.isfinite(model._template.limits).any()
    if (
        model._kind != "sde"
        or bounded
        or len(model.state) > _MOST_STATES_FOR_TAYLOR
        or dense_form(model)
        or obstacle_to_taylor(model)
    ):
        return "euler", _FIRST_ORDER
    return "taylor", _SECOND_ORDER
