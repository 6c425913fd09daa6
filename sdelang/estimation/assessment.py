"""Judging a finished model on data: its likelihood, its innovations, and a log-likelihood that compares."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError, SdelangError
from sdelang.estimation.bridging import bridged
from sdelang.estimation.choice import likelihood_for
from sdelang.estimation.combinations import DIFFERENCES, MOMENTS, Options, resolve
from sdelang.estimation.context import aligned, in_context, over_effects, strays_in, without_pauses
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.estimators.differences.estimator import with_velocities
from sdelang.estimation.estimators.gmm.innovations import corrected
from sdelang.estimation.increments.kinds import increments_for
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Likelihood, Loglik
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import log_jacobians, on_its_scale, total_jacobian
from sdelang.language.model import Model

# The points at the start of a stretch that are enough to find a position, a velocity, and a first linearisation.
_GIVEN = 3


def _options(given: Model | Fit) -> Options:
    """Return the options under which it is judged. Its context has dealt with strays and values for each path."""
    return replace(given._options, robust=False, per_path=()) if isinstance(given, Fit) else Options()


def _assessed(
    given: Model | Fit, model: Model, data: Trajectories, options: Options, first: int = 0
) -> tuple[Likelihood, np.ndarray]:
    """Return the likelihood and its θ. A filter takes at least the `first` values of each path as given."""
    likelihood, tails = (
        likelihood_for(model, data, options),
        given._tails if isinstance(given, Fit) else math.inf,
    )
    return at_its_values(likelihood.on(likelihood.problem.conditioned(first, tails)))


def _loglik(
    given: Model | Fit, model: Model, data: Trajectories, first: int = 0, options: Options | None = None
) -> Loglik:
    if resolve(model, options := options or _options(given)).route is DIFFERENCES:
        raise ModelError(
            "loglik is not supported for particles with observe=, which are not fitted by a likelihood."
        )
    likelihood, theta = _assessed(given, model, data, options, first)
    with likelihood.computing():
        return likelihood.loglik(theta)


def loglik_on(given: Model | Fit, data: Trajectories, **sampling: Any) -> Loglik:
    """Return the log-likelihood of these data. Any option of a particle filter asks for one."""
    data = without_pauses(given, data)
    if getattr(given, "_scale", None):
        inner = loglik_on(*on_its_scale(given, data), **sampling)
        return inner._replace(value=inner.value + total_jacobian(given, data, inner.increments))
    options = (
        replace(_options(given), method="monte-carlo", coarse=False, noisy=False, **sampling)
        if sampling
        else _options(given)
    )
    context = in_context(given, data, "loglik")
    if context.roots is not None:
        marginal = over_effects(given, context.data, options).statistics
        return Loglik(-marginal.value, marginal.count, 0)
    model, data = context.driven()
    return _loglik(
        given, model, bridged(model, data, given._method).data if isinstance(given, Fit) else data, 0, options
    )


def innovations_on(given: Model | Fit, data: Trajectories) -> tuple[Innovations, list[int]]:
    """Return the innovations on these data as the fit's method defines them, and the states that have any."""
    given, data = on_its_scale(given, without_pauses(given, data))
    (model, data), options = in_context(given, data, "plot.residuals").driven(), _options(given)
    if (route := resolve(model, options).route) is DIFFERENCES:
        model, data, options = model._latent, with_velocities(model, data), Options(coarse=True, noisy=True)
    likelihood, theta = _assessed(given, model, data, options)
    innovations = likelihood.innovations(theta)
    if route in (MOMENTS, DIFFERENCES):
        innovations = corrected(innovations, options.correction)
    return innovations, likelihood.problem.noisy[: innovations.values.shape[-1]]


def _unbroken(data: Trajectories, joined: np.ndarray, dropped: int) -> Trajectories | None:
    """Return each long enough run of rows that are `joined` to the next as a path, less its first points."""
    edges = np.diff(np.concatenate([[0], joined, [0]]))
    starts, stops = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0) + 1
    long = stops - starts > _GIVEN
    return data._stretches(starts[long] + dropped, stops[long]) if long.any() else None


def _usable(result: Fit, model: Model, data: Trajectories) -> np.ndarray:
    """Return whether the fit would count the step from each row to the next: no gap, wall or bound is in its way."""
    if not result._method.route.is_filter:
        return increments_for(model, data, False, result._modes).keep[: len(data._rows) - 1]
    whole = ~np.isnan(data._rows[:, list(match_columns(model._columns, data))]).any(axis=1)
    joined = whole[:-1] & whole[1:]
    joined[data._ends[:-1] - 1] = False
    return joined


def comparable_logliks(
    fits: Sequence[Fit], data: Trajectories, as_they_are: bool = False
) -> list[tuple[float, int]]:
    """Return each fit's log-likelihood of the same points, and their number.

    They are the points that every fit can use, after the first three of each unbroken stretch. No fit looks
    for stray points in data that are to be taken `as_they_are`.
    """
    if any(result.model._template.effects for result in fits):
        raise ModelError(
            "compare is not supported with data= for effects, which tie a path's points. Leave data out."
        )
    for result in fits:
        data = without_pauses(result, data)
    pairs = [on_its_scale(result, aligned(result, data, "compare")._particles_as_paths()) for result in fits]
    data = data._particles_as_paths()
    strays = np.zeros((len(data._rows), 1), dtype=bool)
    for pair in () if as_they_are else pairs:
        strays |= strays_in(*pair)
    judged = [(result, *in_context(result, own, "compare", strays).driven()) for result, own in pairs]
    joined = np.all([_usable(*triple) for triple in judged], axis=0)

    def jacobian(result: Fit) -> float:
        terms = (
            data._changed(_rows=log_jacobians(result, data._for(result.model._columns))[:, None])
            if result._scale
            else None
        )
        stretches = terms and _unbroken(terms, joined, _GIVEN)
        return float(stretches._rows.sum()) if stretches else 0.0

    scored = (_on_stretches(*triple, joined) for triple in judged)
    return [(value + jacobian(result), count) for result, (value, count) in zip(fits, scored, strict=True)]


def _on_stretches(result: Fit, model: Model, data: Trajectories, joined: np.ndarray) -> tuple[float, int]:
    if (stretches := _unbroken(data, joined, 0 if result._method.route.is_filter else _GIVEN - 1)) is None:
        return math.nan, 0
    equations = model._template.unstarted
    # These steps are clear of the walls already, and no more of them may be left out.
    walls = tuple(
        tuple(kind if kind == "periodic" else "truncate" for kind in ends) for ends in equations.walls
    )
    model = model._with_equations(replace(equations, walls=walls if any(equations.boxes) else ()))
    try:
        loglik = _loglik(result, model, stretches, _GIVEN * (len(model._columns) - equations.inputs))
    except SdelangError:
        return -math.inf, 0
    faulty = loglik.undefined or loglik.not_positive or math.isnan(loglik.value)
    return -math.inf if faulty else loglik.value, loglik.increments
