"""The drift and the noise over the states."""

from typing import Any

import numpy as np
import sympy as sp

from sdelang.analysis.uncertainty import complete, require_fit, with_errors
from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.report.plot.canvas import (
    FITTED,
    MOST_PANELS,
    POINTS,
    TRUE,
    as_text,
    curve,
    density_behind,
    filled_panels,
    panels,
    true_contours,
)
from sdelang.report.plot.functions import draw_functions, function_estimates, kernel
from sdelang.report.plot.influence import influence_maps
from sdelang.report.plot.regimes import by_regime
from sdelang.report.states import states_behind
from sdelang.simulation.evaluate import coefficients

# Along each axis of a map: fewer for a short record, or most would be empty.
_MOST_CELLS, _FEWEST_CELLS, _ARROWS = 40, 10, 13
_DOUBT = "95% error of the drift's length"


@as_text
def fit(result: Fit, data: Trajectories, truth: Any = None) -> Any:
    """Draw the drift and Σ with 95% bands, over the density of the data.

    Two states get maps. Up to six get a slice along each, with the others at their medians, and more get a
    map of who drives whom. For particles this is `kernel`, and for a field it shows each unknown.

    Parameters
    ----------
    result : Fit
        What to draw.
    data : Trajectories
        They give the ranges and the density. Hidden states are smoothed.
    truth : Model, optional
        To draw beside the fit. For a field, a function or a dict of them by name.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> figure = sl.plot.fit(sl.learn(data), data, truth=model)
    >>> [axes.get_title() for axes in figure.axes]
    ['drift of x', 'Σ of x']
    """
    require_fit(result, "plot.fit")
    if result.model._template.neighbourhood is not None:
        return kernel(result, data, truth)
    if result.model._template.modes is not None:
        return draw_functions(result, function_estimates(result), truth)
    require_trajectories(data, "plot.fit")
    if result.model._template.regimes:
        return by_regime(result, data)
    model = result.model
    data = states_behind(result, data, "plot.fit")
    states = data._rows.reshape(-1, data.dim)
    states = states[:: len(states) // 500_000 | 1, list(match_columns(model._names, data))]
    states, time = states[~np.isnan(states).any(axis=1)], float(np.nanmedian(data.times))
    if not len(states):
        raise DataError("The data have no complete point to draw.")
    true = None if truth is None else complete(truth, "plot.fit, for the truth,", drawn=True)

    def at(model: Model, points: np.ndarray) -> np.ndarray:
        """f and then Σ, in the order of the fitted model's states."""
        own = result.model._names
        order = (
            [own.index(name) for name in model._names]
            if set(own) == set(model._names)
            else list(range(len(own)))
        )
        drift, covariance = coefficients(model._individual, points[:, order], np.full(len(points), time))
        back = np.argsort(order)
        return np.concatenate([drift[:, None, back], covariance[:, back][:, :, back]], axis=1)

    if states.shape[1] > MOST_PANELS // 2:
        return influence_maps(model, true, states, at)
    figure = (_maps if states.shape[1] == len(model.state) == 2 else _slices)(result, true, states, at)
    if model.drift.has(sp.Symbol("t")) or model.covariance.has(sp.Symbol("t")):
        figure.suptitle(f"at t = {time:.4g}")
    elif model._template.effects:
        figure.suptitle("of a typical path")
    return figure


def _slices(result: Fit, truth: Model | None, states: np.ndarray, at: Any) -> Any:
    names, count = result.model._names, len(result.model.state)
    figure, axes = panels(2 * count, 2)
    lines = np.tile(np.median(states, axis=0), (count, POINTS, 1))
    for k in range(count):
        low, high = np.quantile(states[:, k], [0.001, 0.999])
        lines[k, :, k] = np.linspace(low, high, POINTS)
    values, errors = with_errors(result, lambda model: at(model, lines.reshape(-1, len(names))))
    true = None if truth is None else at(truth, lines.reshape(-1, len(names)))
    for k, name in enumerate(names[:count]):
        rows = slice(k * POINTS, (k + 1) * POINTS)
        for own, row, title in zip(axes[2 * k :], (0, 1 + k), ("drift", "Σ"), strict=False):
            curve(
                own,
                lines[k, :, k],
                values[rows, row, k],
                errors[rows, row, k],
                None if true is None else true[rows, row, k],
            )
            density_behind(own, *np.histogram(states[:, k], 50, (lines[k, 0, k], lines[k, -1, k])))
            own.set(
                xlabel=name,
                title=f"{title} of {name}" + (", the others at their medians" if len(names) > 1 else ""),
            )
        # From zero, or a constant would fill the panel with its band.
        low, high = axes[2 * k + 1].get_ylim()
        axes[2 * k + 1].set_ylim(min(low, 0), 1.15 * high)
    axes[0].legend(frameon=False)
    return figure


def _maps(result: Fit, truth: Model | None, states: np.ndarray, at: Any) -> Any:
    (first, second), ranges = result.model._names, np.quantile(states, [0.001, 0.999], axis=0).T
    cells = int(np.clip(np.sqrt(len(states) / 2), _FEWEST_CELLS, _MOST_CELLS))
    counts, across, up = np.histogram2d(states[:, 0], states[:, 1], cells, ranges)
    mesh = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2)
    points, empty = np.column_stack([own.ravel() for own in mesh]), counts.T == 0
    fitted, errors = (
        own.reshape(cells, cells, 3, 2) for own in with_errors(result, lambda own: at(own, points))
    )
    found = [fitted] if truth is None else [fitted, at(truth, points).reshape(fitted.shape)]
    entries = {
        f"Σ[{(first, second)[i]}, {(first, second)[j]}]": [
            np.ma.masked_where(empty, table[:, :, 1 + i, j]) for table in (errors, *found)
        ]
        for i, j in ((0, 0), (0, 1), (1, 1))
    }
    # A map of a constant shows nothing, so its value is written out.
    varying = {
        name: maps for name, maps in entries.items() if any(np.ptp(own.compressed()) for own in maps[1:])
    }
    doubts = np.ma.masked_where(empty, 1.96 * np.linalg.norm(errors[:, :, 0], axis=-1))
    uncertain = {_DOUBT: doubts} if np.ptp(doubts.compressed()) > 1e-6 * doubts.max() else {}
    figure, axes = filled_panels(1 + len(uncertain) + len(varying))
    constants = [
        f"{name} = {values.max():.4g}"
        + (f" ± {error.max():.2g}" if error.any() else "")
        + "".join(f" (true: {own.max():.4g})" for own in true)
        for name, (error, values, *true) in entries.items()
        if name not in varying and any(own.any() for own in (values, *true))
    ]
    constants += [f"{_DOUBT}: {doubts.max():.2g}"] if doubts.any() and not uncertain else []
    if constants:
        figure.supxlabel("\n".join(constants), fontsize="medium")
        figure.set_figheight(figure.get_figheight() + 0.3 * len(constants))
    axes[0].pcolormesh(across, up, np.sqrt(counts.T), cmap="Greys", vmax=2 * np.sqrt(counts.max()))
    every = round(cells / _ARROWS)
    few = (slice(every // 2, None, every),) * 2
    longest = np.nanmax(abs(found[0][~empty, 0] / np.ptp(ranges, axis=1))) or 1
    for own, style in zip(found[::-1], [TRUE, FITTED][-len(found) :], strict=True):
        arrows = (np.ma.masked_where(empty, own[:, :, 0, k])[few] for k in range(2))
        width = 0.009 if style is TRUE else 0.005
        axes[0].quiver(
            *(m[few] for m in mesh),
            *arrows,
            angles="xy",
            scale_units="xy",
            scale=6 * longest,
            width=width,
            color=style["color"],
            label=style["label"],
        )
    axes[0].legend(loc="upper right")
    axes[0].set(title="drift, over the density of the data", xlabel=first, ylabel=second)
    for own, (title, values) in zip(axes[1:], uncertain.items(), strict=False):
        figure.colorbar(own.pcolormesh(across, up, values, cmap="Blues", vmin=0), ax=own)
        own.set(title=title, xlabel=first, ylabel=second)
    for own, (name, (error, values, *true)) in zip(axes[1 + len(uncertain) :], varying.items(), strict=True):
        figure.colorbar(own.pcolormesh(across, up, values), ax=own)
        if true and np.ptp(true[0].compressed()) > 0:
            true_contours(own, mesh, true[0])
        typical = f", typically ± {np.ma.median(error):.2g}" if error.any() else ""
        own.set(title=name + typical + (" (dashed: true)" if true else ""), xlabel=first, ylabel=second)
    return figure
