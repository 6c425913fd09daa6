"""A model's drift and covariance at given points."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.numpy_backend import tabulate
from sdelang.derive.bounds import held_within_bounds
from sdelang.derive.diffusion import diffusion
from sdelang.derive.expansion import Expander
from sdelang.derive.steps import Steps
from sdelang.derive.system import TIME, System, anonymise, is_timed
from sdelang.derive.values import model_constants, values_of
from sdelang.errors import DataError, warn
from sdelang.language.model import SDE, require_complete
from sdelang.language.spaces.base import Shaped

_POINTS_AT_ONCE = 1 << 12


class Evaluation(NamedTuple):
    drift: np.ndarray  # (n, dim)
    covariance: np.ndarray  # (n, dim, dim)


def evaluate(model: SDE, points: Any, t: Any = None) -> Evaluation:
    """f and Σ at `points`, an (n, dim) array. A model that depends on time needs `t` too.

    Outside its bounds a state counts as being on them, as it does in a simulation.
    """
    require_complete(model, "evaluate")
    dim = len(model.state)
    try:
        array = np.asarray(points, dtype=float)
        array = array.reshape(-1, 1 if dim == 1 else array.size) if array.ndim < 2 else array
        times = np.broadcast_to(np.asarray(0.0 if t is None else t, dtype=float), len(array))
    except (TypeError, ValueError):
        raise DataError("evaluate takes an (n, dim) array of numbers, and t as one number or n.") from None
    if array.shape[1:] != (dim,):
        raise DataError(f"points must be (n, {dim}), for {list(model.state)}; got shape {array.shape}.")
    if t is None and depends_on_time(model):
        raise DataError("This model depends on time: pass t, as one number or one for each point.")
    result = coefficients(model, array, times)
    finite = np.isfinite(result.drift).all(axis=1) & np.isfinite(result.covariance).all(axis=(1, 2))
    broken = np.flatnonzero(~finite & ~np.isnan(array).any(axis=1))
    if len(broken):
        warn(
            f"The model is not finite at {len(broken)} of the points, first at {array[broken[0]].tolist()}. "
            "Look for a root, logarithm or division outside its domain, or declare bounds."
        )
    return result


def depends_on_time(model: SDE) -> bool:
    return is_timed(anonymise(model._template).system)


def coefficients(model: SDE, points: np.ndarray, times: np.ndarray) -> Evaluation:
    values, dim = values_of(model), len(model.state)
    kernel = coefficient_kernel(values.system, values.shapes)
    table = np.empty((len(points), dim + dim * dim))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        table[chunk] = tabulate(kernel, [*points[chunk].T, times[chunk]], values.constants, values.table)
    return Evaluation(table[:, :dim], table[:, dim:].reshape(-1, dim, dim))


@functools.lru_cache(maxsize=256)
def coefficient_kernel(system: System, shapes: tuple[Shaped, ...]) -> Kernel:
    equations = system.equations
    return _at_a_point(system, shapes, Steps(), [*equations.drift, *itertools.chain(*equations.covariance)])


@functools.lru_cache(maxsize=256)
def drift_and_diffusion_kernels(system: System, shapes: tuple[Shaped, ...]) -> tuple[Kernel, Kernel]:
    """f, and σ row by row."""
    steps = Steps()
    entries = list(itertools.chain(*diffusion(system.equations, steps)))
    return _at_a_point(system, shapes, Steps(), system.equations.drift), _at_a_point(
        system, shapes, steps, entries
    )


def _at_a_point(
    system: System, shapes: tuple[Shaped, ...], derived: Steps, results: Sequence[sp.Expr]
) -> Kernel:
    free, held = held_within_bounds(system.equations)
    held.definitions |= derived.definitions
    expander = Expander(shapes, held)
    outputs = tuple(map(expander, results))
    return Kernel(
        (*free, TIME), model_constants(system, expander), tuple(expander.steps.definitions.items()), outputs
    )
