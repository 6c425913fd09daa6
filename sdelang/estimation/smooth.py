"""Estimating the hidden states along the data."""

from typing import NamedTuple

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError
from sdelang.estimation.choice import likelihood_for
from sdelang.estimation.combinations import FORWARD, SAMPLED, features_of, route_for
from sdelang.estimation.context import Context, in_context
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.likelihoods.kalman.likelihood import KalmanLikelihood
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.stretches import observed_spans
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model


class _Moments(NamedTuple):
    mean: Trajectories
    std: Trajectories


class Smoothed(_Moments):
    """Every state at the times of the data, given all the observations. Made by `smooth`.

    Attributes
    ----------
    mean, std : Trajectories
        With the states' names. They are NaN before a path's first observation, and after its last.
    regimes : ndarray or None
        For a model with regimes, the chance of each: (paths, times, regimes).

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: sl.wiener("W")})
    >>> mean, std = sl.smooth(model, sl.Trajectories([0.0, np.nan, 2.0, 3.0], dt=2))
    >>> mean.values.ravel().round(3), std.values.ravel().round(3)
    (array([0., 1., 2., 3.]), array([0., 1., 0., 0.]))
    """

    regimes: np.ndarray | None = None


def smooth(model: Model | Fit, data: Trajectories) -> Smoothed:
    """Estimate all the states from what was observed, before and after each time. Gaps are filled in.

    Parameters
    ----------
    model : SDE or Fit
        With no unknowns left. The uncertainty of a fit's parameters is not included.
    data : Trajectories
        The observed columns, and any inputs.

    Returns
    -------
    Smoothed
        The `mean` and the `std` of each state.

    Examples
    --------
    >>> x, v = sp.symbols("x v")
    >>> dW, e = sl.wiener("W"), sl.normal("e")
    >>> model = sl.SDE({x: v * sl.dt, v: -(x + v) * sl.dt + dW}, observe={x: x + 0.1 * e})
    >>> data = sl.simulate(model, 0, t_end=50, dt=0.01, save_every=10, seed=0)
    >>> sl.smooth(model, data).std.values[0, 250].round(2)
    array([0.04, 0.25])
    """
    context = in_context(model, data, "smooth")
    mean, covariance, filled, regimes = smoothed_moments(context, "smooth")
    model, clock = context.model, filled._clock.since(data._clock.epoch)
    std, names = np.sqrt(np.einsum("nii->ni", covariance).clip(0)), model._names[: len(model.state)]
    gaps = bool(np.isnan(mean).any())
    smoothed = Smoothed(
        *(
            Trajectories._unchecked(np.ascontiguousarray(table), filled._lengths, clock, names, gaps)
            for table in (mean, std)
        )
    )
    smoothed.regimes = (
        None
        if regimes is None
        else Trajectories._unchecked(regimes, filled._lengths, clock, None, True).values
    )
    return smoothed


def smoothed_moments(
    context: Context, verb: str
) -> tuple[np.ndarray, np.ndarray, Trajectories, np.ndarray | None]:
    """Return the mean and the covariance at each row, the data with any missing frames, and the regimes' chances."""
    model, data = context.driven()
    if model._kind != "sde":
        raise ModelError(f"{verb} is not supported for particles or fields. It takes an SDE.")
    features = features_of(model, context.options, data)
    own = route_for(features) in (FORWARD, SAMPLED)
    likelihood, theta = at_its_values(
        (likelihood_for if own else KalmanLikelihood.of)(model, data, context.options)
    )
    problem = likelihood.problem
    assert isinstance(problem, FilterProblem) and isinstance(problem.records, InMemory)
    part = problem.records
    mean, covariance, regimes = problem.smoothed_with_regimes(theta, part)
    starts, stops = observed_spans(part.data, problem.observed)
    if np.count_nonzero(np.isfinite(mean).all(axis=1)) < (stops - starts).sum():
        raise likelihood.undefined(theta)
    filled = part.data
    if model._template.start_time is not None:
        firsts = data._clock.at(data._starts, data._lengths)
        kept = filled._row_times() >= (firsts - 1e-6 * problem.usual_step).repeat(filled._lengths)
        regimes = None if regimes is None else regimes[kept]
        lengths = np.add.reduceat(kept, filled._starts, dtype=int)
        mean, covariance, filled = (
            mean[kept],
            covariance[kept],
            filled._stretches(filled._ends - lengths, filled._ends),
        )
    return mean.clip(*model._template.limits[: mean.shape[1]].T), covariance, filled, regimes
