"""A fitted model as its data were measured: with its errors of measurement, and from its hidden states."""

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.estimation.combinations import Options, combine, features_of
from sdelang.estimation.context import Context
from sdelang.estimation.parameters.marginal import root_of
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smoothed_moments
from sdelang.language.model import Model


def as_measured(model: Model, given: Model | Fit) -> Model:
    """A fit with noisy=True keeps its errors of measurement beside its model. Here they are put into it."""
    noise = given.measurement_covariance if isinstance(given, Fit) else None
    if noise is None or model._template.observed or model._kind != "sde":
        return model
    dim = len(model.state)
    errors = tuple(sp.Symbol(f"error of measurement {k}") for k in range(dim))
    observations = tuple(
        x + sp.Add(*map(sp.Mul, row.tolist(), errors))
        for x, row in zip(model.state, root_of(noise[:dim, :dim]), strict=True)
    )
    return model._with_equations(model._template.observing(model._names[:dim], observations, errors))


def states_at_an_end(
    context: Context, last: bool, verb: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return each path's first or last time with a known state, that state, and the root of any covariance of it."""
    model, data, covariances = context.model, context.data, None
    means = data._rows[..., list(match_columns(model._columns, data))]
    means = means[..., : means.shape[-1] - model._template.inputs]
    if model._template.observed or (last and _end_in_part(model, data, means)):
        means, covariances, data, _ = smoothed_moments(context, verb)
    rows = data._first_known(means, last)
    if len(paths := data._path_of(rows)) < len(data):
        raise DataError(
            f"Path {np.setdiff1d(range(len(data)), paths)[0]} has no complete point. Leave it out."
        )
    states = np.where(np.isnan(means[rows]).any(axis=-1, keepdims=True), np.nan, means[rows])
    return (
        data._clock.at(rows, data._lengths),
        states,
        None if covariances is None else root_of(covariances[rows]),
    )


def _end_in_part(model: Model, data: Trajectories, values: np.ndarray) -> bool:
    """Return whether some path ends with only a part of its columns, which a filter can use."""
    if not data._has_gaps or not combine(features_of(model, Options("filter"))):
        return False
    seen = np.where(np.isnan(values).all(axis=-1, keepdims=True), np.nan, 0.0)
    return bool(np.isnan(values[data._first_known(seen, last=True)]).any())


def scattered(
    model: Model, states: np.ndarray, roots: np.ndarray | None, count: int, random: np.random.Generator
) -> np.ndarray:
    """So many starts for each path in turn."""
    starts = states.repeat(count, axis=0)
    if roots is not None:
        starts = starts + np.einsum(
            "nij,nj->ni",
            roots.repeat(count, axis=0),
            random.normal(size=(*starts.shape[:-1], roots.shape[-1])),
        )
    return starts if model._kind == "field" else starts.clip(*model._template.limits[: starts.shape[-1]].T)
