"""Fits of the logarithm or the root of positive data.

Such a fit holds two models of one process. Its `model` is in the data's units, by Itô's formula. The model of the
transformed columns is the one that was fitted, so it is the one that prints, forecasts and is fitted again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.labels import default_names
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.origin import Scale
from sdelang.language.jumps import Source
from sdelang.language.laws import KINDS, LogNormal
from sdelang.language.model import Model


class Transform(NamedTuple):
    symbolic: Callable[[Any], sp.Expr]
    inverse: Callable[[Any], sp.Expr]
    forth: Callable[[np.ndarray], np.ndarray]
    back: Callable[[np.ndarray], np.ndarray]


TRANSFORMS = {
    "log": Transform(sp.log, sp.exp, np.log, np.exp),
    "sqrt": Transform(sp.sqrt, lambda y: y**2, np.sqrt, np.square),
}


def scaled_name(transform: str | None, name: str) -> str:
    return f"{transform}({name})" if transform else name


def _places(given: Fit) -> list[int]:
    """Return where the transformed columns stand among the model's."""
    assert given._scale is not None
    return list(map(given.model._columns.index, given._scale.names))


def to_scale(
    transform: str, names: Sequence[str], columns: Sequence[int], data: Trajectories
) -> Trajectories:
    """Return the data with these columns transformed, and named for it."""
    require_trajectories(data, "transform=")
    rows, labels = data._rows.copy(), list(data.names or default_names(data.dim))
    for name, k in zip(names, columns, strict=True):
        if (least := np.nanmin(rows[..., k])) < 0 or (least == 0 and transform == "log"):
            remedy = 'Use transform="sqrt"' if least == 0 else "Leave transform out"
            raise DataError(
                f"{name} reaches {least:g}, which has no {transform}. {remedy}, or set such points to NaN."
            )
        rows[..., k], labels[k] = TRANSFORMS[transform].forth(rows[..., k]), scaled_name(transform, name)
    return data._changed(_rows=rows, _names=tuple(labels), _whole=None)


def on_its_scale(given: Any, data: Trajectories) -> tuple[Any, Trajectories]:
    """Return the fit that was made of the transformed columns, and those. Anything else is returned as it is."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return given, data
    require_trajectories(data, "A fit with transform=")
    columns = match_columns(given.model._columns, data := data._for(given.model._columns))
    data = data._changed(_names=data.names or tuple(given.model._columns[k] for k in np.argsort(columns)))
    inner = replace(given, model=scale.model, _scale=None, loglik=given.loglik - scale.jacobian)
    return inner, to_scale(scale.transform, scale.names, [columns[k] for k in _places(given)], data)


def in_data_units(given: Any, values: np.ndarray) -> np.ndarray:
    """Return values of the fitted model's first columns, along the last axis, in the data's units."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return values
    values, places = np.array(values), _places(given)
    values[..., places] = TRANSFORMS[scale.transform].back(values[..., places])
    return values


@np.errstate(all="ignore")
def log_jacobians(given: Any, data: Trajectories) -> np.ndarray:
    """Return what each row adds to the log-likelihood of the transformed columns, to make it that of the data."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return np.zeros(len(data._rows))
    values = data._rows[:, np.take(match_columns(given.model._columns, data), _places(given))]
    # A zero stands for anything below half of the least value that was recorded, where a root's slope is finite.
    least = np.min(values, axis=0, where=values > 0, initial=np.inf)
    held = np.where(values == 0, least / 8, values)
    return -np.log(held if scale.transform == "log" else 2 * np.sqrt(held)).sum(axis=1)


def total_jacobian(given: Any, data: Trajectories, count: int) -> float:
    """Return that sum over so many of the rows that follow another."""
    if getattr(given, "_scale", None) is None:
        return 0.0
    paths = data._for(given.model._columns)._particles_as_paths()
    terms = log_jacobians(given, paths)
    later = np.delete(terms[1:] + 0 * terms[:-1], paths._ends[:-1] - 1)
    return float(np.nanmean(later) * count)


def with_scale(result: Fit, transform: str, names: Sequence[str], data: Trajectories) -> Fit:
    """Return the fit of transformed columns as a fit of these data."""
    scale = Scale(transform, tuple(names), result.model, 0.0)
    outer = replace(result, model=_in_data_units(result.model, transform, names), _scale=scale)
    jacobian = total_jacobian(outer, data, result.increments)
    return replace(outer, loglik=result.loglik + jacobian, _scale=scale._replace(jacobian=jacobian))


def _is_wide(variance: sp.Expr) -> bool:
    """Return whether a normal error of this relative size would reach zero within four standard deviations."""
    return bool(variance.is_number and variance > 1 / 4**2)


def _in_data_units(model: Model, transform: str, names: Sequence[str]) -> Model:
    """Return the model of x by Itô's formula. A jump keeps its mean and variance, and a small error stays normal."""
    equations, (forth, back, *_) = model._template, TRANSFORMS[transform]
    by_name = {scaled_name(transform, name): sp.Symbol(name) for name in names}
    outer = {y: by_name[y.name] for y in equations.state if y.name in by_name}
    positive = sp.Dummy(positive=True)

    def derivatives(order: int) -> list[sp.Expr]:
        slope = back(positive).diff(positive, order).subs(positive, forth(positive))
        return [
            slope.xreplace({positive: outer[y]}) if y in outer else sp.Integer(order == 1)
            for y in equations.state
        ]

    def moved(source: Source) -> Source:
        if transform == "log" and any(
            g != 0 and y in outer for y, g in zip(equations.state, source.loading, strict=True)
        ):
            factor = sp.exp(source.mean + source.std**2 / 2)
            source = source._replace(mean=factor - 1, std=factor * sp.sqrt(sp.exp(source.std**2) - 1))
        return source._replace(loading=tuple(map(sp.Mul, slopes, source.loading)))

    slopes, curvatures, covariance = derivatives(1), derivatives(2), equations.covariance
    observations = [
        mean.xreplace(outer) + slope * (whole - mean)
        for mean, whole, slope in zip(
            equations.observation_means, equations.observations, slopes, strict=False
        )
    ]
    laws: list[tuple[sp.Expr, ...]] = [()] * len(observations)
    for k, (y, mean) in enumerate(zip(equations.state, equations.observation_means, strict=False)):
        if transform == "log" and y in outer and _is_wide(model._written.observation_covariance[k][k]):
            (error,) = equations.observations[k].free_symbols & set(equations.errors)
            law = LogNormal(mean.xreplace(outer), equations.observations[k].diff(error))
            laws[k] = (sp.Integer(KINDS.index(LogNormal)), *law._arguments)
            observations[k] = law._moments[0] + error * sp.sqrt(law._moments[1])
    changed = replace(
        equations,
        state=tuple(outer.get(y, y) for y in equations.state),
        drift=tuple(
            a * f + b * covariance[k][k] / 2
            for k, (f, a, b) in enumerate(zip(equations.drift, slopes, curvatures, strict=True))
        ),
        loading=tuple(tuple(a * g for g in row) for a, row in zip(slopes, equations.loading, strict=True)),
        bounds=tuple(
            (sp.S.Zero, sp.oo) if y in outer else ends
            for y, ends in zip(equations.state, equations.bounds, strict=True)
        ),
        observed=tuple(str(by_name.get(name, name)) for name in equations.observed),
        observations=tuple(observations),
        laws=tuple(laws) if any(laws) else (),
    ).with_sources(map(moved, equations.sources))
    transformed = {y: forth(x) for y, x in outer.items()}
    return model._with_equations(changed.map(lambda expression: expression.xreplace(transformed)))
