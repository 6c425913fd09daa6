"""The drift, the noise and unknown functions, with their error bands."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError, ModelError
from sdelang.estimation.estimates import FunctionEstimate
from sdelang.estimation.result import Fit
from sdelang.language.model import Model
from sdelang.language.pairs import Distance, Other
from sdelang.report.checking import complete
from sdelang.report.plot.canvas import FITTED, TRUE, as_text, curve, density_behind, panels
from sdelang.simulation.evaluate import coefficients

_POINTS, _CELLS, _MOST_PANELS = 200, 40, 12


@as_text
def fit(result: Fit, data: Trajectories, truth: Any = None) -> Any:
    """The drift and Σ with 95% bands, over the density of the data. `truth` is a model to draw beside them.

    Two states get maps. More get a slice along each, with the others at their medians. For particles this is
    `kernel`. For a field it shows each unknown, and `truth` may be a function or a dict of them by name.
    """
    _require_fit(result, "plot.fit")
    if result.model._template.neighbourhood is not None:
        return kernel(result, data, truth)
    if result.model._template.modes is not None:
        return _functions(result, _estimates(result), truth)
    require_trajectories(data, "plot.fit")
    model = result.model
    states = data._rows.reshape(-1, data.dim)
    states = states[:: len(states) // 500_000 | 1, list(match_columns(model._columns, data))]
    states, time = states[~np.isnan(states).any(axis=1)], float(np.nanmedian(data.times))
    if not len(states):
        raise DataError("The data have no complete point to draw.")
    true = None if truth is None else complete(truth, "plot.fit, for the truth,")

    def at(model: Model, points: np.ndarray) -> np.ndarray:
        """f and then Σ, in the order of the fitted model's states."""
        own = result.model._columns
        order = (
            [own.index(name) for name in model._columns]
            if set(own) == set(model._columns)
            else list(range(len(own)))
        )
        drift, covariance = coefficients(model, points[:, order], np.full(len(points), time))
        back = np.argsort(order)
        return np.concatenate([drift[:, None, back], covariance[:, back][:, :, back]], axis=1)

    figure = (_maps if states.shape[1] == 2 else _slices)(result, true, states, at)
    if model.drift.has(sp.Symbol("t")) or model.covariance.has(sp.Symbol("t")):
        figure.suptitle(f"at t = {time:.4g}")
    return figure


def _require_fit(result: Any, verb: str) -> None:
    if not isinstance(result, Fit):
        raise ModelError(f"{verb} takes the result of sl.fit or sl.learn, not {type(result).__name__}.")


def _nudged(result: Fit) -> Iterator[tuple[Model, float]]:
    """Models a small step away along the directions of the errors, and what scales that step to one of them."""
    if result._joint is None:
        return
    root, size = result._joint, 1e-3
    keys = {key.name: key for key in result.model._values}
    fitted = [
        keys[name]
        for name, e in result._estimates.items()
        if not isinstance(e, FunctionEstimate) or e._covariance is not None
    ]
    for direction in size * root.T:
        values = {}
        for key in fitted:
            old = result.model._values[key]
            own, direction = np.split(direction, [len(getattr(old, "weights", [0]))])
            values[key] = (
                replace(old, weights=tuple(old.weights + own))
                if hasattr(old, "weights")
                else float(old) + own[0]
            )
        yield result.model._with(values), 1 / size


def _with_errors(result: Fit, function: Callable[[Model], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    values = function(result.model)
    return values, np.sqrt(
        sum((((function(model) - values) * scale) ** 2 for model, scale in _nudged(result)), 0 * values)
    )


def _slices(result: Fit, truth: Model | None, states: np.ndarray, at: Any) -> Any:
    names, count = result.model._columns, min(states.shape[1], _MOST_PANELS // 2)
    figure, axes = panels(2 * count, 2)
    lines = np.tile(np.median(states, axis=0), (count, _POINTS, 1))
    for k in range(count):
        low, high = np.quantile(states[:, k], [0.001, 0.999])
        lines[k, :, k] = np.linspace(low, high, _POINTS)
    values, errors = _with_errors(result, lambda model: at(model, lines.reshape(-1, len(names))))
    true = None if truth is None else at(truth, lines.reshape(-1, len(names)))
    for k, name in enumerate(names[:count]):
        rows = slice(k * _POINTS, (k + 1) * _POINTS)
        for own, row, title in zip(axes[2 * k :], (0, 1 + k), ("drift", "Σ"), strict=False):
            curve(
                own,
                lines[k, :, k],
                values[rows, row, k],
                errors[rows, row, k],
                None if true is None else true[rows, row, k],
            )
            density_behind(own, *np.histogram(states[:, k], 50, (lines[k, 0, k], lines[k, -1, k])))
            own.set(xlabel=name, title=f"{title} of {name}" + ", the others at their medians" * (count > 1))
    axes[0].legend(frameon=False)
    return figure


def _maps(result: Fit, truth: Model | None, states: np.ndarray, at: Any) -> Any:
    (first, second), ranges = result.model._columns, np.quantile(states, [0.001, 0.999], axis=0).T
    counts, across, up = np.histogram2d(states[:, 0], states[:, 1], _CELLS, ranges)
    mesh = np.meshgrid((across[1:] + across[:-1]) / 2, (up[1:] + up[:-1]) / 2)
    points, empty = np.column_stack([own.ravel() for own in mesh]), counts.T == 0
    found = [
        at(model, points).reshape(_CELLS, _CELLS, 3, 2)
        for model in (result.model, truth)
        if model is not None
    ]
    figure, axes = panels(4, 2, 5)
    axes[0].pcolormesh(across, up, np.sqrt(counts.T), cmap="Greys", vmax=2 * np.sqrt(counts.max()))
    few, longest = (slice(1, None, 3),) * 2, np.nanmax(abs(found[0][~empty, 0] / np.ptp(ranges, axis=1))) or 1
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
    for own, (i, j) in zip(axes[1:], ((0, 0), (0, 1), (1, 1)), strict=True):
        values, *true = (np.ma.masked_where(empty, table[:, :, 1 + i, j]) for table in found)
        figure.colorbar(own.pcolormesh(across, up, values), ax=own)
        if true and np.ptp(true[0].compressed()) > 0:
            lines = own.contour(*mesh, true[0], 4, colors="white", linestyles="--", linewidths=1)
            own.clabel(lines, fontsize=8)
        own.set(
            title=f"Σ[{(first, second)[i]}, {(first, second)[j]}]" + " (dashed: true)" * bool(true),
            xlabel=first,
            ylabel=second,
        )
    return figure


def _estimates(result: Fit) -> list[FunctionEstimate]:
    return [estimate for estimate in result._estimates.values() if isinstance(estimate, FunctionEstimate)]


def _true_values(truth: Any, estimate: FunctionEstimate, points: list[np.ndarray]) -> np.ndarray | None:
    own = (
        {getattr(key, "name", key): f for key, f in truth.items()}.get(estimate.name)
        if isinstance(truth, Mapping)
        else truth
    )
    if isinstance(own, Model | Fit):
        raise ModelError(
            f"Here truth is the function itself, or a dict of them: truth={{{estimate.name!r}: lambda x: ...}}."
        )
    if own is None:
        return None
    symbols = sp.symbols(f"z:{len(points)}")
    if isinstance(own, sp.Basic | float | int):
        own = sp.lambdify(
            symbols, sp.sympify(own).xreplace(dict(zip(estimate._arguments, symbols, strict=True)))
        )
    return np.asarray(own(*points), dtype=float) + 0 * points[0]


def _functions(result: Fit, estimates: list[FunctionEstimate], truth: Any) -> Any:
    shown = [e for e in estimates if e.density is not None][:_MOST_PANELS]
    if not shown:
        raise ModelError(
            "This fit has no unknown function of one or two arguments to draw. Print it to see its parameters."
        )
    figure, axes = panels(len(shown))
    for number, (own, estimate) in enumerate(zip(axes, shown, strict=True)):
        assert estimate.density is not None
        labels, edges = list(map(str, estimate._arguments)), np.atleast_2d(estimate.density.edges)
        points = list(np.meshgrid(*(np.linspace(own[0], own[-1], _POINTS // len(labels)) for own in edges)))
        true = _true_values(truth if isinstance(truth, Mapping) or not number else None, estimate, points)
        if len(labels) == 1:
            curve(
                own,
                points[0],
                estimate(*points),
                None if estimate._covariance is None else estimate.stderr(*points),
                true,
            )
            if (
                result.model._template.modes is None
                or estimate._arguments[0] not in result.model._template.variables
            ):
                density_behind(own, *estimate.density)
            own.legend(frameon=False)
        else:
            figure.colorbar(own.pcolormesh(*points, estimate(*points)), ax=own)
            if true is not None and np.ptp(true) > 0:
                own.clabel(
                    own.contour(*points, true, 4, colors="white", linestyles="--", linewidths=1), fontsize=8
                )
        own.set(title=estimate.name, xlabel=labels[0], ylabel="".join(labels[1:]))
    return figure


@as_text
def kernel(result: Fit, data: Trajectories | None = None, truth: Any = None) -> Any:
    """Each unknown pair kernel with its 95% band, over the density of its argument. The fit keeps that, so
    `data` is not needed.

    `truth` is a function, or a dict of them by name. If it is a model, or the fit has only parameters, the picture
    is instead the drift that one partner adds along the first position.
    """
    _require_fit(result, "plot.kernel")
    around = result.model._template.neighbourhood
    if around is None or result.pair_density is None:
        raise ModelError(
            "plot.kernel takes the fit of a ParticleSystem with partners. For other models, use plot.fit."
        )
    paired = [
        e
        for e in _estimates(result)
        if sp.Tuple(*e._arguments).has(Other, Distance) and e.density is not None
    ]
    if paired and not isinstance(truth, Model | Fit):
        return _functions(result, paired, truth)
    edges, names = result.pair_density.edges, result.model._columns
    frames = np.zeros((2, _POINTS, 2, len(names)))
    distances = frames[0, :, 1, around.positions[0]] = np.linspace(
        edges[0] + 0.01 * np.ptp(edges), edges[-1], _POINTS
    )
    # The partner also differs in all that is not a position, or an alignment would show nothing.
    frames[0, :, 1, [k for k in range(len(names)) if k not in around.positions]] = 1
    frames[1, :, 1] = np.nan

    def pull(model: Model) -> np.ndarray:
        together, alone = (coefficients(model, own, np.zeros(_POINTS)).drift[:, 0] for own in frames)
        return together - alone

    values, errors = _with_errors(result, pull)
    true, moved = (
        None if truth is None else pull(complete(truth, "plot.kernel")),
        np.flatnonzero(values.any(axis=0)).tolist() or [0],
    )
    figure, axes = panels(len(moved))
    for own, k in zip(axes, moved, strict=True):
        curve(own, distances, values[:, k], errors[:, k], None if true is None else true[:, k])
        density_behind(own, *result.pair_density)
        own.set(title=f"drift of {names[k]} from one partner, for N = 2", xlabel="distance")
    axes[0].legend(frameon=False)
    return figure
