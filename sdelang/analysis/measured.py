"""A fitted model as its data were measured: with its errors of measurement, and from its hidden states."""

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError
from sdelang.estimation.result.estimates import PerPathEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smoothed_moments
from sdelang.language.model import Model


def root_of(covariances: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariances)
    return axes * np.sqrt(sizes.clip(0))[..., None, :]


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


def own_values(given: Model | Fit, paths: int) -> dict[str, np.ndarray]:
    """Of the parameters that have one for each path."""
    estimates = given._estimates.values() if isinstance(given, Fit) else ()
    found = {own.name: own.value for own in estimates if isinstance(own, PerPathEstimate)}
    if any(len(own) != paths for own in found.values()):
        raise DataError(
            "This fit has values for each path, so it needs the very paths that it was fitted to."
        )
    return found


def states_at_an_end(
    model: Model, data: Trajectories, last: bool, verb: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Each path's first or last time with a known state, that state, and the root of its covariance if it is hidden."""
    if model._template.observed:
        means, covariances, data = smoothed_moments(model, data, verb)
    else:
        means, covariances = data._rows[..., list(match_columns(model._columns, data))], None
        means = means[..., : means.shape[-1] - model._template.inputs]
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


def scattered(
    model: Model, states: np.ndarray, roots: np.ndarray | None, count: int, random: np.random.Generator
) -> np.ndarray:
    """So many starts for each path in turn."""
    starts = states.repeat(count, axis=0)
    if roots is not None:
        starts = starts + np.einsum(
            "nij,nj->ni", roots.repeat(count, axis=0), random.normal(size=starts.shape)
        )
    return starts if model._kind == "field" else starts.clip(*model._template.limits[: starts.shape[-1]].T)
