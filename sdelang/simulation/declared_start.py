"""Drawing the start that a model declares."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.runtime import random
from sdelang.derive.assignments import reals
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.canonical import TIME
from sdelang.derive.model.stationary_moments import stationary_covariances, stationary_means
from sdelang.derive.model.values import model_constants, values_of
from sdelang.errors import SimulationError
from sdelang.language.equations import Equations
from sdelang.language.model import Model
from sdelang.language.starts import LOGNORMAL, STATIONARY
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


def drawn_start(model: Model, key: int, paths: int, given: Mapping[sp.Symbol, Any]) -> np.ndarray:
    """Return the states as (paths, dim), with NaN for any that has no start. A draw beyond a bound is put on it.

    `given` has the time, the inputs and the draws of any effects: each as one value, or one for each path.
    """
    equations, dim = model._written, len(model.state)
    normals, states = random.normals(key ^ _START_KEY, paths, 0, dim).T, np.full((paths, dim), np.nan)
    for k, start in equations.started.items():
        centre, spread = evaluated(start[1:], given).T
        draws = spread * normals[:, k]
        states[:, k] = centre * np.exp(draws) if start.kind == LOGNORMAL else centre + draws
    if chosen := [k for k, start in equations.started.items() if start.kind == STATIONARY]:
        means, roots = _stationary_law(equations, chosen, given)
        states[:, chosen] = means + (roots @ normals[:, chosen, None])[..., 0]
    return states.clip(*equations.limits[:dim].T)


def evaluated(expressions: Iterable[sp.Expr], given: Mapping[sp.Symbol, Any]) -> np.ndarray:
    """Return the values as (1 or paths, expressions)."""
    function = sp.lambdify(list(given), list(expressions), ["scipy", "numpy"], dummify=True)
    return np.column_stack(np.broadcast_arrays(*function(*given.values()))).astype(float)


def _stationary_law(
    equations: Equations, chosen: list[int], given: Mapping[sp.Symbol, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means of these states, whose law must be normal, and roots of their covariances."""
    states, drift = [equations.state[k] for k in chosen], sp.Matrix([equations.drift[k] for k in chosen])
    parts = (
        drift.jacobian(states),
        drift.subs(dict.fromkeys(states, 0)),
        sp.Matrix(equations.covariance)[chosen, chosen],
    )
    if equations.jumps or any(part.free_symbols - given.keys() for part in parts):
        raise SimulationError(
            "With several states, inputs or effects, a stationary start needs a linear drift and a constant noise, "
            "without jumps. Give x0, and discard the first part of the paths."
        )
    size, table = len(chosen), evaluated(itertools.chain(*parts), given)
    matrices, noises = (
        part.reshape(-1, size, size) for part in (table[:, : size**2], table[:, -(size**2) :])
    )
    if np.isnan(means := stationary_means(matrices, table[:, size**2 : -(size**2)])).any():
        raise SimulationError(
            "The model has no stationary law to start from, since its drift is not stable. Give x0."
        )
    sizes, axes = np.linalg.eigh(stationary_covariances(matrices, noises))
    return means, axes * np.sqrt(sizes.clip(0))[:, None]


def start_kernel(model: Model, draws: int) -> Kernel | None:
    """Return the start from the state, the time and standard normals, for an export whose last states are `draws`.

    There is none if a state has no start, or if a stationary one has no fixed normal law.
    """
    values, own = values_of(model), len(model.state) - draws
    equations, normals, expander = values.system.equations, reals("normal", own), Expander(values.shapes)
    if len(equations.started) < own:
        return None
    outputs = [
        centre * sp.exp(spread * normal) if kind == LOGNORMAL else centre + spread * normal
        for (kind, centre, spread), normal in zip(equations.started.values(), normals, strict=True)
    ]
    if chosen := [k for k, start in equations.started.items() if start.kind == STATIONARY]:
        try:
            (means,), (root,) = _stationary_law(model._written, chosen, {})
        except SimulationError:
            return None
        for k, mean, row in zip(chosen, means.tolist(), root.tolist(), strict=True):
            outputs[k] = mean + sp.Add(*(size * normals[j] for size, j in zip(row, chosen, strict=True)))
    return Kernel(
        (*equations.state, TIME, *normals), model_constants(values.system, expander), (), tuple(outputs)
    )
