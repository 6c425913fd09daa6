"""Learning the forces between particles, beside an external one, with the cutoff found from the data."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, FitError, SdelangError
from sdelang.estimation.automatic.candidates import INERTIA, Plan
from sdelang.estimation.choice import choose
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.thresholds import GROSS_STEP
from sdelang.estimation.estimators.differences.estimator import with_velocities
from sdelang.estimation.fit import fit_quietly
from sdelang.estimation.increments.view import view_of
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.selection.pastis import price_of_a_term
from sdelang.language.observations import normal
from sdelang.language.pairs import distance, other, pair_sum
from sdelang.language.particles import ParticleSystem
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.span import Span
from sdelang.language.symbols import dt, wiener
from sdelang.language.unknown import Unknown

# The kernels are polynomials up to this degree that vanish at the cutoff.
_DEGREE = 4
# A steep force is rather a sum of exponentials, which fall by so many factors of e within its reach.
_STEEPNESS = (5, 10, 20, 40)
# The cutoffs that are tried grow by this factor, until so many in a row have not paid.
_GROWTH, _PATIENCE = 2**0.5, 2
# The frames that give the distances, and the increments on which the cutoffs are compared.
_FRAMES, _INCREMENTS = 32, 150_000
# Residuals pass for white below the correlation that a velocity's own averaging can leave. A run keeps so many frames.
_WHITE, _FEWEST_FRAMES = 0.125, 16
# In a view that particles leave, a force is sought up to so many distances between nearest neighbours.
_NEIGHBOURS_IN_VIEW = 16
_QUICK = Options(repeated=True)


Reaches = tuple[float, ...]  # of the pair force, and then of any alignment


class Crowd(NamedTuple):
    result: Fit
    reaches: Reaches
    gain: float  # of log-likelihood over independent particles, net of BIC's price


def _model(
    plan: Plan, reaches: Reaches, compared: bool, kept: Fit | None = None, margin: float | None = None
) -> ParticleSystem:
    """Return the model, without pairs if there are no reaches. One that is `compared` compiles once for all of them.

    The kernels have only the terms that a fit of that one has `kept`. A `margin` is the cutoff whatever the reaches,
    so that models leave out the same increments along the edges of a view.
    """
    positions = plan.state
    velocities = [sp.Symbol(name) for name in plan.each("v")] if plan.hidden == INERTIA else []
    r, s, cutoff = distance(*positions), sp.Symbol("r"), max(reaches, default=None)

    def kernel(name: str, reach: float, steep: bool = False) -> sp.Expr:
        if compared:
            inner, argument = s, sp.Max(1 - r / reach, 0)
            falls = [sp.exp(k * (s - 1)) - sp.exp(-k) for k in _STEEPNESS]
        else:
            inner, argument = sp.Max(reach - s, 0), r
            falls = [sp.exp(-float(f"{k / reach:.2g}") * s) for k in _STEEPNESS]
        terms = falls if steep else [inner**k for k in range(1, _DEGREE + 1)]
        if kept:
            terms = list(
                itertools.compress(terms, map(float, kept[plan.unused(name)]._expansion.coefficients))
            )
        return Unknown(plan.unused(name), Span(s, terms))(argument) if terms else sp.S.Zero

    forces = [sp.S.Zero if plan.homogeneous else f for f in plan.drifts(positions)]
    if velocities:
        speed = sp.Add(*(v**2 for v in velocities))
        # A propulsion that grows with the speed would drive a particle to infinity.
        saturates = not kept or kept[plan.unused("g")](1.0) < kept[plan.unused("g")](0.0)
        forces = [
            f + Unknown(plan.unused("g"), Polynomial(int(saturates)))(speed) * v
            for f, v in zip(forces, velocities, strict=True)
        ]
    if cutoff is not None:
        pulls = [kernel("phi", reaches[0], plan.steep) * (other(x) - x) / r for x in positions]
        aligning = [kernel("psi", reaches[1]) * (other(v) - v) for v in velocities] or [0] * len(pulls)
        forces = [f + pair_sum(a + b) for f, a, b in zip(forces, pulls, aligning, strict=True)]
    size, stem = sp.Symbol(plan.unused("s")), plan.unused("W", "d")
    moved = velocities or positions
    sides = {x: v * dt for x, v in zip(positions, velocities, strict=False)}
    sides |= {
        z: f * dt + size * wiener(f"{stem}{k + 1}")
        for k, (z, f) in enumerate(zip(moved, forces, strict=True))
    }
    error = sp.Symbol(plan.unused("r")) if plan.errors else 0
    observe = (
        {x: x + error * normal(f"{plan.unused('e')}{k + 1}") for k, x in enumerate(positions)}
        if velocities
        else None
    )
    return ParticleSystem(
        sides, cutoff=None if (cutoff := margin or cutoff) is None else r < cutoff, observe=observe
    )


def _reach(data: Trajectories) -> tuple[float, float]:
    """Return the usual distance to the nearest neighbour, and the width of the crowd."""
    nearest, widths = [], []
    for frame in data._rows[:: len(data._rows) // _FRAMES + 1]:
        if len(points := frame[~np.isnan(frame).any(axis=1)]) > 1:
            gaps = np.linalg.norm(points[:: len(points) // 256 + 1, None] - points, axis=2)
            nearest.append(np.partition(gaps, 1, axis=1)[:, 1])
            widths.append(gaps.max())
    if not nearest:
        raise DataError(
            "interactions=True needs frames that hold two particles or more. Check how the data were read."
        )
    return float(np.median(np.concatenate(nearest))), float(max(widths))


def learn_interactions(plan: Plan, data: Any, options: Options, correcting: bool = False) -> Crowd:
    """Return the fit with the cutoff whose kernels predict best. If `correcting`, it allows for any long steps."""
    if not isinstance(data, Trajectories) or not data.particles:
        raise DataError(
            "interactions=True needs particles in memory: (paths, times, particles, dim), or a table read with "
            'particle="id".'
        )
    if plan.hidden != INERTIA:
        plan, reaches, gain = _best_reaches(plan, _some_of(data), data)
        result = fit_quietly(model := _model(plan, reaches, False), data, options)
        if correcting and "coarse" in result.diagnostics.flags:
            with contextlib.suppress(FitError):
                result = fit_quietly(model, data, replace(options, coarse=True))
        return _crowd(plan, result, reaches, gain)
    states = with_velocities(_model(plan, (), True), data)
    plan, reaches, gain = _best_reaches(plan, _some_of(states), data)
    with contextlib.suppress(FitError):
        lean, model = _selected(plan, reaches, _some_of(states), options)
        result = fit_quietly(model, data, replace(options, sparse=False))
        if "memory" not in result.diagnostics.flags:
            return _crowd(lean, result, reaches, gain)
    return _effective(plan._replace(errors=""), reaches, states, data, options)._replace(gain=gain)


def _crowd(plan: Plan, result: Fit, reaches: Reaches, gain: float, *notes: str) -> Crowd:
    text = f"The errors are conditional on the reach, which the data chose. A negative {plan.unused('phi')} repels."
    return Crowd(result._with_notes([*result._notes, *map(Note, (*notes, text))]), reaches, gain)


def _some_of(states: Trajectories) -> Trajectories:
    """Return the beginning of each run, with as many increments as the reaches are compared on."""
    frames = max(_INCREMENTS // (states.particles or 1) // len(states), 8)
    return states._stretches(states._starts, np.minimum(states._ends, states._starts + frames))


def _selected(
    plan: Plan, reaches: Reaches, states: Trajectories, options: Options
) -> tuple[Plan, ParticleSystem]:
    """Return the plan and the model with the kernels' terms that Euler's likelihood keeps.

    The moment conditions are too weak to select by. They would drop the friction that keeps a crowd together.
    """
    if not options.sparse:
        return plan, _model(plan, reaches, False)
    kept = fit_quietly(_model(plan, reaches, True)._latent, states, replace(_QUICK, sparse=True))
    external = any(kept[name](*plan.state) != 0 for name in plan.each("f") if name in kept)
    plan = plan._replace(homogeneous=not external)
    return plan, _model(plan, reaches, False, kept)


def _effective(
    plan: Plan, reaches: Reaches, states: Trajectories, data: Trajectories, options: Options
) -> Crowd:
    """Return the model of a crowd whose accelerations last for several frames, as strides and tail beats do.

    The moment conditions take the noise as white, and then go far wrong. Over steps that outlast an acceleration it
    nearly is, so the velocities are thinned until Euler's residuals no longer follow each other, or until a longer
    step would blur the forces.
    """
    stride = 1
    while np.median(states._lengths) >= 2 * stride * _FEWEST_FRAMES:
        trial = fit_quietly(_model(plan, reaches, True)._latent, _some_of(_thinned(states, stride)), _QUICK)
        if trial.diagnostics.autocorrelation[0] < _WHITE or 2 * trial.diagnostics.step_ratio > GROSS_STEP:
            break
        stride *= 2
    thinned = _thinned(states, stride)
    plan, reaches, gain = _best_reaches(plan, _some_of(thinned), data) if stride > 1 else (plan, reaches, 0.0)
    plan, model = _selected(plan, reaches, _some_of(thinned), options)
    result = fit_quietly(model._latent, thinned, replace(options, sparse=False))
    note = (
        "The accelerations last for several frames, which white noise cannot show. So this is an effective model for "
        f"times from {thinned.dt:.3g} on, fitted to velocities that far apart. Its friction and its noise are rough."
    )
    return _crowd(plan, replace(result, model=model._with(result.model._values)), reaches, gain, note)


def _thinned(states: Trajectories, stride: int) -> Trajectories:
    assert states.dt is not None
    runs = [run[::stride] for run in np.split(states._rows, states._ends[:-1])]
    return Trajectories(runs, dt=states.dt * stride, names=states.names)


def _best_reaches(plan: Plan, states: Trajectories, data: Trajectories) -> tuple[Plan, Reaches, float]:
    """Return the plan and the reaches that predict these states best, and their gain over independent particles."""
    (nearest, width), margin = _reach(data), None
    if view := view_of(states, range(states.dim), range(data.dim)):
        width = margin = max(min(view.longest_reach, _NEIGHBOURS_IN_VIEW * nearest), nearest)

    @functools.cache
    def score(reaches: Reaches, steep: bool) -> float:
        if margin and max(reaches, default=0) > max(margin, float(f"{nearest:.2g}")):
            return -math.inf
        model = _model(plan._replace(steep=steep), reaches, True, margin=margin)._latent
        try:
            # The checks of a whole fit would take four times as long.
            estimate = choose(model, states, _QUICK)[1].estimate(model, states, _QUICK)
        except (SdelangError, np.linalg.LinAlgError):
            if not reaches:
                raise
            return -math.inf
        return estimate.loglik - estimate.degrees_of_freedom * math.log(estimate.problem.increments.count) / 2

    if plan.hidden != INERTIA:
        reaches: Reaches = (_best_reach(lambda reach: score((reach,), False), nearest, width),)
    else:
        aligning = _best_reach(lambda reach: score((nearest, reach), False), nearest, width)
        reaches = _best_reach(lambda reach: score((reach, aligning), False), nearest, width), aligning
    if math.isinf(score(reaches, False)):
        raise FitError(
            "No pair force could be fitted. If two particles are ever in one place, set one to NaN there."
        )
    # An exponential's tail goes beyond where a polynomial ends.
    longer = _best_reach(lambda reach: score((reach, *reaches[1:]), True), reaches[0], width), *reaches[1:]
    # So it is dearer to sum, and trades against the external force. It must win clearly.
    steep = score(longer, True) > score(reaches, False) + price_of_a_term(len(_STEEPNESS))
    reaches = longer if steep else reaches
    return plan._replace(steep=steep), reaches, score(reaches, steep) - score((), False)


def _best_reach(score: Callable[[float], float], nearest: float, width: float) -> float:
    """Return the distance that scores best, on a ladder from the `nearest`, and then near its top."""

    def rounded(length: float) -> float:
        return float(f"{length:.2g}")

    tried = [rounded(nearest)]
    while tried[-1] < width and (len(tried) <= 2 * _PATIENCE or max(tried, key=score) in tried[-_PATIENCE:]):
        tried.append(rounded(tried[-1] * _GROWTH))
    best = max(tried, key=score)
    return max((rounded(best * _GROWTH**k) for k in (0, -0.5, 0.5, -0.25, 0.25)), key=score)
