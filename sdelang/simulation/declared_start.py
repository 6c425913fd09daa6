"""Drawing the start that a model declares."""

import numpy as np
import sympy as sp
from scipy import linalg

from sdelang.codegen.runtime import random
from sdelang.errors import SimulationError
from sdelang.language.equations import Equations
from sdelang.language.model import Model
from sdelang.language.starts import LOGNORMAL, STATIONARY
from sdelang.language.symbols import t
from sdelang.language.tracked import Tracked

# Gives the starts a stream of their own, so that the noise does not depend on them.
_START_KEY = 0xC2B2AE3D27D4EB4F


def declared_time(model: Model, t_start: float) -> float:
    """Return when a simulation from the declared start begins, and refuse a model that has none."""
    equations = model._template
    if lacking := [x for k, x in enumerate(model.state) if k not in equations.started]:
        raise SimulationError(f"x0=None takes the model's start=, which does not give {lacking[0]}. Give x0.")
    tracked = [p for p, value in model._numbers.items() if isinstance(value, Tracked)]
    if (
        any(
            start.kind == STATIONARY or sp.Tuple(*start).has(*tracked) for start in equations.started.values()
        )
        and tracked
    ):
        raise SimulationError(
            "A declared start carries no gradient. Compute it from the tensors, and give it as x0."
        )
    if equations.start_time is not None and t_start not in (0, equations.start_time):
        raise SimulationError(
            f"The model's start holds at t = {equations.start_time:g}. Leave t_start out, or give x0."
        )
    return t_start if equations.start_time is None else equations.start_time


def drawn_start(model: Model, key: int, paths: int, time: float, inputs: np.ndarray | None) -> np.ndarray:
    """Return the states as (paths, dim). A draw beyond a bound is put on it."""
    equations, dim = model._written, len(model.state)
    normals = random.normals(key ^ _START_KEY, paths, 0, dim).T
    given = [*([] if inputs is None else inputs[:, 0].T), time]
    states = np.empty((paths, dim))
    for k, start in equations.started.items():
        centre, spread = sp.lambdify(
            [*equations.between_samples, t], start[1:], ["scipy", "numpy"], dummify=True
        )(*given)
        draws = spread * normals[:, k]
        states[:, k] = centre * np.exp(draws) if start.kind == LOGNORMAL else centre + draws
    if chosen := [k for k, start in equations.started.items() if start.kind == STATIONARY]:
        mean, covariance = _stationary_law(equations, chosen)
        sizes, axes = np.linalg.eigh(covariance)
        states[:, chosen] = mean + normals[:, chosen] * np.sqrt(sizes.clip(0)) @ axes.T
    return states.clip(*equations.limits[:dim].T)


def _stationary_law(equations: Equations, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance of these states, whose law must be normal."""
    states, drift = [equations.state[k] for k in chosen], sp.Matrix([equations.drift[k] for k in chosen])
    parts = (
        drift.jacobian(states),
        drift.subs(dict.fromkeys(states, 0)),
        sp.Matrix(equations.covariance)[chosen, chosen],
    )
    if equations.jumps or any(part.free_symbols for part in parts):
        raise SimulationError(
            "A stationary start of several states needs a linear drift and a constant noise, without inputs or jumps. "
            "Give x0, and discard the first part of the paths."
        )
    matrix, constant, noise = (np.array(part, dtype=float) for part in parts)
    if np.linalg.eigvals(matrix).real.max() >= 0:
        raise SimulationError(
            "The model has no stationary law to start from, since its drift is not stable. Give x0."
        )
    return -np.linalg.solve(matrix, constant[:, 0]), linalg.solve_continuous_lyapunov(matrix, -noise)
