"""Fits of plans, each made once, and how two of them compare."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangError
from sdelang.estimation.assessment import comparable_logliks, innovations_on
from sdelang.estimation.automatic.candidates import Plan, model_of
from sdelang.estimation.automatic.planned import fit_plan, options_for
from sdelang.estimation.automatic.signs import calendar_periods, volatility_of
from sdelang.estimation.behaviour import misbehaviour
from sdelang.estimation.combinations import SAMPLED, Options, Route, combine, features_of, route_for
from sdelang.estimation.diagnostics.record import Finding
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihoods.kalman.stretches import excerpt
from sdelang.estimation.notes import Note
from sdelang.estimation.result.estimates import ParameterEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import TRANSFORMS
from sdelang.estimation.strays import set_aside
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.progress import advance

# The points on which a filter is tried, for each number of columns, and those for a particle filter and for the rest.
_POINTS_FOR_A_FILTER, _POINTS_FOR_SAMPLES, _POINTS = {1: 12_000, 2: 6000, 3: 3000}, 4000, 500_000
# A curved force that needs more substeps than this is not resolved by the data anyway.
_POINTS_IF_CURVED, _SUBSTEPS_IF_CURVED = 4000, 16


@dataclass(frozen=True, eq=False)
class Trial:
    plan: Plan
    data: Trajectories
    result: Fit | None  # None if it failed
    failure: SdelangError | None = None

    @property
    def fit(self) -> Fit:
        assert self.result is not None
        return self.result

    @property
    def flags(self) -> set[str]:
        return set(self.fit.diagnostics.flags)

    @property
    def depends_on_state(self) -> bool:
        """Whether the drift holds any of the columns."""
        model = self.fit._scale.model if self.fit._scale else self.fit.model
        return bool(model.drift.has(*model.state[: len(self.plan.columns)]))

    @functools.cached_property
    def innovations(self) -> Innovations:
        return innovations_on(self.fit, self.data)[0]


class Trials:
    """All the fits of one search. The dearer a plan's method, the smaller the excerpt on which it is tried."""

    def __init__(self, data: Trajectories, options: Options) -> None:
        self.data, self.options = data, options
        self._made: dict[tuple[Plan, int], Trial] = {}
        self._faults: dict[Trial, list[Finding]] = {}
        self._excerpts = {len(data._rows): data}

    def __len__(self) -> int:
        return len({plan for plan, _ in self._made})

    def route(self, plan: Plan) -> Route | None:
        """Return the route that would fit a plan, or None if its parts do not go together."""
        try:
            features = features_of(model_of(plan), options_for(plan, self.options), self.data)
        except SdelangError:
            return None
        route = route_for(features) if combine(features) else None
        # A particle filter is far too dear for any plan that was not written for it.
        return None if route is SAMPLED and not plan.is_sampled else route

    def points_for(self, plan: Plan) -> int:
        route = self.route(plan)
        if route is SAMPLED:
            return _POINTS_FOR_SAMPLES
        dear = plan.effects or (route and route.is_filter)
        points = _POINTS_FOR_A_FILTER.get(len(plan.columns), _POINTS_FOR_SAMPLES)
        # A curved drift takes a filter many substeps, above all after the outliers that heavy tails would absorb.
        curved = bool(plan.hidden) and not plan.heavy_tails and _is_dear(plan)
        return _POINTS if not dear else min(points, _POINTS_IF_CURVED) if curved else points

    def of(self, plan: Plan, points: int | None = None, parent: Trial | None = None) -> Trial:
        """Return the plan's trial on at most so many points, from the parameters that it shares with a parent."""
        points = points or self.points_for(plan)
        # An excerpt of more than half would save less than the winner's second fit costs.
        points = points if 2 * points < len(self.data._rows) else len(self.data._rows)
        if points not in self._excerpts:
            self._excerpts[points] = excerpt(self.data, range(self.data.dim), points)
        if (plan, points) not in self._made:
            data, guesses = self._excerpts[points], dict(self._guesses(plan, parent))
            options = replace(self.options, initial=guesses | dict(self.options.initial or {}))
            options = replace(options, most_substeps=_SUBSTEPS_IF_CURVED if _is_dear(plan) else None)
            try:
                self._made[plan, points] = Trial(plan, data, self._fitted(plan, data, options))
            except SdelangError as error:
                self._made[plan, points] = Trial(plan, data, None, error)
            advance("models")
        return self._made[plan, points]

    def _fitted(self, plan: Plan, data: Trajectories, options: Options) -> Fit:
        """Return the plan's fit. A robust filter would fit the core of the noise alone, so it only loses the strays."""
        route = self.route(plan)
        if plan.heavy_tails or not (dict(plan.options).get("robust") and route and route.is_filter):
            return fit_plan(plan, data, options)
        strays = set_aside(model_of(plan.on_scale(None)), data)
        result = fit_plan(plan.with_options(robust=False), strays.data, options)
        result = replace(result, stray=strays.share, _strays=strays.places)
        return result._with_notes([*result._notes, Note(strays.note)])

    def _guesses(self, plan: Plan, parent: Trial | None) -> Iterator[tuple[str, float]]:
        if plan.volatility and not (parent and parent.plan.volatility):
            values = TRANSFORMS[plan.transform].forth(self.data._rows) if plan.transform else self.data._rows
            yield from zip(
                map(plan.unused, ("sigma", "kappa", "xi")),
                volatility_of(self.data._changed(_rows=values)),
                strict=True,
            )
        elif parent and (parent.plan.transform, parent.plan.untransformed, parent.plan.hidden) == (
            plan.transform,
            plan.untransformed,
            plan.hidden,
        ):
            for name in (parameter.name for parameter in model_of(plan).parameters):
                # A size of zero is a point from which no descent moves.
                if (
                    isinstance(estimate := parent.fit._estimates.get(name), ParameterEstimate)
                    and estimate.value
                ):
                    yield name, estimate.value

    def faults(self, trial: Trial) -> list[Finding]:
        """Return how the trial's model misbehaves when it runs in the place of all the data."""
        if trial not in self._faults:
            self._faults[trial] = misbehaviour(trial.fit, self.data, choosing=True)
        return self._faults[trial]

    def known_faults(self, trial: Trial) -> list[Finding]:
        """Return the same, or nothing if the model has not been run."""
        return self._faults.get(trial, [])

    def gain(self, child: Trial, parent: Trial, points: int) -> tuple[float, int]:
        """Return by how much the child predicts the same points better, net of BIC's price, and their number."""
        # Another search would cost more than it tells, so a formula that was found is judged as it is.
        searched = isinstance(parent.plan.drift, Elementary) and not (
            child.plan.effects or parent.plan.effects
        )
        child, parent = (
            self.of(child.plan, points, child),
            parent if searched else self.of(parent.plan, points, parent),
        )
        if child.result is None or parent.result is None:
            return -math.inf, 1
        fits, data = [child.fit, parent.fit], child.data
        alike = {(fit.increments, fit._method.route, fit.stray is None) for fit in fits}
        if (
            child.plan.effects
            or parent.plan.effects
            or (len(alike) == 1 and child.plan.hidden == parent.plan.hidden)
        ):
            (first, count), (second, _) = ((fit.loglik, fit.increments) for fit in fits)
            first = first if child.fit.increments == parent.fit.increments else -math.inf
        else:
            if any(dict(trial.plan.options).get("robust") for trial in (child, parent)):
                data = set_aside(model_of(parent.plan.on_scale(None)), data).data
            (first, count), (second, _) = comparable_logliks(fits, data, as_they_are=True)
            if first == -math.inf and child.data is parent.data and child.plan.hidden == parent.plan.hidden:
                # A curved filter can fail to start in the middle of a path. Its own points are nearly the same.
                count = parent.fit.increments
                first, second = (fit.loglik / fit.increments * count for fit in fits)
        gain = first - second - (self._size(child) - self._size(parent)) * math.log(max(count, 2)) / 2
        return -math.inf if math.isnan(gain) else gain, max(count, 1)

    def _size(self, trial: Trial) -> float:
        """Return the numbers that BIC counts. A searched frequency is three, as its error falls as n^(−3/2)."""
        return trial.fit._free + 3 * (trial.plan.period not in (None, *calendar_periods(self.data)))


def _is_dear(plan: Plan) -> bool:
    """Return whether a filter would have to follow hidden states through a curved drift."""
    return bool(plan.hidden or plan.errors) and plan.drift not in (Polynomial(0), Polynomial(1))


def is_curved(result: Fit) -> bool:
    """Return whether the drift is more than linear in the states, on the scale that was fitted."""
    model = result._scale.model if result._scale else result.model
    model = model.subs({model._template.chain.symbol: 0}) if model._template.chain else model
    return not all(
        f.is_polynomial(*model.state) and sp.total_degree(f, *model.state) < 2 for f in model.drift
    )
