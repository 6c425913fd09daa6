"""Forecasts from the end of the data, by simulation."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sdelang.analysis.measured import as_measured, own_values, scattered, states_at_an_end
from sdelang.analysis.rates import fastest_rate
from sdelang.analysis.runaways import can_be_fenced, fenced, without_runaways
from sdelang.analysis.uncertainty import complete, drawn
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.durations import in_seconds
from sdelang.errors import DataError, SdelangWarning, SimulationError, warn
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.simulation.evaluate import depends_on_time
from sdelang.simulation.replay import usual_step
from sdelang.simulation.simulate import simulate
from sdelang.terminal import for_printing

if TYPE_CHECKING:
    import pandas as pd

_MODELS, _MOST_TIMES, _MOST_VALUES = 100, 1000, 3e7
_SAMPLES, _FEWEST_SAMPLES = 4000, 200
_SUBSTEPS, _MOST_SUBSTEPS, _RATIO = 20, 2000, 0.02
_TOLERATED = 0.02  # of the futures, that blow up without a warning


@dataclass(frozen=True, eq=False)
class Forecast:
    """The law of what comes after the data. Made by `forecast`.

    Attributes
    ----------
    times : ndarray
        From one step after the data to the horizon: (times,), or (paths, times) if the paths end at different times.
    mean : ndarray
        (paths, times, dim).
    samples : ndarray
        (paths, samples, times, dim): the simulated futures. One is NaN once it is absorbed or blows up.
    names : tuple of str
        Of the columns.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> ahead = sl.forecast(model, sl.Trajectories([0.5, 2.0], dt=0.5), horizon=1)
    >>> ahead.times, ahead.mean.round(1).ravel()
    (array([1. , 1.5]), array([1.2, 0.7]))
    """

    times: np.ndarray
    samples: np.ndarray
    names: tuple[str, ...]

    @property
    def mean(self) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.asarray(np.nanmean(self.samples, axis=1))

    def quantile(self, q: Any) -> np.ndarray:
        """The value below which a share of the futures lie.

        Parameters
        ----------
        q : float or array
            From 0 to 1. An array adds a first axis.

        Returns
        -------
        ndarray
            (paths, times, dim).

        Examples
        --------
        >>> walk = sl.SDE({sp.Symbol("x"): sl.wiener("W")})
        >>> sl.forecast(walk, sl.Trajectories([0.5, 0.0], dt=1), horizon=1).quantile(0.84).round(1)
        array([[[1.]]])
        """
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise DataError(f"quantile takes a share from 0 to 1, such as 0.95; got {q!r}.")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.asarray(
                (np.nanquantile if np.isnan(self.samples).any() else np.quantile)(self.samples, q, axis=1)
            )

    def _table(self, level: float) -> "pd.DataFrame":
        values = np.stack([self.mean, *self.quantile([(1 - level) / 2, (1 + level) / 2])], axis=-1)
        names = [f"{name}{suffix}" for name in self.names for suffix in ("", "_low", "_high")]
        values, times = values.reshape(*values.shape[:-2], -1), np.broadcast_to(self.times, values.shape[:2])
        return Trajectories(values, times=list(times), names=names).to_frame()

    @for_printing
    def __repr__(self) -> str:
        paths, samples, count = self.samples.shape[:3]
        table = self._table(0.9).to_string(index=False, max_rows=8, max_cols=12, float_format="{:.5g}".format)
        title = (
            f"Forecast of {paths:,} path(s) at {count:,} times, from {samples:,} futures each, with 90% bands"
        )
        return f"{title}\n{table}"


def forecast(
    result: Model | Fit,
    data: Trajectories,
    horizon: float,
    *,
    seed: int | None = 0,
    inputs: Mapping[Any, Any] | None = None,
    hidden: bool = False,
) -> Forecast:
    """Predict what will be measured after the end of each path.

    The bands hold the noise, any errors of measurement, and the doubt about hidden states and estimates.

    Parameters
    ----------
    result : Fit or Model
        With no unknowns left.
    data : Trajectories
        They need not be those of the fit.
    horizon : float
        How far ahead, in the data's unit of time.
    seed : int or None
        For the simulation.
    inputs : dict, optional
        The future of each input: a number, an expression in `t`, or an array from the end of the data to the horizon.
    hidden : bool
        Predict the states, and not what is observed.

    Returns
    -------
    Forecast
        With `times`, `mean` and `quantile(q)`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = sl.simulate(sl.SDE({x: -x * sl.dt + sl.wiener("W")}), 0, t_end=500, dt=0.01, seed=0)
    >>> sl.forecast(sl.learn(data), data, horizon=2.0).quantile(0.95).shape
    (1, 200, 1)
    """
    model, random = as_measured(complete(result, "forecast"), result), np.random.default_rng(seed)
    require_trajectories(data, "forecast")
    data, horizon = data if model._kind == "particles" else data._particles_as_paths(), in_seconds(horizon)
    if not (isinstance(horizon, int | float | np.number) and 0 < horizon < math.inf):
        raise DataError(f"horizon must be a positive number, the time to look ahead; got {horizon!r}.")
    usual = usual_step(data) if data.dt or data._lengths.max() > 1 else horizon / 100
    ends, states, roots = states_at_an_end(model, data, True, "forecast")
    count, own = min(max(round(horizon / usual), 1), _MOST_TIMES), own_values(result, len(data))
    substeps = _substeps(result, model, states, horizon / count, usual)
    samples = int(np.clip(_MOST_VALUES / count / states.size, _FEWEST_SAMPLES, _SAMPLES))
    timed = depends_on_time(model) or inputs is not None
    groups = [np.flatnonzero(ends == end) for end in np.unique(ends)] if timed else [np.arange(len(data))]
    groups = [np.array([k]) for k in range(len(data))] if own else groups

    def futures(model: Model, each: int) -> np.ndarray:
        found = []
        for paths in groups:
            values = {key: own[key.name][paths[0]] for key in model._values if key.name in own}
            starts, start = (
                scattered(model, states[paths], None if roots is None else roots[paths], each, random),
                ends[paths[0]] * timed,
            )
            run = simulate(
                as_measured(model._with(values), result), starts, start + horizon, horizon / count / substeps,
                seed=random, save_every=substeps, t_start=start, inputs=inputs, hidden=hidden,
            )  # fmt: skip
            kept = run.values[:, 1:, ..., : run.dim - model._template.inputs]
            found.append(kept.reshape(len(paths), each, *kept.shape[1:]))
        return np.concatenate(found)[np.argsort(np.concatenate(groups))]

    models = list(drawn(result, _MODELS, random))
    found = _of_all(futures, model, models, samples // len(models), states)
    times = ends[:, None] + horizon * np.arange(1, count + 1) / count
    names = model._names if hidden else model._columns
    return Forecast(
        times if np.ptp(ends) else times[0],
        found,
        names[: len(names) - model._template.inputs],
    )


def _of_all(
    futures: Callable[[Model, int], np.ndarray],
    best: Model,
    models: list[Model],
    each: int,
    states: np.ndarray,
) -> np.ndarray:
    """So many futures under each plausible model, but for those that blow up."""
    # The best model speaks for all, so that its warnings come once.
    with contextlib.suppress(SimulationError):
        futures(best, 1)
    found, fences, failure = [], False, SimulationError()
    with warnings.catch_warnings(action="ignore", category=SdelangWarning):
        for model in models:
            for fence in (False, True)[: 1 + can_be_fenced(model)]:
                try:
                    found.append(futures(fenced(model, states) if fence else model, each))
                except SimulationError as error:
                    failure = failure if fence else error
                else:
                    fences |= fence
                    break
    if not found:
        raise failure
    samples, lost = np.concatenate(found, axis=1), 1 - len(found) / len(models)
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


def _substeps(given: Model | Fit, model: Model, states: np.ndarray, step: float, usual: float) -> int:
    """A plain fit describes Euler's steps of the data's own length, so those predict best."""
    if isinstance(given, Fit) and not (
        given._method.is_continuous or model._template.observed or model._kind == "field"
    ):
        return max(round(step / usual), 1)
    plain = model._kind == "sde" and not model._template.inputs
    rate = fastest_rate(model._latent, states) if plain else 0.0
    return int(np.clip(max(rate * step / _RATIO, _SUBSTEPS * step / usual), _SUBSTEPS, _MOST_SUBSTEPS))
