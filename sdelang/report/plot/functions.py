"""Unknown functions and pair kernels, with their error bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.analysis.uncertainty import complete, require_fit, with_errors
from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError
from sdelang.estimation.result.estimates import FunctionEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.language.pairs import Distance, Other
from sdelang.report.plot.canvas import (
    MOST_PANELS,
    POINTS,
    as_text,
    curve,
    density_behind,
    panels,
    true_contours,
)
from sdelang.simulation.evaluate import coefficients


def function_estimates(result: Fit) -> list[FunctionEstimate]:
    estimates = result._estimates | (result._formulas or {})
    return [estimate for estimate in estimates.values() if isinstance(estimate, FunctionEstimate)]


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


def draw_functions(result: Fit, estimates: list[FunctionEstimate], truth: Any) -> Any:
    shown = [e for e in estimates if e.density is not None][:MOST_PANELS]
    if not shown:
        raise ModelError(
            "This fit has no unknown function of one or two arguments to draw. Print it to see its parameters."
        )
    figure, axes = panels(len(shown))
    for number, (own, estimate) in enumerate(zip(axes, shown, strict=True)):
        assert estimate.density is not None
        labels, edges = list(map(str, estimate._arguments)), np.atleast_2d(estimate.density.edges)
        points = list(np.meshgrid(*(np.linspace(own[0], own[-1], POINTS // len(labels)) for own in edges)))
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
                true_contours(own, points, true)
        own.set(title=estimate.name, xlabel=labels[0], ylabel="".join(labels[1:]))
    return figure


@as_text
def kernel(result: Fit, data: Trajectories | None = None, truth: Any = None) -> Any:
    """Draw each unknown pair kernel with its 95% band, over the density of its argument.

    Parameters
    ----------
    result : Fit
        Of a `ParticleSystem`.
    data : Trajectories, optional
        Not needed, since the fit keeps the density.
    truth : callable, dict or Model, optional
        A function, or a dict of them by name. If it is a model, or the fit has only parameters, the
        picture is instead the drift that one partner adds along the first position.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x, dW = sp.Symbol("x"), sl.wiener("W")
    >>> phi = sl.Unknown("phi", sl.Polynomial(1))
    >>> model = sl.ParticleSystem({x: sl.pair_mean(phi(sl.distance(x)) * (sl.other(x) - x)) * sl.dt + dW})
    >>> data = sl.simulate(model.subs(phi, lambda r: 1), np.arange(10), t_end=20, dt=0.01, seed=0)
    >>> sl.plot.kernel(sl.fit(model, data), truth=lambda r: 1).axes[0].get_title()
    'phi'
    """
    require_fit(result, "plot.kernel")
    around = result.model._template.neighbourhood
    if around is None or result.pair_density is None:
        raise ModelError(
            "plot.kernel takes the fit of a ParticleSystem with partners. For other models, use plot.fit."
        )
    paired = [
        e
        for e in function_estimates(result)
        if sp.Tuple(*e._arguments).has(Other, Distance) and e.density is not None
    ]
    if paired and not isinstance(truth, Model | Fit):
        return draw_functions(result, paired, truth)
    edges, names = result.pair_density.edges, result.model._names
    frames = np.zeros((2, POINTS, 2, len(names)))
    distances = frames[0, :, 1, around.positions[0]] = np.linspace(
        edges[0] + 0.01 * np.ptp(edges), edges[-1], POINTS
    )
    # The partner also differs in all that is not a position, or an alignment would show nothing.
    frames[0, :, 1, [k for k in range(len(names)) if k not in around.positions]] = 1
    frames[1, :, 1] = np.nan

    def pull(model: Model) -> np.ndarray:
        together, alone = (coefficients(model, own, np.zeros(POINTS)).drift[:, 0] for own in frames)
        return together - alone

    values, errors = with_errors(result, pull)
    true = None if truth is None else pull(complete(truth, "plot.kernel"))
    moved = np.flatnonzero(values.any(axis=0)).tolist() or [0]
    figure, axes = panels(len(moved))
    for own, k in zip(axes, moved, strict=True):
        curve(own, distances, values[:, k], errors[:, k], None if true is None else true[:, k])
        density_behind(own, *result.pair_density)
        own.set(title=f"drift of {names[k]} from one partner, for N = 2", xlabel="distance")
    axes[0].legend(frameon=False)
    return figure
