"""The innovations of Euler's model: the residuals Δx − f Δt along sampled runs, in units of the noise."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.assignments import Assignments
from sdelang.derive.densities.euler import euler_residual, nuisance_symbols
from sdelang.derive.ldl import precision_of
from sdelang.derive.model.dependence import Roles
from sdelang.derive.model.discontinuities import switches_with_time
from sdelang.estimation.assembly.galerkin import FieldDrift
from sdelang.estimation.diagnostics.remedies import EULER_LIMIT
from sdelang.estimation.increments.fields import FieldIncrements
from sdelang.estimation.increments.paths import Increments, IncrementSource
from sdelang.estimation.increments.subsample import spread_over
from sdelang.estimation.innovations import Innovations, Runs, Series
from sdelang.estimation.likelihoods.euler.pointwise import Pointwise
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.small_arrays import pairs_below
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Shaped

# Enough increments to see a correlation of 0.03, and few enough to cost a fit little.
_SAMPLE, _LONGEST_RUN, _SHORTEST_RUN = 32_768, 256, 24
_MOST_COVARIATES, _MOST_STATES_DIFFERENTIATED = 6, 6
_NUDGE = 1e-3  # in standard errors


def euler_innovations(problem: Problem, theta: np.ndarray) -> Innovations:
    """Return the innovations along runs from all over the data, with what each check needs."""
    model, sample = problem.model, problem.increments.sampled.sample
    states = {} if model._kind == "field" else dict(zip(model._columns, sample.states.T, strict=True))
    increments, frames = sampled_runs(problem)
    runs = runs_at(problem, theta)
    plain = innovations_along(
        runs, problem.increments, model, arguments_of(problem) if problem.unknowns else states
    )
    derivatives = None
    if model._kind != "field" and len(problem.noisy) <= _MOST_STATES_DIFFERENTIATED:
        rows = rows_of(increments, frames)[plain.places]
        derivatives = functools.partial(_derivatives, problem, increments, theta, rows)
    return replace(
        plain,
        checks=plain.checks - {"walls"} if model._template.walls else plain.checks,
        paths=increments.data._path_of(frames) if increments is problem.increments else None,
        derivatives=derivatives,
        noise_free=[k for k in range(len(model.state)) if problem.roles.covariance[k][k] == 0],
    )


def innovations_along(
    runs: Runs, source: IncrementSource, model: Model, arguments: Mapping[str, np.ndarray]
) -> Innovations:
    """Return the residuals of these runs in units of the noise."""
    values, keep = runs.whitened(euler_residual(runs.changes, runs.drift, runs.steps), runs.steps, runs.keep)
    if by_mode := model._kind == "field":
        covariates = {"the mode": np.arange(keep.shape[2]).reshape(1, 1, -1, 1)}
    else:
        covariates = {
            name: runs.states[..., k : k + 1] for k, name in enumerate(model._columns[:_MOST_COVARIATES])
        }
    return Innovations(
        values,
        keep,
        Series(runs.states, runs.changes, runs.times, runs.steps),
        source,
        names=model._state,
        covariates=covariates | {"the time": runs.times},
        arguments=arguments,
        step_limit=EULER_LIMIT,
        runs=runs,
        by_mode=by_mode,
    )


def arguments_of(problem: Problem) -> dict[str, np.ndarray]:
    """Return a sample of each argument of the unknowns, but for a field's coordinates, which it always covers."""
    samples: dict[str, np.ndarray] = {}
    for arguments, unknown in {problem.arguments(u): u for u in problem.unknowns}.items():
        taken = problem.argument_values(unknown)
        rows = itertools.zip_longest(arguments, taken.sample.T, taken.lengths)
        samples |= {str(argument): values for argument, values, length in rows if length is None}
    return samples


def sampled_runs(problem: Problem) -> tuple[Increments, np.ndarray]:
    """Return the increments that hold the runs to check, and the (runs, steps) of their frames."""
    return problem.increments.runs(sampled_frames(problem.increments, len(problem.model._state)))


@np.errstate(all="ignore")
def runs_at(problem: Problem, theta: np.ndarray) -> Runs:
    along: Callable[..., Runs] = _of_field if problem.model._kind == "field" else _of_points
    return along(problem, *sampled_runs(problem), theta)


def rows_of(increments: Increments, frames: np.ndarray) -> np.ndarray:
    members = increments.members
    chosen = np.linspace(0, members - 1, min(members, _SAMPLE // frames.shape[1] + 1)).astype(int)
    return frames[..., None] * members + chosen


@np.errstate(all="ignore")
def _derivatives(
    problem: Problem,
    increments: Increments,
    theta: np.ndarray,
    rows: np.ndarray,
    changes: np.ndarray,
    some: np.ndarray,
) -> np.ndarray:
    """Return (changes, residuals, points), by differences. With z = W r, a change δW moves z by δW W⁻¹ z."""
    batch, dim, noisy = increments.batch(rows[some]), len(problem.model._state), problem.noisy
    coefficients = _drift_and_whitening(problem.roles, problem.noiseless, problem.shapes)

    def local(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = coefficients(problem, theta, batch, increments)
        return table[:dim], table[dim:].reshape(len(noisy), dim, -1)

    drift, whitening = local(theta)
    square = whitening[:, noisy]
    inverse = 1 / square if len(noisy) == 1 else np.linalg.inv(square.transpose(2, 0, 1)).transpose(1, 2, 0)
    count, below = len(noisy), pairs_below(len(noisy))
    slopes = np.empty((len(changes), 2 * count + len(below[0]), len(batch.rows)))
    scaled, inverse = whitening * (np.sqrt(batch.steps) / _NUDGE), np.ascontiguousarray(inverse) / _NUDGE
    for change, own in zip(changes, slopes, strict=True):
        moved_drift, moved = local(theta + _NUDGE * change)
        relative = np.einsum("ijn,jkn->ikn", square - moved[:, noisy], inverse)
        own[:count] = np.einsum("ijn,jn->in", scaled, moved_drift - drift)
        own[count : 2 * count], own[2 * count :] = math.sqrt(2) * relative.diagonal().T, relative[below]
    slopes[~np.isfinite(slopes)] = 0
    return slopes


def _of_points(problem: Problem, increments: Increments, frames: np.ndarray, theta: np.ndarray) -> Runs:
    dim, rows = len(problem.model._state), rows_of(increments, frames)
    batch = increments.batch(rows.ravel())
    coefficients = _drift_and_whitening(problem.roles, problem.noiseless, problem.shapes)

    def along(table: np.ndarray, *shape: int) -> np.ndarray:
        # With the short axes first in memory, sums over them are quick.
        return table.reshape(*shape, *rows.shape).transpose(*range(-rows.ndim, 0), *range(len(shape)))

    table = coefficients(problem, theta, batch, increments)
    drift = later = along(table[:dim], dim)
    if switches_with_time(problem.model._template):
        before_switch = batch._replace(times=np.roll(batch.times.reshape(rows.shape), 1, axis=1).ravel())
        later = along(coefficients(problem, theta, before_switch, increments)[:dim], dim)
    return Runs(
        batch.states.reshape(*rows.shape, dim),
        batch.changes.reshape(*rows.shape, dim),
        drift,
        later[:, 1:] - drift[:, :-1],
        _times(increments, frames),
        batch.steps.reshape(rows.shape)[..., :1, None],
        increments.keep[rows][..., None],
        along(table[dim:], len(problem.noisy), dim),
    )


def _times(increments: Increments, frames: np.ndarray) -> np.ndarray:
    return increments.data._clock.at(frames, increments.data._lengths)[..., None, None]


def sampled_frames(increments: IncrementSource, dim: int) -> np.ndarray:
    """Return (runs, steps) of successive frames, which may cross gaps and the ends of paths."""
    members = increments.sampled.members
    available = increments.length - 1
    usable = increments.count / (available * members)
    # A large fit takes only hundredths of a second, and the checks must stay a small part of that.
    size = _SAMPLE // 2 if increments.count > 64 * _SAMPLE else _SAMPLE
    wanted = math.ceil(size / math.sqrt(dim) / members / max(usable, 0.05))
    length = min(max(wanted // 16, _SHORTEST_RUN), _LONGEST_RUN)
    if available < wanted + length:
        return np.arange(available)[None]
    places = np.unique(spread_over(available // length, -(-wanted // length)))
    # One run is sure to hold an increment that counts.
    sure = min(increments.first // length * length, available - length)
    return np.union1d(places * length, [sure])[:, None] + np.arange(length)


def _of_field(problem: Problem, increments: FieldIncrements, frames: np.ndarray, theta: np.ndarray) -> Runs:
    drift = FieldDrift(problem, ())
    batch = increments.batch(frames.ravel())
    noisy = increments.weights > 0
    variance = numpy_function(drift.equation.kernel(problem.roles.covariance[0]))(
        [], *problem.numbers(theta)
    )[0]
    jacobian = drift.jacobian(theta)
    pieces = (slice(k, k + jacobian.rows_at_once) for k in range(0, len(batch.rows), jacobian.rows_at_once))
    drifts = (
        np.vstack([jacobian.drift(np.nan_to_num(batch.states[at]), batch.times[at]) for at in pieces])
        + 0 * batch.states
    )
    states, changes, drifts = (
        part[:, noisy].reshape(*frames.shape, -1, 1) for part in (batch.states, batch.changes, drifts)
    )
    scales = np.sqrt(increments.weights[noisy] / variance)[:, None, None][:, : 1 - len(problem.noiseless)]
    keep = np.broadcast_to(increments.keep[frames][..., None, None], states.shape)
    whitening = np.broadcast_to(scales, (*frames.shape, *scales.shape))
    return Runs(
        states,
        changes,
        drifts,
        np.diff(drifts, axis=1),
        _times(increments, frames),
        batch.steps.reshape(*frames.shape, 1, 1),
        keep,
        whitening,
    )


@functools.lru_cache(maxsize=128)
def _drift_and_whitening(roles: Roles, noiseless: tuple[int, ...], shapes: tuple[Shaped, ...]) -> Pointwise:
    """Return f, and then the rows of Σ's inverse root."""
    derived, nuisance = Assignments(), nuisance_symbols(noiseless)
    # A state without noise is correlated with none, so any variance will do for it.
    stand_ins = dict.fromkeys(nuisance, sp.S.One)
    precision = precision_of(
        tuple(tuple(map(derived.let, row)) for row in roles.covariance), derived, stand_ins
    )
    rows = [
        [entry * sp.sqrt(precision.reciprocals[i]) for entry in row]
        for i, row in enumerate(precision.whitening)
        if i not in nuisance
    ]
    return Pointwise(roles, shapes, (*roles.drift, *itertools.chain(*rows)), derived)
