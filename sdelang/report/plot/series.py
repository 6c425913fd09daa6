"""Paths, fields and residuals over time."""

import math
from typing import Any

import numpy as np

from sdelang.analysis.uncertainty import complete
from sdelang.data.columns import match_columns
from sdelang.data.labels import default_names
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.derive.fields.grids import modes_of, reconstruct
from sdelang.errors import DataError
from sdelang.estimation.assessment import innovations_on
from sdelang.estimation.context import aligned
from sdelang.estimation.diagnostics.autocorrelation import autocorrelation
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.report.plot.canvas import as_text, colours_for, panels
from sdelang.report.states import states_behind
from sdelang.simulation.replay import replay, usual_step

_MOST_STATES, _MOST_TIMES = 6, 4000


@as_text
def paths(*items: Model | Fit | Trajectories, count: int = 3, seed: int | None = 0) -> Any:
    """Draw some paths of the data, or those of models under one noise.

    Parameters
    ----------
    *items : Trajectories, Model or Fit
        The data alone, or models and the data. Models run from where the data start: the first is
        solid, and the second dashed.
    count : int
        How many paths, or particles.
    seed : int or None
        For the models' noise.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> len(sl.plot.paths(data, count=2).axes[0].lines)
    2
    """
    data: Any = next((item for item in items if isinstance(item, Trajectories)), None)
    require_trajectories(data, "plot.paths")
    given = [item for item in items if not isinstance(item, Trajectories)]
    models = [complete(item, "plot.paths", drawn=True) for item in given]
    data = aligned(given[0], data, "plot.paths") if given else data
    labels = [f"{'fit' if isinstance(item, Fit) else 'model'} {k}" for k, item in enumerate(given, 1)]
    some = data[: 1 if data.particles else count]
    names, times, runs = data.names or default_names(data.dim), some.times, [some.values]
    if models:
        key = np.random.default_rng(seed).integers(2**63).item()
        columns = [match_columns(m._columns, data) for m in models]
        runs = [
            replay(model, some, own, key, starts=states_behind(item, some, "plot.paths"))
            for item, model, own in zip(given, models, columns, strict=True)
        ]
        times = np.nanmin(times) + usual_step(some) * np.arange(runs[0].shape[1])
        names = tuple(names[k] for k in sorted(columns[0]))
    figure, axes = panels(min(len(names), _MOST_STATES), 1, 8)
    for number, (run, style) in enumerate(zip(runs, ("-", "--", ":", "-."), strict=False)):
        stride = run.shape[1] // _MOST_TIMES + 1
        lines = run[0].swapaxes(0, 1) if run.ndim == 4 else run
        for k, own in enumerate(axes):
            for n, line in enumerate(lines[:count]):
                along = (times if times.ndim == 1 else times[min(n, len(times) - 1)])[::stride]
                label = labels[number] if not n and len(runs) > 1 else None
                own.plot(
                    along,
                    line[::stride, k],
                    style,
                    color="black" if number else f"C{n}",
                    linewidth=0.8,
                    label=label,
                )
            own.set(ylabel=names[k])
    axes[-1].set(xlabel="time" + (f" ({data._clock.unit})" if data._clock.unit else ""))
    if len(runs) > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside upper right",
            ncols=4,
            frameon=False,
            title="under the same noise",
        )
    return figure


@as_text
def field(model: Model | Fit, data: Trajectories, path: int = 0) -> Any:
    """Draw one path of each field: space against time in one dimension, and otherwise four moments.

    Three dimensions are cut through the middle.

    Parameters
    ----------
    model : SPDE or Fit
        Gives the domain and the modes.
    data : Trajectories
        The coefficients of the modes.
    path : int
        Which path.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> data = sl.simulate(heat, sp.sin(x), t_end=1, dt=0.01, seed=0)
    >>> sl.plot.field(heat, data).axes[0].get_xlabel()
    'time'
    """
    model = model.model if isinstance(model, Fit) else model
    axes = modes_of(model, "plot.field").axes
    require_trajectories(data, "plot.field")
    one = data[path]
    frames = np.unique(np.linspace(0, len(one._rows) - 1, 600 if len(axes) == 1 else 4).astype(int))
    times = one.times[frames]
    grid = [
        np.linspace(*a.ends, 400 // len(axes) ** 2) if k < 2 else np.array([sum(a.ends) / 2])
        for k, a in enumerate(axes)
    ]
    found = reconstruct(model, Trajectories(one._rows[frames], times=times, names=one.names), grid)
    fields = found if isinstance(found, dict) else {model._state[0].name: found}
    each = 1 if len(axes) == 1 else len(frames)
    figure, own = panels(each * len(fields), 2 if len(fields) == 1 else each, 8 if len(axes) == 1 else 4.4)
    for k, (name, values) in enumerate(fields.items()):
        _draw_field(own[k * each : (k + 1) * each], name, values[0], times, axes, grid)
    return figure


def _draw_field(own: list[Any], name: str, values: np.ndarray, times: Any, axes: Any, grid: Any) -> None:
    colours = colours_for(values)
    for panel, time, frame in zip(own, times, values, strict=False):
        if len(axes) == 1:
            mesh = panel.pcolormesh(times, grid[0], values.T, **colours)
            panel.set(xlabel="time", ylabel=str(axes[0].symbol))
        else:
            mesh = panel.pcolormesh(*grid[:2], frame.reshape(frame.shape[:2]).T, **colours)
            panel.set(xlabel=str(axes[0].symbol), ylabel=str(axes[1].symbol), title=f"t = {time:.4g}")
    own[0].figure.colorbar(mesh, ax=own, label=name)


@as_text
def residuals(result: Fit | Model, data: Trajectories) -> Any:
    """Draw the standardised residuals of a sample: along time, as a density, and their autocorrelation.

    Parameters
    ----------
    result : Fit or Model
        With no unknowns left.
    data : Trajectories
        Those that were fitted, or others.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> sl.plot.residuals(model, data).axes[2].get_title()
    'their autocorrelation'
    """
    require_trajectories(data, "plot.residuals")
    complete(result, "plot.residuals", drawn=True)
    innovations, noisy = innovations_on(result, data)
    white, keep = innovations.values, innovations.keep
    if not white.size or np.count_nonzero(keep) < 3:
        raise DataError(
            "There are no residuals to draw: the model has no noise, or the data have too few increments."
        )
    names = [str(innovations.names[k]) for k in noisy[:_MOST_STATES]]
    figure, (along, spread, memory) = panels(3)
    lags = np.arange(1, min(21, keep.shape[1]))
    correlations = autocorrelation(innovations, len(lags)).values
    for k, name in enumerate(names):
        own = np.where(keep[..., 0], white[..., k], np.nan)
        values = own[keep[..., 0]]
        along.plot(own.swapaxes(1, 2).ravel()[:3000], ".", markersize=2, label=name)
        spread.hist(values, 61, density=True, histtype="step", log=True)
        memory.plot(lags, correlations[:, k], "o-", markersize=3)
    if innovations.jump_probability is not None:
        chances = innovations.jump_probability().swapaxes(1, 2).ravel()[:3000]
        likely, first = np.flatnonzero(chances > 0.05), white[..., 0].swapaxes(1, 2).ravel()
        dots = along.scatter(
            likely, first[likely], 16, chances[likely], cmap="plasma_r", vmin=0, vmax=1, zorder=3
        )
        figure.colorbar(dots, ax=along, label="probability of a jump")
    points, chance = np.linspace(-4.2, 4.2, 100), 1.96 / math.sqrt(len(values))
    spread.plot(
        points, np.exp(-(points**2) / 2) / math.sqrt(2 * math.pi), "k--", linewidth=1, label="standard normal"
    )
    memory.axhspan(-chance, chance, color="0.85", zorder=0, label="chance")
    if (free := innovations.first_free_lag) > 1:
        memory.axvspan(0.5, free - 0.5, color="C1", alpha=0.15, label="allowed for")
    along.set(title="standardised residuals", xlabel="increment of the sample")
    spread.set(title="their density", xlabel="standard deviations")
    spread.yaxis.set_major_formatter("{x:g}")
    spread.yaxis.set_minor_formatter("")
    memory.set(title="their autocorrelation", xlabel="lag", xticks=[1, *lags[4::5]])
    for panel in (along, spread, memory):
        panel.legend(frameon=False, markerscale=4)
    return figure
