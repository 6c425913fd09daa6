"""One picture of a fit: the data beside a simulation, their laws and correlations, and the fitted functions."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from sdelang.analysis.uncertainty import require_fit, with_errors
from sdelang.data.columns import match_columns
from sdelang.data.frames import Frames
from sdelang.data.labels import default_names
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import ModelError
from sdelang.estimation.behaviour import part_of, steps_of
from sdelang.estimation.context import without_pauses
from sdelang.estimation.resimulate import resimulate
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import on_its_scale
from sdelang.language.model import Model
from sdelang.language.pairs import Distance
from sdelang.language.symbols import t
from sdelang.report.plot.canvas import POINTS, as_text, curve, density_behind
from sdelang.report.plot.functions import function_estimates
from sdelang.report.plot.movies import frames_overview
from sdelang.report.states import states_behind
from sdelang.simulation.evaluate import coefficients

_VALUES, _REPEATS, _PATHS, _TRACKS, _COLUMNS, _BINS = 400_000, 10, 6, 40, 3, 40
# More cycles than these would merge into a block, so two are drawn. A title wraps after so many letters.
_CYCLES, _TITLE = 20, 32
_DATA, _SIMULATED = "black", "C1"


@as_text
def overview(result: Fit, data: Trajectories | Frames) -> Any:
    """Draw the data beside a simulation of the fit, the laws and correlations of both, and the fitted functions.

    Many tracks in a plane are drawn as tracks. Of other data, the first three columns are drawn over time.

    Parameters
    ----------
    result : Fit
        Of an SDE, of particles, or of frames.
    data : Trajectories or Frames
        Those that it was fitted to.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> data = sl.simulate(sl.SDE({x: -x * sl.dt + sl.wiener("W")}), 0, t_end=100, dt=0.01, seed=0)
    >>> [axes.get_title() for axes in sl.plot.overview(sl.learn(data), data).axes[:2]]
    ['data', 'a simulation']
    """
    require_fit(result, "plot.overview")
    if isinstance(data, Frames):
        return frames_overview(result, data)
    require_trajectories(data, "plot.overview")
    if result.model._kind == "field":
        raise ModelError(
            "plot.overview is not supported for modes. Use plot.fit and plot.field, or sl.Frames."
        )
    data = part_of(without_pauses(result, data), _VALUES, _VALUES)
    runs = [run._particles_as_paths() for run in resimulate(result, data, _REPEATS)]
    paths, names = data._particles_as_paths(), data.names or default_names(data.dim)
    whole = data._for(result.model._columns)
    count = len(result.model._columns) - result.model._template.inputs
    columns = match_columns(result.model._columns[: count if whole is not data else None], data)[
        : min(count, _COLUMNS)
    ]
    in_plane = len(columns) > 1 and len(paths) > _PATHS
    heights = [4.0] if in_plane else [2.4 if len(columns) == 1 else 1.5] * len(columns)
    figure = plt.figure(figsize=(11, sum(heights) + 5.6), layout="constrained")
    top, middle, bottom = figure.subfigures(3, height_ratios=[sum(heights), 2.7, 2.7])
    grid = top.subplots(len(heights), 2, sharex=True, sharey="row", squeeze=False)
    for side, (shown, title, colour) in enumerate(
        ((paths, "data", _DATA), (runs[0], "a simulation", _SIMULATED))
    ):
        (_tracks if in_plane else _series)(grid[:, side], shown, columns, names, colour)
        grid[0, side].set(title=title)
    for row, k in zip(grid, columns[1:2] if in_plane else columns, strict=True):
        _keep_in_view(row[0].yaxis, paths._rows[:, k])
    if in_plane:
        _keep_in_view(grid[0, 0].xaxis, paths._rows[:, columns[0]])
    _statistics(middle.subplots(1, 3), paths, runs, columns[0], names[columns[0]])
    (_kernels if result.model._kind == "particles" else _functions)(bottom, *on_its_scale(result, data))
    return figure


def _keep_in_view(axis: Any, values: np.ndarray) -> None:
    """Keep a simulation that runs away from flattening the data."""
    (low, high), least, most = axis.get_view_interval(), np.nanmin(values), np.nanmax(values)
    axis.axes.set(
        **{
            f"{axis.axis_name}lim": (
                max(low, least - 2 * (most - least)),
                min(high, most + 2 * (most - least)),
            )
        }
    )


def _series(
    grid: Any, data: Trajectories, columns: tuple[int, ...], names: tuple[str, ...], colour: str
) -> None:
    times = data._row_times()
    for axes, k in zip(grid, columns, strict=True):
        for number, (start, end) in enumerate(zip(data._starts[:_PATHS], data._ends, strict=False)):
            rows = start + np.flatnonzero(~np.isnan(data._rows[start:end, k]))
            axes.plot(
                times[rows],
                data._rows[rows, k],
                color=colour if len(data) == 1 else f"C{number}",
                linewidth=0.6,
            )
        axes.set(ylabel=names[k])
    grid[-1].set(xlabel="time" + (f" ({data._clock.unit})" if data._clock.unit else ""))


def _tracks(
    grid: Any, data: Trajectories, columns: tuple[int, ...], names: tuple[str, ...], colour: str
) -> None:
    for path in np.argsort(-data._lengths, kind="stable")[:_TRACKS]:
        grid[0].plot(*data._rows[data._starts[path] : data._ends[path], columns[:2]].T, linewidth=0.7)
    grid[0].set(xlabel=names[columns[0]], ylabel=names[columns[1]])


def _edges(values: np.ndarray) -> np.ndarray:
    """Return the edges of bins. Where the values were rounded, each bin holds as many of their levels."""
    low, high = np.quantile(values, [0.001, 0.999])
    span, gaps = (high - low) or 1.0, np.diff(np.unique(values))
    unit = gaps[gaps > 1e-6 * span].min(initial=span)
    first = values.min() + unit * (np.floor((low - 0.1 * span - values.min()) / unit) - 0.5)
    width = unit * np.ceil(1.2 * span / _BINS / unit)
    return np.arange(first, high + 0.1 * span + width, width)


@np.errstate(all="ignore")
def _statistics(grid: Any, data: Trajectories, runs: list[Trajectories], k: int, name: str) -> None:
    """Draw the law of a column, that of its steps, and its correlation; or, for short paths, how far it moves."""
    for axes, title, of in zip(
        grid,
        (f"law of {name}", "law of its steps"),
        (lambda d: d._rows[:, k], lambda d: steps_of(d)[:, k]),
        strict=False,
    ):
        own, simulated = of(data), np.concatenate([of(run) for run in runs])
        edges = _edges(own[np.isfinite(own)])
        for values, label, style in (
            (own, "data", {"color": "0.75", "fill": True}),
            (simulated, "simulations", {"color": _SIMULATED}),
        ):
            axes.stairs(
                np.histogram(values, edges)[0] / max(np.isfinite(values).sum(), 1),
                edges,
                label=label,
                **style,
            )
        axes.set(title=title, ylabel="share")
    grid[1].set(yscale="log")
    grid[0].legend(frameon=False)
    longest = max(int(np.median(data._lengths.repeat(data._lengths))) // 3, 2)
    lags = np.unique(np.geomspace(1, longest, 60).astype(int))
    step = np.nanmedian(steps_of(data._changed(_rows=data._row_times()[:, None])))
    for shown in (*runs, data):
        squares = [
            np.nansum(changes**2) / np.isfinite(changes).sum()
            for changes in (steps_of(shown, lag)[:, k] for lag in lags)
        ]
        style = (
            {"color": _DATA, "linewidth": 1.6} if shown is data else {"color": _SIMULATED, "linewidth": 0.6}
        )
        grid[2].loglog(lags * step, squares, **style)
    for axis in (grid[1].yaxis, grid[2].xaxis, grid[2].yaxis):
        # The usual labels of a logarithmic axis are mathematics, which is switched off for the sake of users' names.
        narrow = np.ptp(np.log10(axis.get_view_interval())) < 2
        axis.set(
            major_locator=LogLocator(subs=(1, 2, 5) if narrow else (1,)), minor_formatter=NullFormatter()
        )
        axis.set_major_formatter(FormatStrFormatter("%g"))
    grid[2].set(title="mean squared change", xlabel="lag")


def _functions(figure: Any, result: Fit, data: Trajectories) -> None:
    """Draw the drift and the noise of the first state that has a noise, along each state that they depend on."""
    states = states_behind(result, data, "plot.overview")
    model, chain = result.model, result.model._template.chain
    points = states._rows.reshape(-1, states.dim)[:, list(match_columns(model._names, states))]
    points, names = points[~np.isnan(points).any(axis=1)], model._names
    k = next((k for k, row in enumerate(model._template.loading) if any(row)), 0)
    drift, variance = model._written.drift[k], model._written.covariance[k][k]
    # The time is one more column. A drift that depends on it shows that, since any one moment may be unlike the rest.
    times = data._row_times()
    points, names = (
        np.column_stack([points, np.linspace(times.min(), times.max(), len(points))]),
        (*names, "time"),
    )
    along = [
        [j for j, x in enumerate((*model._state, t)) if entry.has(x)] or [k] for entry in (drift, variance)
    ]
    if drift.has(t):
        along[0] = list(dict.fromkeys([along[0][0], along[0][-1]]))
    slices = [*((0, j) for j in along[0][:2]), (1, along[1][0])]
    for axes, (part, j) in zip(figure.subplots(1, len(slices)), slices, strict=True):
        in_time = j == len(names) - 1
        line = np.tile(np.median(points, axis=0), (POINTS * (8 if in_time else 1), 1))
        first, last = np.quantile(points[:, j], [0.001, 0.999])
        if in_time and last - first > _CYCLES * (period := _period_in(drift)):
            first, last = line[0, j], line[0, j] + 2 * period
        line[:, j] = np.linspace(first, last, len(line))
        for regime in range(len(chain.rates) if chain else 1):

            def values(
                own: Model, regime: int = regime, line: np.ndarray = line, part: int = part
            ) -> np.ndarray:
                table = coefficients(
                    (own.subs({chain.symbol: regime}) if chain else own)._individual,
                    line[:, :-1],
                    line[:, -1],
                )
                return table.covariance[:, k, k] if part else table.drift[:, k]

            fitted, errors = with_errors(result, values)
            if chain:
                axes.plot(line[:, j], fitted, label=f"regime {regime}")
            else:
                curve(axes, line[:, j], fitted, errors, None)
        if np.ptp(line[:, j]) and not in_time:
            density_behind(axes, *np.histogram(points[:, j], 50, (line[0, j], line[-1, j])))
        moment = f" at t = {line[0, -1]:.4g}" * (not in_time and (variance if part else drift).has(t))
        title = textwrap.fill(f"{'Σ' if part else 'drift'} of {names[k]}{moment}", _TITLE)
        axes.set(xlabel=names[j], title=title)
        axes.locator_params(axis="x", nbins=4)
        if part:
            axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    figure.axes[0].legend(frameon=False)


def _period_in(drift: sp.Expr) -> float:
    """Return the longest period of the drift's waves in time, which is infinite if it has none."""
    rates = (wave.args[0].diff(t) for wave in drift.atoms(sp.sin, sp.cos) if wave.has(t))
    return max((2 * np.pi / abs(float(rate)) for rate in rates if rate.is_number), default=np.inf)


def _kernels(figure: Any, result: Fit, data: Trajectories) -> None:
    """Draw each unknown function of a distance."""
    kernels = [
        e for e in function_estimates(result) if len(e._arguments) == 1 and e._arguments[0].has(Distance)
    ]
    for axes, estimate in zip(
        figure.subplots(1, max(len(kernels), 1), squeeze=False)[0], kernels, strict=False
    ):
        assert estimate.density is not None
        distances = np.linspace(estimate.density.edges[0], estimate.density.edges[-1], POINTS)
        errors = None if estimate._covariance is None else estimate.stderr(distances)
        curve(axes, distances, estimate(distances), errors, None)
        density_behind(axes, *estimate.density)
        axes.set(title=estimate.name, xlabel="distance")
    if not kernels and result.pair_density:
        density_behind(figure.axes[0], *result.pair_density)
        figure.axes[0].set(title="distances between partners")
