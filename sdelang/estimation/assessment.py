"""Judging a finished model on data: its likelihood, its innovations, and a log-likelihood that compares."""

import math
from dataclasses import replace

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError, SdelangError
from sdelang.estimation.choice import likelihood_for
from sdelang.estimation.combinations import DIFFERENCES, MOMENTS, Options, resolve
from sdelang.estimation.driver.start import best_proposal
from sdelang.estimation.estimators.differences.estimator import with_velocities
from sdelang.estimation.estimators.gmm.innovations import corrected
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Likelihood, Loglik
from sdelang.estimation.problem.initial_values import default_theta
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model

# The points at the start of a stretch that are enough to find a position, a velocity, and a first linearisation.
_GIVEN = 3


def at_its_values(likelihood: Likelihood) -> tuple[Likelihood, np.ndarray]:
    """Return the likelihood of a model without unknowns, made as accurate as the data need, and its θ."""
    with likelihood.computing():
        if likelihood.separable:
            return likelihood, default_theta(likelihood.problem, {})
        likelihood, theta = best_proposal(likelihood, {}, {}, sparse=False)
        return likelihood.refined(theta), theta


def _parts(given: Model | Fit) -> tuple[Model, Options, float]:
    """Return the model, the options under which it is judged, and the tails of its innovations."""
    if not isinstance(given, Fit):
        return given, Options(), math.inf
    return given.model, replace(given._options, robust=False, per_path=()), given._tails


def _assessed(
    given: Model | Fit, data: Trajectories, options: Options, first: int = 0
) -> tuple[Likelihood, np.ndarray]:
    model, _, tails = _parts(given)
    likelihood = likelihood_for(model, data, options)
    return at_its_values(likelihood.on(likelihood.problem.conditioned(first, tails)))


def loglik_on(given: Model | Fit, data: Trajectories, first: int = 0) -> Loglik:
    """Return the log-likelihood of these data. A filter takes at least the `first` values of each path as given."""
    model, options, _ = _parts(given)
    if resolve(model, options).route is DIFFERENCES:
        raise ModelError(
            "loglik is not supported for particles with observe=, which are not fitted by a likelihood."
        )
    likelihood, theta = _assessed(given, data, options, first)
    with likelihood.computing():
        return likelihood.loglik(theta)


def innovations_on(given: Model | Fit, data: Trajectories) -> tuple[Innovations, list[int]]:
    """Return the innovations on these data as the fit's method defines them, and the states that have any."""
    model, options, _ = _parts(given)
    if (route := resolve(model, options).route) is DIFFERENCES:
        given, data, options = model._latent, with_velocities(model, data), Options(coarse=True, noisy=True)
    likelihood, theta = _assessed(given, data, options)
    innovations = likelihood.innovations(theta)
    if route in (MOMENTS, DIFFERENCES):
        innovations = corrected(innovations, options.correction)
    return innovations, likelihood.problem.noisy[: innovations.values.shape[-1]]


def _unbroken(data: Trajectories, columns: tuple[int, ...], dropped: int) -> Trajectories | None:
    """Return each long enough stretch without a gap as a path of its own, less its first points."""
    whole = ~np.isnan(data._rows[:, list(columns)]).any(axis=1)
    joined = whole[:-1] & whole[1:]
    joined[data._ends[:-1] - 1] = False
    starts = np.flatnonzero(whole & ~np.append(False, joined))
    stops = np.flatnonzero(whole & ~np.append(joined, False)) + 1
    long = stops - starts > _GIVEN
    return data._stretches(starts[long] + dropped, stops[long]) if long.any() else None


def comparable_loglik(result: Fit, data: Trajectories) -> tuple[float, int]:
    """Return the log-likelihood of every point after the first three of each unbroken stretch, and their number."""
    data, model = data._particles_as_paths(), result.model
    columns = match_columns(model._columns, data)
    if (stretches := _unbroken(data, columns, 0 if result._method.route.is_filter else _GIVEN - 1)) is None:
        return math.nan, 0
    try:
        loglik = loglik_on(result, stretches, _GIVEN * (len(columns) - model._template.inputs))
    except SdelangError:
        return -math.inf, 0
    faulty = loglik.undefined or loglik.not_positive or math.isnan(loglik.value)
    return -math.inf if faulty else loglik.value, loglik.increments
