"""Forecasts from the end of the data, by simulation."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sdelang.analysis.ends import Ends
from sdelang.analysis.futures import futures
from sdelang.data.times import Epoch
from sdelang.data.trajectories import Trajectories
from sdelang.durations import in_seconds
from sdelang.errors import DataError
from sdelang.estimation.context import in_context
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import in_data_units, on_its_scale
from sdelang.language.model import Model
from sdelang.terminal import for_printing

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Forecast:
    """The law of what comes after the data. Made by `forecast`.

    Attributes
    ----------
    times : ndarray
        From one step after the data to the horizon: (times,), or (paths, times) if the paths end at different times.
    mean : ndarray
        (paths, times, dim). For a periodic state it is taken round the circle.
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
    _boxes: tuple[tuple[int, float, float], ...] = ()  # each periodic column, with its two ends
    _epoch: Epoch | None = None

    @property
    def mean(self) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return np.asarray(np.nanmean(self._unwrapped, axis=1))

    @functools.cached_property
    def _unwrapped(self) -> np.ndarray:
        """The samples, with each periodic column within half a turn of its mean. That mean lies within the ends."""
        samples = self.samples.copy() if self._boxes else self.samples
        for k, low, high in self._boxes:
            turns = (samples[..., k] - low) / (high - low)
            centre = np.angle(np.nansum(np.exp(2j * np.pi * turns), axis=1, keepdims=True)) / (2 * np.pi)
            turns -= np.rint(turns - centre)
            samples[..., k] = low + (high - low) * (
                turns - np.floor(np.nanmean(turns, axis=1, keepdims=True))
            )
        return samples

    def quantile(self, q: Any) -> np.ndarray:
        """The value below which a share of the futures lie.

        Parameters
        ----------
        q : float or array
            From 0 to 1. An array adds a first axis.

        Returns
        -------
        ndarray
            (paths, times, dim). For a periodic state it lies within half a turn of the mean.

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
                (np.nanquantile if np.isnan(self.samples).any() else np.quantile)(self._unwrapped, q, axis=1)
            )

    def _table(self, level: float) -> "pd.DataFrame":
        values = np.stack([self.mean, *self.quantile([(1 - level) / 2, (1 + level) / 2])], axis=-1)
        names = [f"{name}{suffix}" for name in self.names for suffix in ("", "_low", "_high")]
        values, times = values.reshape(*values.shape[:-2], -1), np.broadcast_to(self.times, values.shape[:2])
        table = Trajectories(values, times=list(times), names=names).to_frame()
        if (epoch := self._epoch) and not epoch.step and "date" not in table and len(table) == times.size:
            dates = np.rint(epoch.zero + epoch.seconds * times.ravel()).astype("datetime64[s]")
            table["date"] = (
                np.datetime_as_string(dates + np.timedelta64(12, "h"), "D")
                if epoch.seconds == 86400
                else dates
            )
        return table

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
        They need not be those of the fit. A path that was absorbed has no future, and gives NaN.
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
    outer, (result, data) = result, on_its_scale(result, data)
    context = in_context(result, data, "forecast")
    if not (isinstance(horizon := in_seconds(horizon), int | float | np.number) and 0 < horizon < math.inf):
        raise DataError(f"horizon must be a positive number, the time to look ahead; got {horizon!r}.")
    model, ends = context.model, Ends.of(result, context, data)
    offsets, samples = futures(result, ends, float(horizon), inputs, hidden, np.random.default_rng(seed))
    times, given, fitted = ends.times[:, None] + offsets, data._clock.epoch, context.data._clock.epoch
    if given and fitted and given.seconds == fitted.seconds:
        times -= context.data._row_times()[0] - data._row_times()[0]
    model, samples = (
        model if outer is result else getattr(outer, "model", model),
        in_data_units(outer, samples),
    )
    names = (model._names if hidden else model._columns)[: samples.shape[-1]]
    boxes = dict(zip(model._names, model._template.boxes, strict=False)) if model._template.walls else {}
    periodic = tuple(
        (k, float(box[0]), float(box[1])) for k, name in enumerate(names) if (box := boxes.get(name))
    )
    return Forecast(times if np.ptp(ends.times) else times[0], samples, names, periodic, given)
