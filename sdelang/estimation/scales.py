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


def scaled_names(transform: str | None, names: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{transform}({name})" if transform else name for name in names)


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
        rows[..., k], labels[k] = (
            TRANSFORMS[transform].forth(rows[..., k]),
            scaled_names(transform, [name])[0],
        )
    return data._changed(_rows=rows, _names=tuple(labels), _whole=None)


def on_its_scale(given: Any, data: Trajectories) -> tuple[Any, Trajectories]:
    """Return the fit that was made of the transformed columns, and those. Anything else is returned as it is."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return given, data
    require_trajectories(data, "A fit with transform=")
    columns = match_columns(given.model._columns, data := data._for(given.model._columns))
    data = data._changed(_names=data.names or tuple(given.model._columns[k] for k in np.argsort(columns)))
    inner = replace(given, model=scale.model, _scale=None, loglik=given.loglik - scale.jacobian)
    return inner, to_scale(scale.transform, scale.names, columns[: len(scale.names)], data)


def in_data_units(given: Any, values: np.ndarray) -> np.ndarray:
    """Return values of the fitted model's first columns, along the last axis, in the data's units."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return values
    count = len(scale.names)
    return np.concatenate(
        [TRANSFORMS[scale.transform].back(values[..., :count]), values[..., count:]], axis=-1
    )


@np.errstate(all="ignore")
def log_jacobians(given: Any, data: Trajectories) -> np.ndarray:
    """Return what each row adds to the log-likelihood of the transformed columns, to make it that of the data."""
    if not isinstance(given, Fit) or (scale := given._scale) is None:
        return np.zeros(len(data._rows))
    values = data._rows[:, list(match_columns(given.model._columns, data))[: len(scale.names)]]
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


def _in_data_units(model: Model, transform: str, names: Sequence[str]) -> Model:
    """Return the model of x by Itô's formula. A jump keeps its mean and variance, and an error its first order."""
    equations, (forth, back, *_), count = model._template, TRANSFORMS[transform], len(names)
    inner, outer = equations.state[:count], tuple(map(sp.Symbol, names))
    positive = sp.Dummy(positive=True)

    def derivatives(order: int) -> list[sp.Expr]:
        slope = back(positive).diff(positive, order).subs(positive, forth(positive))
        return [slope.xreplace({positive: x}) for x in outer] + [sp.Integer(order == 1)] * (
            len(equations.state) - count
        )

    slopes, curvatures, covariance = derivatives(1), derivatives(2), equations.covariance
    sources = [s._replace(loading=tuple(map(sp.Mul, slopes, s.loading))) for s in equations.sources]
    if transform == "log":
        factors = [sp.exp(s.mean + s.std**2 / 2) for s in sources]
        sources = [
            s._replace(mean=m - 1, std=m * sp.sqrt(sp.exp(s.std**2) - 1))
            for s, m in zip(sources, factors, strict=True)
        ]
    means = equations.observation_means
    observations = [
        m.xreplace({y: x}) + slope * (whole - m)
        for m, whole, y, x, slope in zip(means, equations.observations, inner, outer, slopes, strict=False)
    ]
    changed = replace(
        equations,
        state=(*outer, *equations.state[count:]),
        drift=tuple(
            a * f + b * covariance[k][k] / 2
            for k, (f, a, b) in enumerate(zip(equations.drift, slopes, curvatures, strict=True))
        ),
        loading=tuple(tuple(a * g for g in row) for a, row in zip(slopes, equations.loading, strict=True)),
        bounds=(*[(sp.S.Zero, sp.oo)] * count, *equations.bounds[count:]),
        observed=tuple(names) if observations else (),
        observations=tuple(observations),
    ).with_sources(sources)
    transformed = {y: forth(x) for y, x in zip(inner, outer, strict=True)}
    return model._with_equations(changed.map(lambda expression: expression.xreplace(transformed)))
