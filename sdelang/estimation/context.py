"""Putting data into the context of a fit: its clock, its stray points, and its paths' own values.

Every question that takes a fit and data begins here, so that all of them read the data as the fit did.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError, warn
from sdelang.estimation.choice import likelihood_for
from sdelang.estimation.combinations import SAMPLED, Options, resolve
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.estimators.per_path import varying_parameters
from sdelang.estimation.estimators.random_effects import at_known_values, typical_model
from sdelang.estimation.estimators.sampled import over_sampled_effects
from sdelang.estimation.filled_in import without_filled
from sdelang.estimation.likelihoods.sampling.likelihood import SampledLikelihood
from sdelang.estimation.parameters.effects import profile
from sdelang.estimation.parameters.marginal import Pass, root_of
from sdelang.estimation.result.estimates import PerPathEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.origin import marks_of, steps_into
from sdelang.estimation.strays import set_aside, without_points
from sdelang.language.model import Model, require_complete


class Context(NamedTuple):
    """A finished model, and data as its fit would have seen them."""

    model: Model
    data: Trajectories  # on the fit's clock, and without stray or filled-in points
    by_path: dict[str, np.ndarray]  # the values of the parameters that differ between paths
    roots: np.ndarray | None = None  # of the covariances of those, for random effects
    options: Options = Options()  # those of a fit by a filter, which a later filter takes too

    def driven(self) -> tuple[Model, Trajectories]:
        """Return the model in which those parameters are inputs, and data that hold them as columns."""
        if not self.by_path:
            return self.model, self.data
        symbols = [key for key in self.model._values if key.name in self.by_path]
        model = self.model._with_equations(self.model._template.with_inputs(symbols))._without(self.by_path)
        paths = self.data._particles_as_paths()
        given = paths._rows[:, list(match_columns(self.model._columns, paths))]
        rows = np.column_stack([given, *(self.by_path[p.name].repeat(paths._lengths) for p in symbols)])
        return model, paths._changed(_rows=rows, _names=model._columns, _whole=None)


def aligned(given: Model | Fit, data: Trajectories, verb: str) -> Trajectories:
    """Return the data on the fit's clock, with any errors or doses that the model names."""
    require_trajectories(data, verb)
    if not isinstance(given, Fit):
        return data._for(given._columns) if isinstance(given, Model) else data
    data = data._for(given.model._columns)
    clock = data._clock.since(given._origin.epoch)
    return data if clock is data._clock else data._changed(_clock=clock, _whole=None)


def without_pauses(given: Model | Fit, data: Trajectories) -> Trajectories:
    """Return the data in the pieces that the fit would cut them into, for a question about their steps."""
    longest = given._origin.longest_step if isinstance(given, Fit) else None
    return data.split(longest) if longest and isinstance(data, Trajectories) else data


def in_context(
    given: Model | Fit, data: Trajectories, verb: str, strays: np.ndarray | None = None
) -> Context:
    """Return the context for a question. `strays` may say which points to do without, in place of the fit."""
    require_complete(model := given.model if isinstance(given, Fit) else given, verb, drawn=True)
    data = aligned(given, data, verb)
    kept = without_filled(model, data)[0] if isinstance(given, Fit) else data
    kept = without_points(model, kept, strays_in(given, kept) if strays is None else strays)
    begins = given._origin.begins if isinstance(given, Fit) else None
    if begins is not None and (
        first := data._clock.at(data._starts, data._lengths).max()
    ) > begins + 1e-9 * abs(begins):
        warn(
            f"The model's start is taken to hold at t = {first:g} here, but at {begins:g} in the fit. If these "
            f"data are a later part of a path, give them whole, or declare t_start={begins:g}."
        )
    filtered = isinstance(given, Fit) and given._method.route.is_filter
    options = (
        replace(given._options, robust=False, per_path=())
        if isinstance(given, Fit) and filtered
        else Options()
    )
    if effects := model._template.random_effects:
        _, means, covariances, _ = over_effects(given, kept).posterior
        by_path = {effect.deviation.name: values for effect, values in zip(effects, means.T, strict=True)}
        return Context(model._individual, kept, by_path, root_of(covariances), options)
    return Context(
        model, kept, _own_values(given, data, kept) if isinstance(given, Fit) else {}, None, options
    )


def over_effects(given: Model | Fit, data: Trajectories, options: Options | None = None) -> Pass:
    """Return the marginal likelihood of a finished model with effects, and what these data say of each path's own."""
    model, own = (given.model, given._options) if isinstance(given, Fit) else (given, Options())
    if resolve(model, options := replace(options or own, robust=False), data).route is SAMPLED:
        likelihood, theta = at_its_values(likelihood_for(model, data, options))
        assert isinstance(likelihood, SampledLikelihood)
        return over_sampled_effects(likelihood, theta)
    return at_known_values(likelihood_for(typical_model(model)[0], data, options))


def strays_in(given: Model | Fit, data: Trajectories) -> np.ndarray:
    """Return which points the fit would set aside, as (rows, members). Its own are known even in a short excerpt."""
    if not isinstance(given, Fit) or given.stray is None:
        return np.zeros((len(data._rows), data.particles or 1), dtype=bool)
    strays = set_aside(given.model, data, 0 if given._strays is None else len(given._strays)).flags
    if (known := given._origin.strays) is not None and len(known):
        steps = steps_into(data, match_columns(given.model._columns, data)[0])
        strays |= np.isin(steps @ [1, 1j], known @ [1, 1j])
    return strays


def _own_values(result: Fit, data: Trajectories, kept: Trajectories) -> dict[str, np.ndarray]:
    """Return each path's own parameters: the fit's for a path that it knows, and otherwise new estimates."""
    estimates = [own for own in result._estimates.values() if isinstance(own, PerPathEstimate)]
    if not estimates:
        return {}
    paths, fitted = data._particles_as_paths(), np.column_stack([estimate.value for estimate in estimates])
    names, places = tuple(estimate.name for estimate in estimates), _recognised(result, paths)
    values = fitted[places]
    if len(strangers := np.flatnonzero(places < 0)):
        try:
            values[strangers] = _estimated(result, names, kept._particles_as_paths()[strangers])
        except DataError:
            if len(paths) != len(fitted) or len(strangers) < len(paths):
                raise
            warn(
                f"These paths are too short to show their own {names[0]}, so they were taken in the fit's order."
            )
            values = fitted
    return dict(zip(names, values.T, strict=True))


def _recognised(result: Fit, paths: Trajectories) -> np.ndarray:
    """Return which of the fit's paths each of these is, or −1. It begins or ends alike, or else has the same label."""
    origin, places = result._origin, np.full(len(paths), -1)
    if origin.marks is None:
        # An older file has no marks, and only the number of paths can be checked.
        counts = {len(own.value) for own in result._estimates.values() if isinstance(own, PerPathEstimate)}
        return np.arange(len(paths)) if counts == {len(paths)} else places
    marks = marks_of(paths, match_columns(result.model._columns, paths)[0])
    clues = [(origin.marks[:, end].tolist(), marks[:, end].tolist()) for end in (0, 1)]
    for known, seen in [*clues, (origin.labels, () if paths._labels is None else paths._labels.tolist())]:
        index: dict[object, int] = {}
        for place, clue in enumerate(known):
            index[clue] = -1 if clue in index else place
        if len(seen):
            places = np.where(places < 0, [index.get(clue, -1) for clue in seen], places)
    return places


def _estimated(result: Fit, names: tuple[str, ...], paths: Trajectories) -> np.ndarray:
    """Return the best values of these parameters for each path, with all else as in the fit."""
    options = replace(result._options, robust=False, per_path=(), coarse=False)
    likelihood = likelihood_for(result.model._without(names), paths, options)
    problem, means = likelihood.problem, np.array([result[name].mean for name in names])
    varying = varying_parameters(problem, names)
    theta, offsets = np.ones(problem.size), np.zeros((len(paths), len(names)))
    theta[[problem.places[p].start for p in varying]] = means
    with likelihood.computing():
        likelihood = likelihood.on(problem.with_offsets(varying, offsets)).refined(theta, rough=True)
        return means + profile(likelihood, theta, offsets).offsets
