"""Running a fitted model again, in the place of its data."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdelang.codegen.loops.recurrence import surviving
from sdelang.data.columns import match_columns
from sdelang.data.frames import Frames
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, ModelError, SdelangWarning, SimulationError
from sdelang.estimation.context import aligned, in_context, without_pauses
from sdelang.estimation.estimators.differences.estimator import velocities_of
from sdelang.estimation.local.rerun import rerun
from sdelang.estimation.replicas import replicas
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import in_data_units, on_its_scale
from sdelang.language.model import Model
from sdelang.memory import shortfall
from sdelang.simulation.arguments import count_of
from sdelang.simulation.replay import replay, usual_step
from sdelang.simulation.simulate import simulate

# A path has blown up once it is so many of the data's ranges away from them.
_FAR = 1e3
# Sums over pairs are dear, so particles take the finer substeps only once the coarser have blown up.
_SUBSTEPS = (4, 16)


def resimulate(
    result: Fit, data: Trajectories | Frames, repeats: int = 20, seed: int | None = 0
) -> list[Any]:
    """Simulate a fitted model in the place of its data, to see whether it behaves like them.

    Parameters
    ----------
    result : Fit
        It takes the steps that it was fitted with, and adds any errors of measurement and stray points.
        A path draws any effects from what its own data say of them.
    data : Trajectories or Frames
        They give the starts, the times, the gaps and any inputs. Frames also give the field along open edges.
    repeats : int
        How many data sets.
    seed : int or None
        For their noise.

    Returns
    -------
    list of Trajectories, or of Frames
        Each has the columns and the shape of the data. A path that blows up is NaN from then on.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = sl.simulate(sl.SDE({x: -x * sl.dt + sl.wiener("W")}), 0, t_end=100, dt=0.01, paths=10, seed=0)
    >>> again = sl.resimulate(sl.learn(data), data, repeats=5)
    >>> len(again), round(float(again[0].values.std() / data.values.std()))
    (5, 1)
    """
    if not isinstance(result, Fit):
        raise ModelError(f"resimulate takes the result of sl.fit or sl.learn, not {type(result).__name__}.")
    count = count_of(repeats, "repeats")
    if isinstance(data, Frames):
        if result.model._kind != "field":
            raise ModelError(
                "Frames go with the fit of an sl.SPDE, and this fit is of another kind of model."
            )
        if too_large := shortfall(8.0 * count * sum(own.size for own in data.values.values())):
            raise DataError(f"{count:,} resimulations take {too_large}. Ask for fewer.")
        return list(rerun(result, data, count, np.random.default_rng(seed)))
    inner, scaled = on_its_scale(result, without_pauses(result, aligned(result, data, "resimulate")))
    if too_large := shortfall(8.0 * count * data._rows.size):
        raise DataError(f"{count:,} resimulations take {too_large}. Ask for fewer, or pass data[:n].")
    model, kinds = inner.model, {"sde": _of_paths, "particles": _of_particles, "field": _of_a_field}
    seen = len(model._columns) - model._template.inputs
    columns = (
        list(match_columns(model._columns, scaled))[:seen]
        if model._kind != "field"
        else list(range(data.dim))
    )
    # The columns of errors and doses follow those of the states.
    shown = columns if scaled.dim == data.dim else list(match_columns(result.model._columns[:seen], data))
    again, measured = [], scaled._rows[..., columns]
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=SdelangWarning),
        surviving(),
    ):
        low, high = (end(measured.reshape(-1, len(columns)), axis=0) for end in (np.nanmin, np.nanmax))
        for values in kinds[model._kind](inner, scaled, count, np.random.default_rng(seed)):
            rows = data._rows.copy()
            kept = np.where(np.isnan(measured), np.nan, _until_lost(values, low, high, scaled))
            rows[..., shown] = np.where(np.isfinite(kept := in_data_units(result, kept)), kept, np.nan)
            again.append(
                Trajectories._unchecked(
                    rows, data._lengths, data._clock, data.names, bool(np.isnan(rows).any())
                )
            )
    return again


def _until_lost(values: np.ndarray, low: np.ndarray, high: np.ndarray, data: Trajectories) -> np.ndarray:
    """Return the values with NaN from where a path has blown up, far beyond the data's range."""
    far = (abs(values - (low + high) / 2) > _FAR * np.where(high > low, high - low, np.inf)) | np.isinf(
        values
    )
    if not far.any():
        return values
    counts = (far := far.any(axis=-1)).cumsum(axis=0)
    lost = counts > (counts - far)[data._starts].repeat(data._lengths, axis=0)
    return np.where(lost[..., None], np.nan, values)


def _of_paths(
    result: Fit, data: Trajectories, count: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    paths, seen = data._particles_as_paths(), len(result.model._columns) - result.model._template.inputs
    whole = paths._rows[:, list(match_columns(result.model._columns, paths))[:seen]]
    # A path with no whole point has no start, and stays as it is.
    live = np.unique(paths._path_of(np.flatnonzero(~np.isnan(whole).any(axis=1))))
    used = in_context(result, paths, "resimulate").data
    kept = used._rows[:, list(match_columns(result.model._columns, used))[:seen]]
    aside = np.isnan(kept) & ~np.isnan(whole)
    offsets = (whole - _bridged(kept, aside, whole))[aside]
    for replica in replicas(
        result, paths if len(live) == len(paths) else paths[live], count, random, as_fitted=True
    ):
        # A replica ends where its path does, but may begin earlier or later.
        values, lengths = whole.copy(), np.minimum(replica._lengths, paths._lengths[live])
        back = np.arange(lengths.sum()) - lengths.cumsum().repeat(lengths)
        values[paths._ends[live].repeat(lengths) + back] = replica._rows[
            replica._ends.repeat(lengths) + back, :seen
        ]
        # The points that the fit set aside are faults of the instrument, and they recur as they were.
        values[aside] = _bridged(values, aside, whole)[aside] + offsets
        if data.particles:
            runs = np.split(values, data._ends[:-1] * data.particles)
            values = np.concatenate([run.reshape(data.particles, -1, seen).swapaxes(0, 1) for run in runs])
        yield values


def _bridged(values: np.ndarray, aside: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the values with straight lines through the points that were set aside."""
    values = values.copy()
    for k in np.flatnonzero(aside.any(axis=0)):
        known = np.flatnonzero(~aside[:, k] & ~np.isnan(measured[:, k]))
        values[aside[:, k], k] = np.interp(np.flatnonzero(aside[:, k]), known, values[known, k])
    return values


def _of_a_field(
    result: Fit, data: Trajectories, count: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    columns, times = match_columns(result.model._columns, data), data._row_times()
    steps = np.rint((times - times[data._starts].repeat(data._lengths)) / usual_step(data)).astype(int)
    for _ in range(count):
        values = np.full(data._rows.shape, np.nan)
        with contextlib.suppress(SimulationError):
            run = replay(result.model, data, columns, int(random.integers(2**63)))
            values = run[np.arange(len(data)).repeat(data._lengths), steps.clip(max=run.shape[1] - 1)]
        yield values


def _of_particles(
    result: Fit, data: Trajectories, count: int, random: np.random.Generator
) -> Iterator[np.ndarray]:
    model = result.model
    columns, substeps = (
        list(match_columns(model._columns, data)),
        _SUBSTEPS if result._method.is_continuous else (1,),
    )
    runs = zip(
        np.split(data._rows[..., columns], data._ends[:-1]),
        np.split(data._row_times(), data._ends[:-1]),
        strict=True,
    )
    crowds = []
    for frames, times in runs:
        for each in substeps:
            crowd = _crowd(model, frames, times, count, each, random)
            if np.isfinite(crowd[:, np.isfinite(frames).all(axis=2)]).all():
                break
        crowds.append(crowd)
    yield from np.concatenate(crowds, axis=1)


def _crowd(
    model: Model,
    frames: np.ndarray,
    times: np.ndarray,
    count: int,
    substeps: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Return (count, times, particles, columns). Each particle enters and leaves when it did in the data."""
    states, shown = np.zeros((*frames.shape[:2], len(model.state))), list(range(frames.shape[2]))
    if model._template.observed:
        shown = [model.state.index(mean) for mean in model._template.observation_means]
        states[:-1, :, list(velocities_of(model).values())] = np.nan_to_num(
            np.diff(frames, axis=0) / np.diff(times)[:, None, None]
        )
    states[..., shown] = frames
    present = ~np.isnan(frames).any(axis=2)
    firsts, lasts = present.argmax(axis=0), len(frames) - 1 - present[::-1].argmax(axis=0)
    firsts[~present.any(axis=0)] = len(frames)
    uneven = np.flatnonzero(~np.isclose(np.diff(times)[1:], np.diff(times)[:-1], rtol=1e-3)) + 1
    events = np.unique([0, *firsts, *lasts, *uneven, len(frames) - 1]).clip(max=len(frames) - 1)
    values, now = np.full((count, *frames.shape), np.nan), np.full((count, *states.shape[1:]), np.nan)
    for start, stop in itertools.pairwise([*dict.fromkeys(events.tolist()), len(frames) - 1]):
        now[:, firsts == start] = states[start, firsts == start]
        values[:, start] = now[..., shown]
        now[:, lasts == start] = np.nan
        if stop == start or np.isnan(now).all():
            continue
        step = (times[stop] - times[start]) / (stop - start) / substeps
        try:
            run = simulate(
                model._latent, now, times[stop], step, seed=random, save_every=substeps, t_start=times[start]
            ).values
        except SimulationError:
            break
        values[:, start + 1 : stop + 1], now = run[:, 1:][..., shown], run[:, -1].copy()
    variances = [float(row[k]) for k, row in enumerate(model._written.observation_covariance)] or 0.0
    return values + np.sqrt(variances) * random.normal(size=values.shape)
