"""Simulating many futures from the ends of some paths, under many plausible models."""

import contextlib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.analysis.ends import Ends
from sdelang.analysis.rates import fastest_rate
from sdelang.analysis.runaways import can_be_fenced, fenced, without_runaways
from sdelang.analysis.uncertainty import complete, drawn
from sdelang.derive.model.forcing import forcing_of, substeps_to_see
from sdelang.errors import DataError, SdelangWarning, SimulationError, warn
from sdelang.estimation.measured import as_measured, scattered
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.language.observations import Exposure
from sdelang.memory import shortfall
from sdelang.simulation.evaluate import depends_on_time
from sdelang.simulation.individuals import with_constant_states
from sdelang.simulation.simulate import simulate

_MODELS, _MOST_TIMES, _MOST_VALUES, _MOST_STEPS = 100, 1000, 3e7, 3e11
_SAMPLES, _FEWEST_SAMPLES = 4000, 200
_SUBSTEPS, _MOST_SUBSTEPS, _RATIO = 20, 2000, 0.02
_TOLERATED = 0.02  # of the futures, that blow up without a warning
_COPIES = 3  # of the samples, that their mean and quantiles need


def futures(
    given: Model | Fit,
    ends: Ends,
    horizon: float,
    inputs: Mapping[Any, Any] | None,
    hidden: bool,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times ahead, and the futures at them as (paths, samples, times, dim)."""
    best, usual, states = (
        as_measured(complete(given, "forecast", drawn=True)._individual, given),
        ends.step or horizon / 100,
        ends.states,
    )
    count = min(max(round(horizon / usual), 1), _MOST_TIMES)
    substeps = _substeps(given, best, ends, horizon / count, horizon)
    samples = int(np.clip(_MOST_VALUES / count / states.size, _FEWEST_SAMPLES, _SAMPLES))
    _require_room(len(states), count, samples * states.size * count, substeps)
    timed, step = depends_on_time(best) or inputs is not None, horizon / count / substeps
    keys = np.column_stack([ends.times * timed, ends.lags])
    groups = [np.flatnonzero((keys == key).all(axis=1) & ~ends.absorbed) for key in np.unique(keys, axis=0)]
    constants = [key for key in best._values if key.name in ends.by_path]
    width = len(best._names if hidden else best._columns) - best._template.inputs

    def run(model: Model, each: int) -> np.ndarray:
        model = _exposed_for(as_measured(model, given), usual * count / horizon)
        values = np.full((len(states), each, count, *states.shape[1:-1], width), np.nan)
        for paths in filter(len, groups):
            starts = scattered(
                model, states[paths], None if ends.roots is None else ends.roots[paths], each, random
            )
            if constants:
                starts = np.column_stack(
                    [starts, *(ends.by_path[p.name][paths].repeat(each) for p in constants)]
                )
            driven, (start, lag), alive = with_constant_states(model, constants), keys[paths[0]], slice(None)
            if ends.doubts is not None:
                starts = scattered(driven, starts, ends.doubts[paths].repeat(each, axis=0), 1, random)
            if ends.regimes is not None:
                limits = ends.regimes[paths].repeat(each, axis=0).cumsum(axis=1)[:, :-1]
                starts = np.column_stack([starts, np.sum(random.random((len(starts), 1)) > limits, axis=1)])
                driven = with_constant_states(driven, driven._template.drawn)
            if lag:
                starts = _caught_up(
                    driven, starts, ends.inputs[paths].repeat(each, axis=0), start, lag, step, random
                )
                alive = ~np.isnan(starts).all(axis=tuple(range(1, starts.ndim)))
            simulated = simulate(
                driven, starts[alive], start + horizon, step,
                seed=random, save_every=substeps, t_start=start, inputs=inputs, hidden=hidden,
            )  # fmt: skip
            places = (paths[:, None] * each + np.arange(each)).ravel()[alive]
            values.reshape(-1, *values.shape[2:])[places] = simulated.values[:, 1:, ..., :width]
        return values

    models = [_of_known_paths(model, best) for model in drawn(given, _MODELS, random)]
    return horizon * np.arange(1, count + 1) / count, _of_all(
        run, best, models, samples // len(models), states
    )


def _of_known_paths(model: Model, best: Model) -> Model:
    """Return a plausible model, but with the best laws of its effects, since a path's deviations refer to those."""
    laws = sp.Tuple(*model._template.effects).free_symbols
    return model._individual._with({key: value for key, value in best._values.items() if key in laws})


def _require_room(paths: int, times: int, values: int, substeps: int) -> None:
    asked = f"A forecast of {paths:,} path(s) at {times:,} times"
    if too_large := shortfall(8.0 * _COPIES * values):
        raise DataError(
            f"{asked} takes {too_large}. Forecast fewer paths at once, as with data[:100], or less far."
        )
    if values * substeps > _MOST_STEPS:
        raise DataError(
            f"{asked} takes {values * substeps:.1g} steps, since the horizon is so many of the data's own. Use a "
            "shorter one. For the law after a long time, use sl.stationary."
        )


def _exposed_for(model: Model, ratio: float) -> Model:
    """Return the model whose exposures last as long as in the data, whose step is `ratio` times the forecast's."""
    equations = model._template
    if abs(ratio - 1) < 1e-6 or not any(y.has(Exposure) for y in equations.observations):
        return model

    def rescaled(value: sp.Expr, share: sp.Expr) -> sp.Expr:
        steps = float(share) * ratio
        return Exposure(value, sp.Float(steps) if steps < 1 else sp.Integer(round(steps)))

    observations = tuple(y.replace(Exposure, rescaled) for y in equations.observations)
    return model._with_equations(replace(equations, observations=observations))


def _caught_up(
    model: Model,
    states: np.ndarray,
    inputs: np.ndarray,
    end: float,
    lag: float,
    step: float,
    random: np.random.Generator,
) -> np.ndarray:
    """Return states that were known `lag` before the end, moved on to it under the last inputs."""
    steps, names = max(round(lag / step), 1), model._names[len(model._names) - model._template.inputs :]
    held = {name: inputs[:, [k]].repeat(steps + 1, axis=1) for k, name in enumerate(names)}
    moved = simulate(
        model._latent,
        states,
        end,
        lag / steps,
        seed=random,
        save_every="last",
        t_start=end - lag,
        inputs=held or None,
    )
    return moved.values[:, -1, ..., : states.shape[-1]]


def _of_all(
    run: Callable[[Model, int], np.ndarray], best: Model, models: list[Model], each: int, states: np.ndarray
) -> np.ndarray:
    """Return so many futures under each plausible model, but for those that blow up."""
    # The best model speaks for all, so that its warnings come once.
    with contextlib.suppress(SimulationError):
        run(best, 1)
    batches, fences, failure = [], False, SimulationError()
    with warnings.catch_warnings(action="ignore", category=SdelangWarning):
        for model in models:
            for fence in (False, True)[: 1 + can_be_fenced(model)]:
                try:
                    batches.append(run(fenced(model, states) if fence else model, each))
                except SimulationError as error:
                    failure = failure if fence else error
                else:
                    fences |= fence
                    break
    if not batches:
        raise failure
    samples, lost = np.concatenate(batches, axis=1), 1 - len(batches) / len(models)
    if fences:
        samples = without_runaways(samples)
        lost += (1 - lost) * np.isnan(samples[:, :, -1]).mean()
    if lost > 0.5 and fences:
        raise failure
    if lost > _TOLERATED:
        warn(
            f"{lost:.0%} of the futures blow up, since the formula has no restoring force far from the data. They are "
            "left out, so the bands are too narrow. Use a shorter horizon, or a drift that pulls inwards."
        )
    return samples


def _substeps(given: Model | Fit, model: Model, ends: Ends, step: float, horizon: float) -> int:
    """Return how many make a step. A plain fit describes Euler's steps of the data's length, which predict best."""
    usual, start = ends.step or horizon / 100, ends.times.min()
    if isinstance(given, Fit) and not (
        given._method.is_continuous or model._template.observed or model._kind == "field"
    ):
        return max(round(step / usual), 1)
    plain = model._kind == "sde" and not model._template.inputs
    chain = model._template.chain
    models = [model.subs({chain.symbol: k}) for k in range(len(chain.rates))] if chain else [model]
    rate = max(fastest_rate(own._latent, ends.states) for own in models) if plain else 0.0
    pulses = substeps_to_see(forcing_of(model), start, start + horizon, step)
    return int(
        np.clip(max(rate * step / _RATIO, _SUBSTEPS * max(step / usual, pulses)), _SUBSTEPS, _MOST_SUBSTEPS)
    )
