"""From solved numbers to a result in the user's terms."""

import math

import numpy as np
import sympy as sp

from sdelang.errors import warn
from sdelang.estimation.estimates import FunctionEstimate, ParameterEstimate
from sdelang.estimation.methods import Outcome
from sdelang.estimation.result import Fit
from sdelang.language.fitted import Coefficient, Expansion

# Rounding all printed numbers moves the fit by less than this many standard errors.
_ROUNDING = 0.1
_FEWEST_DIGITS = 4


def build_fit(outcome: Outcome, method: str) -> Fit:
    problem, theta = outcome.problem, outcome.theta
    free = sum(solution.spread.shape[1] for solution in outcome.solutions) - sum(
        np.isin(problem.indices(problem.slack), solution.indices).sum() for solution in outcome.solutions
    )
    values, estimates = {}, {}
    for owner in problem.roles.free:
        place, basis, original = problem.places[owner], problem.basis(owner), problem.original(owner)
        spread, information = _errors(outcome, place)
        to_user, from_user = (basis.to_user, basis.from_user) if basis else (np.eye(1), np.eye(1))
        stderrs = np.linalg.norm(to_user @ spread, axis=1)
        sensitivities = np.sqrt(abs(np.sum(from_user * (information @ from_user), axis=0)) * max(free, 1))
        coefficients = tuple(map(_rounded, (to_user @ theta[place]).tolist(), sensitivities.tolist()))
        if basis is None:
            values[original] = coefficients[0]
            estimates[original.name] = ParameterEstimate(
                original.name, coefficients[0].value, float(stderrs[0])
            )
            _check_sign(original, coefficients[0].value, outcome)
        else:
            values[original] = Expansion(original.name, basis, tuple(theta[place].tolist()), coefficients)
            estimates[original.name] = FunctionEstimate(
                values[original], problem.arguments(owner), spread @ spread.T, stderrs
            )
    for message in outcome.warnings:
        warn(message)
    notes = list(outcome.warnings)
    if problem.increments.on_bounds:
        notes.append(
            f"{problem.increments.on_bounds:,} increments that start on or outside a bound were left out."
        )
    if problem.noiseless:
        names = ", ".join(problem.model.state[i].name for i in problem.noiseless)
        notes.append(
            f"{names}: no noise of its own, so fitted by least squares and left out of the likelihood."
        )
    model = problem.model._with(values)
    return Fit(model, method, outcome.loglik, problem.increments.count, tuple(notes), int(free), estimates)


def _errors(outcome: Outcome, place: slice) -> tuple[np.ndarray, np.ndarray]:
    """An owner's rows of the spread, and its block of the information with all else held."""
    solution = next(s for s in reversed(outcome.solutions) if place.start in s.indices)
    first = np.searchsorted(solution.indices, place.start)
    rows = slice(first, first + place.stop - place.start)
    return solution.spread[rows], solution.root[:, rows].T @ solution.root[:, rows]


def _rounded(value: float, sensitivity: float) -> Coefficient:
    """`sensitivity` is how many standard errors the fit moves for a unit change of this number."""
    resolved = abs(value) * sensitivity / _ROUNDING
    digits = math.ceil(math.log10(resolved) + 0.7) if 0 < resolved < math.inf else 0
    return Coefficient(value, min(max(digits, _FEWEST_DIGITS), 17))


def _check_sign(symbol: sp.Symbol, value: float, outcome: Outcome) -> None:
    if (symbol.is_nonnegative and value < 0) or (symbol.is_nonpositive and value > 0):
        outcome.warnings.append(
            f"{symbol} was declared {'positive' if value < 0 else 'negative'}, but the data favour "
            f"{value:.4g}. Check the sign of its term, or drop the term."
        )
