"""Running a model over the time span of some data, from where its paths start."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.data.times import steps_within
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.language.model import SDE
from sdelang.simulation.simulate import simulate


def replay(
    model: SDE, data: Trajectories, columns: Sequence[int], seed: int, until: float | None = None
) -> np.ndarray:
    """(paths, times, dim) with the states in the order of their columns, at the data's usual step.

    With `until`, only that time is kept. One seed gives the same noise to any model of these columns.
    """
    lengths, order = data._lengths, np.argsort(columns)
    times = data._clock.cycle(lengths)
    step = data.dt or float(np.median(steps_within(times, lengths)))
    start, end = times.min(), times.max() if until is None else until
    complete = np.flatnonzero(~np.isnan(data._rows[:, list(columns)]).any(axis=1))
    paths = np.searchsorted(np.cumsum(lengths), complete, side="right")
    x0 = data._rows[complete[np.unique(paths, return_index=True)[1]]][:, sorted(columns)]
    if not len(x0) or end < start:
        raise DataError(f"The data have no complete point to start from before t = {end:g}.")
    steps = round((end - start) / step)
    if not steps:
        return x0[:, None]
    canonical = _driven_by_covariance(model, order.tolist())
    x0 = x0.clip(*np.array(canonical._template.bounds, dtype=float).T)
    every = 1 if until is None else "last"
    return simulate(
        canonical, x0, start + steps * step, step, len(x0), seed=seed, t_start=start, save_every=every
    ).values


def _driven_by_covariance(model: SDE, order: list[int]) -> SDE:
    """The same process with one noise for each state, whose covariance is Σ itself."""
    equations, covariance = model._template, model._template.covariance
    canonical = copy.copy(model)
    canonical._template = replace(
        equations,
        state=tuple(equations.state[i] for i in order),
        drift=tuple(equations.drift[i] for i in order),
        loading=tuple(tuple(sp.Integer(i == j) for j in order) for i in order),
        noises=sp.symbols(f"dW:{len(order)}"),
        correlation=tuple(tuple(covariance[i][j] for j in order) for i in order),
        bounds=tuple(equations.bounds[i] for i in order),
    )
    return canonical
