"""Checking a model against data when there is no truth to compare with."""

import math
from typing import NamedTuple

import numpy as np

from sdelang.analysis.uncertainty import complete
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, ModelError, warn
from sdelang.estimation.assessment import loglik_on
from sdelang.estimation.context import aligned
from sdelang.estimation.fit import options_of
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.report.states import states_behind
from sdelang.report.transport import is_boxed, transport_distance
from sdelang.simulation.arguments import count_of
from sdelang.simulation.replay import replay, usual_step

_POINTS, _SUBSTEPS = 1000, 20


def loglik(
    model: Model | Fit,
    data: Trajectories,
    *,
    samples: int | None = None,
    seed: int | None = None,
    substep: float | None = None,
) -> float:
    """The log-likelihood of data that the model should not have seen.

    It is Euler's, or the filter's for a model with `observe=` and for a fit with method="filter". A fit reads
    the data as it did its own: on its clock, without stray points, and with each path's own parameters.

    Parameters
    ----------
    model : Model or Fit
        With no unknowns left.
    data : Trajectories
        Held out from the fit.
    samples, seed, substep : optional
        As for `fit`. Any of them asks for one pass of a particle filter.

    Returns
    -------
    float
        On the same data, the model with the higher value predicts better.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> other = sl.SDE({x: -1.1 * x * sl.dt + 2 * sl.wiener("W")})
    >>> sl.metrics.loglik(model, data) > sl.metrics.loglik(other, data)
    True
    """
    checked = vars(options_of(samples=samples, seed=seed, substep=substep))
    found = loglik_on(
        model,
        data,
        **{name: checked[name] for name in ("samples", "seed", "substep") if checked[name] is not None},
    )
    if failed := max(found.not_positive, found.undefined):
        warn(
            f"The model is not defined, or its Σ is not positive, "
            f"at {failed:,} of these {found.increments:,} increments."
        )
        return -math.inf
    return found.value


class Resimulation(NamedTuple):
    """Wasserstein-2 distances between the states visited. A good model has the first near the second.

    Attributes
    ----------
    to_data : float
        From the simulations to the data, on average.
    between, spread : float
        Between two simulations: the mean, and the standard deviation.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> to_data, between, spread = sl.metrics.resimulation(model, data)
    >>> to_data < between + 3 * spread
    True
    """

    to_data: float
    between: float
    spread: float


def resimulation(
    model: Model | Fit, data: Trajectories, *, repeats: int = 6, seed: int | None = 0
) -> Resimulation:
    """Run a model again from the data's starting points, and compare the states that it visits with theirs.

    A fit with coarse=True takes finer steps, and one with noisy=True gets its measurement noise.

    Parameters
    ----------
    model : Model or Fit
        With no unknowns left.
    data : Trajectories
        They give the starting points and the times.
    repeats : int
        The number of simulations, at least 3.
    seed : int or None
        For their noise.

    Returns
    -------
    Resimulation
        The distances to the data, and between simulations.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> other = sl.SDE({x: -1.1 * x * sl.dt + 2 * sl.wiener("W")})
    >>> check = sl.metrics.resimulation(other, data)
    >>> check.to_data > check.between + 3 * check.spread
    True
    """
    data = aligned(model, data, "resimulation")
    fitted, model = model if isinstance(model, Fit) else None, complete(model, "resimulation", drawn=True)
    if model._template.impulses:
        raise ModelError(
            "resimulation is not supported for impulses, whose times an even grid would miss. Use sl.plot.residuals."
        )
    data = data if model._template.neighbourhood else data._particles_as_paths()
    columns, random = match_columns(model._columns, data), np.random.default_rng(seed)
    present = ~np.isnan(data._rows[..., columns]).any(axis=-1).reshape(len(data._rows), -1)
    rows = np.flatnonzero(present.any(axis=1))
    _, firsts, paths = np.unique(data._path_of(rows), return_index=True, return_inverse=True)
    times = data._clock.at(rows, data._lengths)
    # A particle that is absent at first is never simulated, and the starts themselves agree by construction.
    places, members = np.nonzero(
        present[rows] & present[rows[firsts]][paths] & (times > times[firsts][paths])[:, None]
    )
    if not len(places):
        raise DataError("resimulation needs a path with at least two complete points.")
    chosen = np.sort(
        random.permutation(len(places))[: _POINTS * (20 if len(columns) == 1 and not is_boxed(model) else 1)]
    )
    places, members = places[chosen], members[chosen]
    steps = np.rint((times - times[firsts][paths])[places] / usual_step(data)).astype(int)
    order, starts = np.argsort(columns), states_behind(fitted or model, data, "resimulation")

    def simulated() -> np.ndarray:
        values = replay(
            model,
            data,
            columns,
            int(random.integers(2**63)),
            substeps=_SUBSTEPS if fitted and fitted._method.is_continuous else 1,
            starts=starts,
        )
        points = values.reshape(*values.shape[:2], -1, len(columns))[
            paths[places], np.minimum(steps, values.shape[1] - 1), members
        ]
        if fitted is None or fitted.measurement_covariance is None or model._template.observed:
            return points
        sizes, axes = np.linalg.eigh(fitted.measurement_covariance[np.ix_(order, order)])
        return points + random.normal(size=points.shape) * np.sqrt(np.maximum(sizes, 0)) @ axes.T

    observed = data._rows.reshape(len(data._rows), -1, data.dim)[rows[places], members][:, sorted(columns)]
    runs = [simulated() for _ in range(max(count_of(repeats, "repeats"), 3))]
    to_data = [transport_distance(observed, run, model, columns) for run in runs]
    between = [transport_distance(run, runs[k - 1], model, columns) for k, run in enumerate(runs)]
    return Resimulation(float(np.mean(to_data)), float(np.mean(between)), float(np.std(between, ddof=1)))
