"""Fitting a model with `Elementary` unknowns: find a formula for each, write it into the model, and fit that."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.derive.model.dependence import slot_derivative
from sdelang.errors import DataError, FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.context import in_context
from sdelang.estimation.discovery import report
from sdelang.estimation.discovery.direct import Found, place_of, points_of, search_increments
from sdelang.estimation.discovery.indirect import search_stand_in, stand_in
from sdelang.estimation.discovery.moments import Dynamics, expression_at
from sdelang.estimation.discovery.refine import Refiner
from sdelang.estimation.discovery.search import prices_for
from sdelang.estimation.discovery.terms import constants_in, form_of
from sdelang.estimation.discovery.wording import rounded, written
from sdelang.estimation.estimator import Data
from sdelang.estimation.filled_in import without_filled
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smoothed_moments
from sdelang.estimation.strays import set_aside
from sdelang.language.calls import calls_in
from sdelang.language.model import Model
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.unknown import Unknown

Fitter = Callable[[Model, Data, Options], Fit]
# Smoothed states lean towards the model that smoothed them, so the search is repeated from its own result.
_SMOOTHINGS, _RUNNERS_UP = 3, 2


def searched_unknowns(model: Model) -> list[Unknown]:
    return [unknown for unknown in model.unknowns if isinstance(unknown.space, Elementary)]


def discovered(model: Model, data: Data, options: Options, fit: Fitter) -> Fit:
    """Return the fit of the best formulas. `fit` fits a model that has none to search for."""
    return _Discovery(model, data, options, fit).run()


class _Trial(NamedTuple):
    """The fit of the first formula for each unknown."""

    choice: dict[Unknown, Found]
    result: Fit

    @property
    def cost(self) -> float:
        return (
            sum(own.formulas[0].cost - own.formulas[0].loss for own in self.choice.values())
            - self.result.loglik
        )


def _forms(choice: Mapping[Unknown, Found], but: Unknown | None = None) -> tuple[Any, ...]:
    return tuple(form_of(own.formulas[0].terms) for unknown, own in choice.items() if unknown != but)


def _as_judged(unknown: Unknown, best: _Trial, trials: Iterable[_Trial]) -> Found:
    """Return the formulas for one unknown that were fitted, each with the likelihood of its own fit."""
    alike = [trial for trial in trials if _forms(trial.choice, unknown) == _forms(best.choice, unknown)]
    formulas = [t.choice[unknown].formulas[0]._replace(loss=-t.result.loglik, cost=t.cost) for t in alike]
    return best.choice[unknown]._replace(formulas=sorted(formulas, key=lambda formula: formula.cost))


class _Discovery:
    def __init__(self, model: Model, data: Data, options: Options, fit: Fitter) -> None:
        self.model, self.data, self.options, self.fit = model, data, options, fit
        self.hidden = bool(model._template.observed)
        seen = without_filled(model, data if isinstance(data, Trajectories) else data._first_chunk())[0]
        self.seen = set_aside(model, seen).data if options.robust else seen
        exact = not (self.hidden or options.noisy)
        places = {unknown: place_of(model, unknown, exact) for unknown in searched_unknowns(model)}
        self.direct = {unknown: place for unknown, place in places.items() if place}
        self.indirect = [unknown for unknown, place in places.items() if not place]
        self.calls = {u: [n for n in calls_in(*model._template.expressions) if n.source == u] for u in places}
        self.guesses = {str(key): value for key, value in (options.initial or {}).items()}

    def run(self) -> Fit:
        pilot, trials = self._pilot(), dict[Any, _Trial]()
        found = {unknown: self._from_stand_in(unknown, pilot) for unknown in self.indirect if pilot}
        for _ in range(_SMOOTHINGS if self.hidden and self.direct else 1):
            found, known = found | (self._from_increments(pilot) if self.direct else {}), len(trials)
            if lost := next((unknown for unknown in found if not found[unknown].formulas), None):
                raise DataError(
                    f"These data are too few, or vary too little, to find a formula for {lost.name}. Use Polynomial."
                )
            for choice in self._choices(found):
                if (forms := _forms(choice)) not in trials:
                    with contextlib.suppress(*[FitError] * bool(trials)):
                        trials[forms] = _Trial(choice, self._refitted(choice))
            pilot = (best := min(trials.values(), key=lambda trial: trial.cost)).result
            if len(trials) == known:
                break
        judged = {unknown: _as_judged(unknown, best, trials.values()) for unknown in self._judged(found)}
        return report.with_rivals(best.result, best.choice | judged)

    def _judged(self, found: Mapping[Unknown, Found]) -> list[Unknown]:
        """Return the unknowns whose evidence only suggests, since it is of smoothed states or of a stand-in."""
        return list(found) if self.hidden else self.indirect

    def _choices(self, found: dict[Unknown, Found]) -> Iterator[dict[Unknown, Found]]:
        """Yield the search's own choice, and then the runners-up that only a fit can judge."""
        yield found
        for unknown in self._judged(found):
            own = found[unknown]
            for rival in report.undecided(own.formulas[0], own)[:_RUNNERS_UP]:
                yield found | {
                    unknown: own._replace(formulas=sorted(own.formulas, key=lambda f: f is not rival))
                }

    def _pilot(self) -> Fit | None:
        """Return a fit with plain spaces in place of the searched ones, if the search needs any of its estimates."""
        equations = self.model._template
        needed = sp.Tuple(
            *equations.drift, *(expression_at(equations, place) for place in self.direct.values())
        )
        others = {node.source for node in calls_in(needed)}.intersection(self.model.unknowns) - set(
            self.direct
        )
        essential = bool(self.hidden or self.indirect or others)
        if not essential and needed.free_symbols.isdisjoint(self.model.parameters):
            return None
        spaces: dict[Unknown, Space] = {
            unknown: stand_in(unknown.name, len(self.calls[unknown][0].args), self.seen._rows[..., 0].size)
            for unknown in self.indirect
        }
        for unknown, place in self.direct.items():
            cubic = len(place) == 1 and len(self.calls[unknown][0].args) <= 2
            spaces[unknown] = Polynomial(3 if cubic else 1 if len(place) == 1 else 0)
        options = replace(self.options, sparse=False, repeated=True)
        try:
            pilot = self.fit(self.model._in_spaces(spaces), self.data, options)
        except FitError:
            if essential:
                raise
            return None
        self.guesses |= {p.name: float(pilot.model._numbers[p]) for p in self.model.parameters}
        return pilot

    def _from_stand_in(self, unknown: Unknown, pilot: Fit) -> Found:
        assert isinstance(unknown.space, Elementary)
        equations, calls = self.model._template, self.calls[unknown]
        changes = (
            sp.Add(*(slot_derivative(e, n) for n in calls if not any(n.orders)))
            for e in equations.expressions
        )
        variances = [
            equations.covariance[i][i].as_independent(calls[0].func, as_Add=False)[1]
            for i in range(len(equations.moved))
        ]
        return search_stand_in(
            pilot[unknown.name], unknown.space, all(change == 0 for change in changes), calls[0] in variances
        )

    def _from_increments(self, pilot: Fit | None) -> dict[Unknown, Found]:
        model = self.model._latent
        fitted = {key.name: value for key, value in pilot.model._values.items()} if pilot else {}
        held = {u: fitted[u.name] for u in model.unknowns if u not in self.direct and u.name in fitted}
        held |= {u: pilot[u.name]._expansion for u in self.indirect if pilot}
        equations = model._with(held)._written
        values = {p: float(fitted.get(p.name, self.guesses.get(p.name, 1.0))) for p in model.parameters}
        states = _smoothed(pilot, self.seen) if pilot and self.hidden else self.seen
        dynamics = Dynamics(equations, values)
        found = search_increments(dynamics, points_of(model, states, self.options.noisy), self.direct)
        self.guesses |= {p.name: value for p, value in dynamics.values.items() if value != values[p]}
        return found

    def _refitted(self, found: Mapping[Unknown, Found]) -> Fit:
        """Return the fit of the best formulas. Constants that the whole likelihood cannot settle keep their values."""
        try:
            return self._fitted(found, held=False)
        except FitError as error:
            if not any(constants_in(own.formulas[0].terms) for own in found.values()):
                raise
            result, cause = self._fitted(found, held=True), str(error).split(". ")[0]
            note = Note(
                f"The constants inside the functions are the search's own, and have no errors. {cause}.",
                CAUTION,
            )
            return result._with_notes([*result._notes, note])

    def _fitted(self, found: Mapping[Unknown, Found], held: bool) -> Fit:
        model, words, notes = self.model, {}, list[Note]()
        taken = {
            item.name for item in (*model._template.parameters, *model._state, *model._template.functions)
        }
        for unknown in searched_unknowns(model):
            space = cast(Elementary, unknown.space)
            own, winner = found[unknown], found[unknown].formulas[0]
            formula, sentences = rounded(
                winner, Refiner(own.evidence, prices_for(own.evidence, space)), unknown.name
            )
            words[unknown] = written(formula, unknown.name, own.arguments, taken)
            words[unknown] = words[unknown].with_constants_held() if held else words[unknown]
            notes += map(Note, sentences)
        model = model.subs(words)
        guesses = self.guesses | {
            s.name: v for own in words.values() for s, v in (own.coefficients | own.constants).items()
        }
        names = {symbol.name for symbol in (*model.parameters, *model.state)}
        initial = {name: value for name, value in guesses.items() if name in names and math.isfinite(value)}
        # Without unknowns, `sparse` would select again among the terms that were just chosen.
        options = replace(self.options, initial=initial, sparse=self.options.sparse and bool(model.unknowns))
        result = report.with_formulas(self.fit(model, self.data, options), words, found)
        notes.append(
            Note("The formulas were found by a search, and the errors are conditional on their form.")
        )
        return result._with_notes([*result._notes, *notes])


def _smoothed(result: Fit, data: Trajectories) -> Trajectories:
    """Return the smoothed states, with the model's inputs beside them."""
    model, (mean, _, filled, _) = result.model, smoothed_moments(in_context(result, data, "fit"), "fit")
    inputs = list(match_columns(model._columns, filled))[len(model._template.observed) :]
    rows = np.hstack([mean[:, : len(model.state)], filled._rows[:, inputs]])
    return Trajectories._unchecked(
        rows, filled._lengths, filled._clock, model._names, bool(np.isnan(rows).any())
    )
