"""The selection loop: choose terms from a quadratic model of the loss, and fit again without the others."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdelang.errors import FitError
from sdelang.estimation.notes import RIVAL, notes_of
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.selection.pastis import Selection, protections, select
from sdelang.estimation.selection.unseen import unseen_terms

# From a selection and all the terms that it leaves out, to their fit; or None if that fit will not do.
Refit = Callable[[Selection, np.ndarray], Solution | None]
_PRUNINGS, _LEEWAY = 4, 1.5


def select_and_refit(full: Solution, refit: Refit, judged: np.ndarray) -> Solution:
    """Return the fit of the terms that earn their place, by the information of the `full` model.

    The first selection is made at `judged`, and any later ones at the full estimate. Each time that a refit
    fails, more terms of Σ are exempted, since it must stay positive.
    """
    problem = full.objective.problem
    whole, tails = _with_sandwich(full)
    failure = FitError("The fit failed once terms had been dropped. Use sparse=False, or a smaller space.")
    for protected in protections(problem, full.objective.estimands):
        selection = select(problem, whole.information_factor, judged, full.left_out, protected, tails)
        selection = replace(selection, saving=selection.saving * _inflation(whole, full))
        try:
            sparse = _refitted(full, selection, refit)
        except FitError as error:
            sparse, failure = None, error
        if sparse is not None:
            sparse = _pruned(sparse, refit, protected)
            unseen = unseen_terms(whole, judged, sparse.left_out, selection.ambiguous)
            return replace(sparse, notes=notes_of(selection.rivals, RIVAL), unseen=unseen)
        judged = full.descent.theta
    raise failure


def _refitted(larger: Solution, selection: Selection, refit: Refit) -> Solution | None:
    """Return the fit without the dropped terms, unless nothing would be left of a variance."""
    problem, left_out = larger.objective.problem, larger.left_out | selection.dropped
    variances = (problem.places[estimand] for estimand in problem.roles.variance_of)
    if any(left_out[place].all() and selection.dropped[place].any() for place in variances):
        return None
    return refit(selection, left_out)


def _pruned(kept: Solution, refit: Refit, protected: np.ndarray) -> Solution:
    """Return the fit without the terms that no longer earn their place under its own weights."""
    for _ in range(_PRUNINGS):
        widened, tails = _with_sandwich(kept)
        problem, theta = kept.objective.problem, kept.descent.theta
        choice = select(
            problem, widened.information_factor, theta, kept.left_out, protected, tails, again=True
        )
        try:
            smaller = (
                _refitted(kept, replace(choice, saving=math.inf), refit) if choice.dropped.any() else None
            )
        except FitError:
            break
        allowed = _LEEWAY * choice.saving * max(tails, _inflation(widened, kept))
        if smaller is None or smaller.descent.bare_value - kept.descent.bare_value > allowed:
            break
        kept = smaller
    return kept


def _with_sandwich(solution: Solution) -> tuple[Solution, float]:
    """Return the solution with sandwich errors and 1, or else as it is with the factor that Σ's variances lack."""
    excess = solution.objective.excess(solution.descent.theta)
    widened = solution.allowing_for(excess)
    return widened, max(excess.factor, 1.0) if excess and widened is solution else 1.0


def _inflation(widened: Solution, plain: Solution) -> float:
    """Return the most by which the sandwich errors exceed the plain ones, in variance."""
    if widened is plain:
        return 1.0
    return float(np.linalg.norm(plain.information_factor @ widened.covariance_factor, 2) ** 2)
