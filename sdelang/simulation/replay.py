"""Running a model over the time span of some data, from where its paths start."""

from collections.abc import Sequence

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.times import steps_within
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.language.inputs import resampled
from sdelang.language.model import Model
from sdelang.simulation.simulate import simulate

_SUBSTEPS = 20


def replay(
    model: Model,
    data: Trajectories,
    columns: Sequence[int],
    seed: int,
    until: float | None = None,
    substeps: int = 1,
    starts: Trajectories | None = None,
) -> np.ndarray:
    """(paths, times, …, dim) with the states in the order of their columns, at the data's usual step.

    With `until`, only that time is kept. One seed gives the same noise to any model of these columns.
    A model with hidden states begins at the first points of `starts`, which hold them all.
    """
    data = data if model._template.neighbourhood else data._particles_as_paths()
    times, step, order = data._clock.cycle(data._lengths), usual_step(data), np.argsort(columns)
    start, end = times.min(), times.max() if until is None else until
    if model._template.observed or model._template.inputs:
        return _as_measured(model, data, columns, seed, until, substeps, starts)
    x0 = _first_states(data, sorted(columns))
    if not len(x0) or end < start:
        raise DataError(f"The data have no complete point to start from before t = {end:g}.")
    steps = round((end - start) / step)
    if not steps:
        return x0[:, None]
    canonical = model if model._template.modes else _driven_by_covariance(model, order.tolist())
    x0 = x0.clip(*canonical._template.limits.T)
    every = substeps if until is None else "last"
    return simulate(
        canonical,
        x0,
        start + steps * step,
        step / substeps,
        len(x0),
        seed=seed,
        t_start=start,
        save_every=every,
    ).values


def _as_measured(
    model: Model,
    data: Trajectories,
    columns: Sequence[int],
    seed: int,
    until: float | None,
    substeps: int,
    starts: Trajectories | None,
) -> np.ndarray:
    """The observed columns, under the data's own inputs."""
    times, step, moved = data._row_times(), usual_step(data), len(model.state)
    steps, substeps = (
        max(round(((times.max() if until is None else until) - times.min()) / step), 1),
        max(substeps, _SUBSTEPS if model._template.observed else 1),
    )
    kinds = model._template.between_samples
    driving = list(zip(kinds, columns[len(columns) - len(kinds) :], strict=True))
    live = [
        rows[~np.isnan(data._rows[rows][..., list(columns)]).all(axis=-1).reshape(len(rows), -1).all(axis=1)]
        for rows in np.split(np.arange(len(times)), data._ends[:-1])
    ]
    inputs = {
        u: [
            resampled(
                kinds[u], times[rows[0]] + step * np.arange(steps + 1), times[rows], data._rows[rows, column]
            )
            for rows in live
            if len(rows)
        ]
        for u, column in driving
    }
    states = data if starts is None else starts
    x0 = _first_states(states, list(match_columns(model._names, states)))[..., :moved]
    x0, start = x0.clip(*model._template.limits[:moved].T), times.min()
    found = simulate(
        model,
        x0,
        start + steps * step,
        step / substeps,
        seed=seed,
        t_start=start,
        save_every=substeps,
        inputs=inputs,
    )
    return found.values[:, slice(None) if until is None else slice(-1, None)][..., np.argsort(columns)]


def usual_step(data: Trajectories) -> float:
    steps = np.empty(0) if data.dt else steps_within(data._clock.cycle(data._lengths), data._lengths)
    return data.dt or float(np.median(steps[steps > 0]))


def _first_states(data: Trajectories, columns: list[int]) -> np.ndarray:
    """Return each path's first complete point, or its first frame with any particle."""
    states = data._rows[..., columns]
    firsts = states[data._first_known(states)]
    return np.where(np.isnan(firsts).any(axis=-1, keepdims=True), np.nan, firsts)


def _driven_by_covariance(model: Model, order: list[int]) -> Model:
    """Return the same process with its states in this order, and one noise for each, whose covariance is Σ."""
    equations = model._template.of_states(order)
    unit = tuple(tuple(sp.Integer(i == j) for j in order) for i in order)
    return model._with_equations(equations.with_noises(unit, equations.covariance))
