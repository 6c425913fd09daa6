"""A model's drift and covariance at given points."""

from typing import Any, NamedTuple

import numpy as np

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.codegen.particles.geometry import Geometry
from sdelang.codegen.particles.pair_sums import PairSums
from sdelang.codegen.printers.numpy import tabulate
from sdelang.derive.model.values import values_of
from sdelang.durations import in_seconds
from sdelang.errors import DataError, warn
from sdelang.language.model import Model, require_complete
from sdelang.language.symbols import t as time
from sdelang.simulation.dense import dense_form
from sdelang.simulation.kernels import coefficient_kernel

_POINTS_AT_ONCE = 1 << 12
_AXES = {"sde": ["n"], "particles": ["n", "particles"], "field": ["n"]}


class Evaluation(NamedTuple):
    """A model's coefficients at some points. Made by `evaluate`.

    Attributes
    ----------
    drift : ndarray
        f, as (n, dim).
    covariance : ndarray
        Σ, as (n, dim, dim).

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> drift, covariance = sl.evaluate(model, [1.0, 2.0])
    >>> drift.shape, covariance.shape
    ((2, 1), (2, 1, 1))
    """

    drift: np.ndarray
    covariance: np.ndarray


def evaluate(model: Model, points: Any, t: Any = None) -> Evaluation:
    """The drift and the covariance of a model, as numbers.

    Parameters
    ----------
    model : Model
        With no unknowns left.
    points : array
        (n, dim), with any inputs after the states. For a field, coefficients of modes. For particles, one
        frame (particles, dim) or several, and the results are for each particle. Outside its bounds a
        state counts as being on them.
    t : float or array, optional
        The time, or one for each point. It is needed if the model depends on time.

    Returns
    -------
    Evaluation
        `drift` and `covariance`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> sl.evaluate(model, [1.0, 2.0]).drift.ravel()
    array([-1., -2.])
    """
    require_complete(model, "evaluate")
    dim, axes = len(model._names), _AXES[model._kind]
    t = in_seconds(t)
    try:
        given = np.asarray(points, dtype=float)
        given = given.reshape(-1, 1 if dim == 1 else given.size) if given.ndim < 2 else given
        array = given[None] if given.ndim == len(axes) else given
        times = np.broadcast_to(np.asarray(0.0 if t is None else t, dtype=float), len(array))
    except (TypeError, ValueError):
        raise DataError("evaluate takes an (n, dim) array of numbers, and t as one number or n.") from None
    if array.shape[len(axes) :] != (dim,):
        raise DataError(
            f"points must be ({', '.join(axes)}, {dim}), for {list(model._state)}; got shape {given.shape}."
        )
    if t is None and depends_on_time(model):
        raise DataError("This model depends on time: pass t, as one number or one for each point.")
    result = coefficients(model, array, times)
    finite = np.isfinite(result.drift).all(axis=-1) & np.isfinite(result.covariance.sum(axis=(-1, -2)))
    broken = array[~finite & ~np.isnan(array).any(axis=-1)]
    if len(broken):
        warn(
            f"The model is not finite at {len(broken)} of the points, first at {broken[0].tolist()}. "
            "Look for a root, logarithm or division outside its domain, or declare bounds."
            + (" Two particles in one place can also cause it." if len(axes) > 1 else "")
        )
    own = slice(dim - model._template.inputs)
    covariance = result.covariance.reshape(*given.shape, dim)
    return Evaluation(result.drift.reshape(given.shape)[..., own], covariance[..., own, own])


def depends_on_time(model: Model) -> bool:
    expressions = dict.fromkeys(model._template.expressions)
    return any(time in expression.free_symbols for expression in expressions)


def coefficients(model: Model, points: np.ndarray, times: np.ndarray) -> Evaluation:
    """`points` is (n, dim), or (n, particles, dim), and `times` is (n,)."""
    if model._template.modes is not None:
        dynamics = dynamics_of(model, (times.min(), times.max()))
        return Evaluation(dynamics.drift(points, times), dynamics.covariance(points, times))
    if dense := dense_form(model):
        covariance = np.broadcast_to(dense.covariance(points, times), (*points.shape, points.shape[1]))
        return Evaluation(dense.drift(points, times).copy(), covariance)
    values, dim = values_of(model), len(model._state)
    kernel, flat = coefficient_kernel(values.system, values.shapes), points.reshape(-1, dim)
    inputs = [*flat.T, times.repeat(len(flat) // max(len(points), 1))]
    if kernel.pairs is not None:
        geometry, sums = Geometry.of(model._template), np.zeros((len(kernel.pairs.sums), len(flat)))
        cells = geometry.cells(flat[~np.isnan(flat).any(axis=1)][:_POINTS_AT_ONCE], points.shape[1])
        pair_sums = PairSums(kernel.pairs, (values.constants, values.table), geometry, cells, points.shape[1])
        pair_sums.tabulate(np.ascontiguousarray(points), range(dim), np.arange(len(points)), times, sums)
        inputs += list(sums)
    table = np.empty((len(flat), dim + dim * dim))
    for start in range(0, len(flat), _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        table[chunk] = tabulate(kernel, [column[chunk] for column in inputs], values.constants, values.table)
    if points.ndim == 3:
        table[np.isnan(flat).any(axis=1)] = np.nan
    return Evaluation(table[:, :dim].reshape(points.shape), table[:, dim:].reshape(*points.shape, dim))
