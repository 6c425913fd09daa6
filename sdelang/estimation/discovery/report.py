"""What a fit says of the formulas that it found: each as a function with errors, its rivals, and any doubt."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.estimation.discovery.direct import Found
from sdelang.estimation.discovery.refine import Formula
from sdelang.estimation.discovery.terms import factors_in
from sdelang.estimation.discovery.wording import Written, as_text
from sdelang.estimation.notes import REMARK, RIVAL, Note
from sdelang.estimation.result.covariance import Covariance
from sdelang.estimation.result.estimates import CovarianceEstimate, FunctionEstimate, histogram_of
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.selection import pastis
from sdelang.language.calculus import differentiate
from sdelang.language.fitted import Coefficient, Expansion
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.spaces.span import Listed
from sdelang.language.unknown import Entry, Unknown

# Rivals are listed from so many numbers fewer than the winner has, to so many more.
_FEWER, _MORE = 2, 1
# Formulas whose losses are so close are one function in other words.
_SAME = 0.02


def with_formulas(result: Fit, words: Mapping[Unknown, Written], found: Mapping[Unknown, Found]) -> Fit:
    """Return the fit that also answers to the name of each unknown, and of each `Covariance`."""
    formulas: dict[str, Any] = {u.name: _function(result, u.name, words[u], found[u]) for u in words}
    for matrix in {unknown.matrix for unknown in words if isinstance(unknown, Entry)}:
        members = {u.name: formulas[u.name] for u in words if getattr(u, "matrix", None) == matrix}
        formulas[matrix.name] = CovarianceEstimate(matrix, members)
    return replace(result, _formulas=formulas)


def _function(result: Fit, name: str, words: Written, found: Found) -> FunctionEstimate:
    """Return the fitted formula. Its derivatives by the constants are terms of no weight, which carry their errors."""
    values = {key.name: value for key, value in result.model._values.items()}
    variables = sp.symbols(f"x:{len(words.variables)}", real=True)
    formula, symbols = words(*variables), [*words.coefficients, *words.constants]
    numbers = {symbol: sp.Float(float(values[symbol.name])) for symbol in symbols}
    terms = tuple(differentiate(formula, symbol).xreplace(numbers) for symbol in symbols) or (sp.S.One,)
    coefficients = [values[symbol.name] for symbol in words.coefficients]
    coefficients += [Coefficient(0.0, 1)] * (len(terms) - len(coefficients))
    covariance = np.zeros((1, 1))
    if symbols:
        joint = Covariance(result._estimates, result._joint, result._free, local=True)
        covariance = joint.between(np.array([joint.form_of(symbol.name, "") for symbol in symbols]))
    expansion = Expansion(
        name, Listed(variables, terms, (), ()), tuple(map(float, coefficients)), tuple(coefficients)
    )
    errors = np.sqrt(covariance.diagonal())
    return FunctionEstimate(expansion, found.arguments, covariance, errors, histogram_of(found.sample))


def with_rivals(result: Fit, found: Mapping[Unknown, Found]) -> Fit:
    """Return the fit with the rivals of each formula that could have been more than a polynomial, and any doubts."""
    spaces = {u: u.space for u in found if isinstance(u.space, Elementary)}
    searched = [
        (u.name, found[u].formulas[0], found[u]) for u, s in spaces.items() if s.functions or s.patterns
    ]
    result = replace(result, _rivals=tuple(row for one in searched for row in _rivals_of(*one)))
    return result._with_notes([*result._notes, *(note for one in searched for note in _doubts_of(*one))])


def _rivals_of(name: str, winner: Formula, found: Found) -> Iterator[tuple[str, str, float, int, str]]:
    """Yield a row for the likeliest formula of each size near the winner's, and for any that the data cannot reject."""
    by_size = {formula.size: formula for formula in sorted(found.formulas, key=lambda formula: -formula.loss)}
    near = [
        f for size, f in by_size.items() if -_FEWER <= size - winner.size <= _MORE and size != winner.size
    ]
    listed = {id(f): f for f in (winner, *near, *undecided(winner, found)[:2])}
    for formula in sorted(listed.values(), key=lambda formula: (formula.size, formula.loss)):
        close = any(formula is other for other in undecided(winner, found))
        verdict = (
            "chosen"
            if formula is winner
            else "as good"
            if close
            else "worse"
            if formula.loss > winner.loss
            else "too long"
        )
        yield name, as_text(formula, found.arguments), winner.loss - formula.loss, formula.size, verdict


def undecided(winner: Formula, found: Found) -> list[Formula]:
    """Return the other formulas that are about as cheap as the winner, or no longer and about as likely."""
    return [
        formula
        for formula in found.formulas
        if abs(formula.loss - winner.loss) > _SAME
        and (
            formula.cost < winner.cost + pastis.RIVAL
            or (formula.size <= winner.size and formula.loss < winner.loss + pastis.RIVAL)
        )
    ]


def _doubts_of(name: str, winner: Formula, found: Found) -> Iterator[Note]:
    """Yield a note if the data cannot choose the form. It is a warning unless the winner is the simplest kind."""
    if others := sorted(
        undecided(winner, found), key=lambda formula: (formula.size > winner.size, formula.loss)
    ):
        yield Note(
            f"The data cannot choose the form of {name}: {as_text(others[0], found.arguments)} fits about as well. "
            "Trust its values among the data, and not its terms. Data over a wider range would tell them apart.",
            RIVAL if factors_in(winner.terms) else REMARK,
        )
