"""How far a model is from the truth.

The three errors are relative errors in L²(ρ), where ρ is the distribution of the data over time.
`truth` and `model` are models without unknowns, or fits.
"""

import math
from typing import Any

import numpy as np

from sdelang.analysis.uncertainty import complete
from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories, require_particles, require_trajectories
from sdelang.durations import in_seconds
from sdelang.errors import DataError, ModelError
from sdelang.estimation.context import aligned
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.language.spde import is_plain
from sdelang.report.checking import loglik, resimulation
from sdelang.report.states import states_behind
from sdelang.report.transport import is_boxed, short_way, transport_distance
from sdelang.simulation.evaluate import coefficients
from sdelang.simulation.replay import replay

__all__ = ["covariance_error", "drift_error", "loglik", "resimulation", "trajectory_error", "wasserstein"]


def drift_error(truth: Model | Fit, model: Model | Fit, data: Trajectories) -> float:
    """The relative error of the drift, ‖f − f̂‖ / ‖f‖.

    Parameters
    ----------
    truth, model : Model or Fit
        With no unknowns left.
    data : Trajectories
        The norm is a root mean square over their points, weighted by time. Hidden states that they lack
        are smoothed.

    Returns
    -------
    float
        Zero for equal drifts.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> other = sl.SDE({x: -1.1 * x * sl.dt + 2 * sl.wiener("W")})
    >>> round(sl.metrics.drift_error(model, other, data), 3)
    0.1
    """
    return _coefficient_error(truth, model, data, "drift")


def covariance_error(truth: Model | Fit, model: Model | Fit, data: Trajectories) -> float:
    """The relative error of the noise, ‖Σ − Σ̂‖ / ‖Σ‖, in the Frobenius norm.

    Parameters
    ----------
    truth, model : Model or Fit
        With no unknowns left.
    data : Trajectories
        The norm is a root mean square over their points, weighted by time.

    Returns
    -------
    float
        Zero for equal covariances.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> other = sl.SDE({x: -1.1 * x * sl.dt + 2 * sl.wiener("W")})
    >>> round(sl.metrics.covariance_error(model, other, data), 3)
    3.0
    """
    return _coefficient_error(truth, model, data, "covariance")


def trajectory_error(
    truth: Model | Fit, model: Model | Fit, data: Trajectories, *, seed: int | None = 0
) -> float:
    """The relative error of the paths, ‖X − X̂‖ / ‖X‖, when both models run under the same noise.

    Both take the Cholesky factor of their Σ, so it does not matter how the noise was written.

    Parameters
    ----------
    truth, model : Model or Fit
        With no unknowns left.
    data : Trajectories
        They give the starting points and the times.
    seed : int or None
        For the noise.

    Returns
    -------
    float
        Zero for equal models.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> sl.metrics.trajectory_error(model, sl.learn(data), data) < 0.03
    True
    """
    (first, second), data = _aligned(truth, model, data, "trajectory_error")
    key = np.random.default_rng(seed).integers(2**63).item()
    exact, approximate = (replay(m, data, columns, key) for m, columns in (first, second))
    if exact.shape != approximate.shape:
        raise ModelError("trajectory_error compares two models of one kind, such as two particle systems.")
    gaps = short_way(exact - approximate, *first)
    return _relative(float(np.nansum(gaps**2)), float(np.nansum(exact**2)), "path")


def wasserstein(
    truth: Any,
    model: Any,
    data: Trajectories | None = None,
    *,
    time: float | None = None,
    seed: int | None = 0,
) -> float:
    """The Wasserstein-2 distance between two ensembles of states.

    Models run under independent noise, so even two equal ones are some distance apart. That is the figure
    to compare with. Particles of all paths are pooled.

    Parameters
    ----------
    truth, model : Trajectories, (n, dim) array, Model or Fit
        The two ensembles.
    data : Trajectories, optional
        Where models start. It is needed only if both are models.
    time : float, optional
        When to compare them. By default at the end.
    seed : int or None
        For the models' noise.

    Returns
    -------
    float
        In the units of the states.

    Examples
    --------
    >>> round(sl.metrics.wasserstein([0.0, 1.0], [3.0, 4.0]), 6)
    3.0
    """
    time = in_seconds(time)
    keys = np.random.default_rng(seed).integers(2**63, size=2).tolist()
    data = next((item for item in (data, truth, model) if isinstance(item, Trajectories)), data)
    first, second = (_ensemble(item, data, time, key) for item, key in zip((truth, model), keys, strict=True))
    models = (complete(item, "wasserstein") for item in (truth, model) if isinstance(item, Model | Fit))
    boxed = next(filter(is_boxed, models), None)
    return transport_distance(
        first, second, boxed, match_columns(boxed._columns, data) if boxed and data else ()
    )


def _aligned(
    truth: Any, model: Any, data: Trajectories, verb: str
) -> tuple[list[tuple[Model, tuple[int, ...]]], Trajectories]:
    """The dynamics of both models, each with the columns for its states; and data that hold those states."""
    data = aligned(model, data, verb)
    models = [complete(item, verb) for item in (truth, model)]
    if any(m._template.neighbourhood for m in models):
        require_particles(data)
    data = states_behind(truth if models[0]._template.observed else model, data, verb)
    names = [m._names for m in models]
    # Hidden states go by position, since their names are whatever `learn` chose.
    columns = [
        tuple(range(data.dim))
        if m._template.observed and _in_order(m._names, data)
        else match_columns(m._names, data)
        for m in models
    ]
    if set(names[0]) == set(names[1]):
        columns[1] = tuple(columns[0][names[0].index(name)] for name in names[1])
    if set(columns[0]) != set(columns[1]):
        raise ModelError(f"The models have different states: {names[0]} and {names[1]}.")
    return [(m._latent, own) for m, own in zip(models, columns, strict=True)], data


def _in_order(names: tuple[str, ...], data: Trajectories) -> bool:
    given = data.names or ()
    return len(names) == data.dim and all(
        given.index(name) == k for k, name in enumerate(names) if name in given
    )


def _coefficient_error(truth: Any, model: Any, data: Trajectories, part: str) -> float:
    pairs, data = _aligned(truth, model, data, f"{part}_error")
    columns = sorted(pairs[0][1])
    increments = Increments(data, columns, np.full((len(columns), 2), (-np.inf, np.inf)), timed=True)
    error = norm = 0.0
    if part == "covariance" and all(m._template.modes and is_plain(m._template) for m, _ in pairs):
        # It is constant and diagonal, and far too large to hold for every point.
        exact, found = (own.variances(own.numpy) for own in (dynamics_of(m, (0.0, 0.0)) for m, _ in pairs))
        return _relative(np.sum((exact - found) ** 2), np.sum(exact**2), part)
    for batch in increments.batches():
        frames, places = np.unique(batch.rows // increments.n_particles, return_inverse=True)
        chosen = places * increments.n_particles + batch.rows % increments.n_particles
        times, tables = data._clock.at(frames, data._lengths), []
        for m, own in pairs:
            table = getattr(coefficients(m, data._rows[frames][..., list(own)], times), part)
            table = table.reshape(-1, *table.shape[data._rows.ndim - 1 :])[chosen]
            for axis in range(1, table.ndim):
                table = table.take(np.argsort(own), axis=axis)
            tables.append(table.reshape(len(table), -1))
            if len(faults := batch.rows[~np.isfinite(tables[-1]).all(axis=1)]):
                row = faults[0]
                raise DataError(
                    f"A model's {part} is not finite at {increments.locate(row)}. Declare its bounds."
                )
        error += batch.steps @ np.sum((tables[0] - tables[1]) ** 2, axis=1)
        norm += batch.steps @ np.sum(tables[0] ** 2, axis=1)
    return _relative(error, norm, part)


def _relative(squared_error: float, squared_norm: float, what: str) -> float:
    if squared_error and not squared_norm:
        raise ModelError(
            f"The true {what} is zero on the data, so no relative error exists. Compare with sl.evaluate."
        )
    return math.sqrt(squared_error / (squared_norm or 1))


def _ensemble(item: Any, data: Trajectories | None, time: float | None, key: int) -> np.ndarray:
    if isinstance(item, Model | Fit):
        require_trajectories(data, "wasserstein, to know where a model starts,")
        assert data is not None
        model, data = complete(item, "wasserstein"), aligned(item, data, "wasserstein")
        starts = states_behind(item, data, "wasserstein")
        item = replay(model, data, match_columns(model._columns, data), key, time, starts=starts)[:, -1]
        item = item.reshape(-1, item.shape[-1])
    elif isinstance(item, Trajectories):
        times = np.broadcast_to(item.times, item.values.shape[:2])
        gaps = abs(times - (np.nanmax(times) if time is None else time))
        nearest = np.nanargmin(gaps, axis=1)
        paths = np.flatnonzero(
            gaps[np.arange(len(item)), nearest] <= 0.501 * (item.dt or np.nanmax(np.diff(times)))
        )
        item = item.values[paths, nearest[paths]].reshape(-1, item.dim)
    points = np.asarray(item, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2:
        raise DataError(
            f"An ensemble is (n, dim); got shape {points.shape}. For whole paths, pass Trajectories."
        )
    return points[np.isfinite(points).all(axis=1)]
