"""Where a search begins: at the user's `initial` values, or else at plain ones of the right size."""

import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand
from sdelang.errors import ModelError
from sdelang.estimation.problem.problem import Problem


def checked_guesses(initial: Any, names: list[str], others: Container[str] = ()) -> dict[str, float]:
    """Return the guesses by name, once each is a finite number for a free parameter or one of the `others`."""
    if not isinstance(initial, Mapping | None):
        raise ModelError("initial is a dict from parameter to number, as in initial={k: 2.0}.")
    guesses = {}
    for key, value in (initial or {}).items():
        if str(key) not in names and str(key) not in others:
            raise ModelError(f"initial names {key}, which is not among the free parameters {names}.")
        try:
            guesses[str(key)] = number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise ModelError(f"The initial value of {key} must be a finite number; got {value!r}.")
    return guesses


def read_initial(problem: Problem, initial: Any) -> dict[Any, float]:
    """Return the guesses by estimand, and by the number of the state for where a hidden one starts."""
    by_name: dict[str, Any] = {
        problem.original(o).name: o for o in problem.roles.free if isinstance(o, sp.Symbol)
    }
    guesses, by_name = checked_guesses(initial, list(by_name), problem.hidden), by_name | dict(problem.hidden)
    return {by_name[name]: value for name, value in guesses.items()}


def default_theta(problem: Problem, guesses: Mapping[Any, float]) -> np.ndarray:
    """Return a θ with no drift, and independent noises of about the right size."""
    roles, variances = problem.roles, problem.variances
    theta = np.zeros(problem.size)
    for estimand in roles.free:
        if estimand in roles.variance_of:
            level = variances[roles.variance_of[estimand]] if estimand in roles.linear_noise else 1.0
        else:
            level = float(estimand not in roles.linear_drift and estimand not in roles.linear_noise)
        if isinstance(estimand, sp.Symbol) and problem.original(estimand).is_nonpositive:
            level = -level
        set_level(problem, theta, estimand, guesses.get(estimand, level))
    theta[problem.indices(problem.nuisance)] = variances[list(problem.noiseless)]
    return theta


def set_level(problem: Problem, theta: np.ndarray, estimand: Estimand, level: float) -> None:
    """Make a parameter equal to `level`, or a function roughly so."""
    basis = problem.basis(estimand)
    theta[problem.places[estimand]] = level * basis.one if basis else level
