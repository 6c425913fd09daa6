"""Carrying any objective from a start to an estimate with errors, with or without sparse selection."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from sdelang.errors import FitError
from sdelang.estimation.driver.projection import VariableProjection
from sdelang.estimation.notes import CAUTION, NOT_POSITIVE, Note
from sdelang.estimation.objective import Objective
from sdelang.estimation.optimise.fisher_scoring import Descent, descend
from sdelang.estimation.optimise.minimise import minimise, require_defined
from sdelang.estimation.optimise.solution import Solution, standard_errors
from sdelang.estimation.parameters.priors import add_priors, has_priors
from sdelang.estimation.problem.initial_values import default_theta
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import Subspace, subspace_without, without_terms
from sdelang.estimation.selection.pastis import Selection, price_of_a_term
from sdelang.estimation.selection.refit import select_and_refit

Kind = TypeVar("Kind", bound=Objective)
_REFINEMENTS, _SELECTIONS = 6, 6
_QUICK_REFINEMENTS, _QUICK_PASSES = 3, 40
_SIMPLIFIED = Note(
    "The noise seems to vary with the state, but its best formula is negative on part of the data. "
    "So it was kept constant.",
    CAUTION,
)


@dataclass(frozen=True)
class Start:
    """What is known before an objective is minimised."""

    theta: np.ndarray
    left_out: np.ndarray  # the user's terms that are held at zero
    guesses: Mapping[Any, float]  # these are not searched for
    earlier: Sequence[np.ndarray] = ()  # estimates of the same optimum, best first, which spare the search

    @classmethod
    def of(
        cls, problem: Problem, guesses: Mapping[Any, float], earlier: Sequence[np.ndarray] = ()
    ) -> "Start":
        return cls(default_theta(problem, guesses), problem.left_out, guesses, earlier)


def begin(objective: Kind, start: Start, hasty: bool = False) -> tuple[Kind, np.ndarray, int]:
    """Return the objective with its priors, a first θ, and the thinning of the sample on which to improve it."""
    problem, theta, local = objective.problem, start.theta, has_priors(objective)
    # A sample leaves cells empty that the data fill, so local bases start on all the data.
    search = VariableProjection(objective, start.guesses, thin=not local)
    if local and objective.separable and not hasty:
        # While Σ is still flat, the information in a cell tells how many increments it holds.
        add_priors(objective, theta := search.make_defined(theta))
    offered = [without_terms(problem, earlier, start.left_out) for earlier in start.earlier]
    if offered and (known := objective.start_among(offered)):
        add_priors(*known)
        return *known, 1
    if not objective.separable:
        raise objective.undefined(offered[0])
    if objective.penalty is None:
        add_priors(objective, theta := search.make_defined(theta))
    return (
        objective,
        without_terms(problem, search.find(theta), start.left_out),
        1 if local else search.thinning,
    )


def maximise(objective: Objective, start: Start, *, sparse: bool = False, rough: bool = False) -> Solution:
    """Return the estimate with its errors. A `rough` one may stop at the accuracy of a sample."""
    objective, theta, thinning = begin(objective, start)
    if sparse and objective.estimands and objective.dear_derivatives:
        return _selected_by_scores(objective, theta, start.left_out)
    full = _converge(objective, theta, start.left_out, thinning, rough)
    return _selected(full, theta) if sparse and objective.estimands else full


def _free(objective: Objective, left_out: np.ndarray) -> Subspace:
    return subspace_without(objective.problem, (*objective.estimands, *objective.nuisance), left_out)


def _converge(
    objective: Objective, theta: np.ndarray, left_out: np.ndarray, thinning: int = 1, rough: bool = False
) -> Solution:
    """Descend, and again for as long as the estimate asks for a finer approximation of the loss."""
    subspace, regulariser = _free(objective, left_out), 0.0
    near = math.sqrt(3 * thinning * subspace.size) if rough else 0.0
    for _ in range(_REFINEMENTS):
        objective = objective.within(subspace)
        final, final_subspace, descent = minimise(
            objective, theta, subspace, objective.passes, thinning, near
        )
        for strength in objective.regularisers:
            if not descent.converged:
                objective.regularise(regulariser := strength, theta)
                final, final_subspace, descent = minimise(objective, theta, subspace, 2 * objective.passes)
        if not descent.converged or (finer := objective.refined(descent.evaluated)) is objective:
            break
        solved, objective, theta, thinning = objective, finer, descent.evaluated, 1
    else:
        objective = solved
    solution = standard_errors(final, final_subspace, descent, left_out)
    return replace(solution, objective=objective, regulariser=regulariser)


def descended(objective: Objective, theta: np.ndarray, held: np.ndarray) -> tuple[Objective, Descent]:
    """Return a quick descent from θ in which some terms keep their values, with the objective as it was refined."""
    subspace = _free(objective, held)
    for _ in range(_QUICK_REFINEMENTS):
        solved = objective.within(subspace)
        descent = descend(solved, theta, subspace, tolerance=0.05, passes=_QUICK_PASSES)
        theta = descent.evaluated
        if not descent.statistics.usable or (objective := solved.refined(theta)) is solved:
            break
    return solved, descent


def _refit(objective: Objective, starts: Sequence[np.ndarray], left_out: np.ndarray) -> Solution | None:
    """Return the fit without these terms, or None if the loss is defined at none of the starts."""
    objective.regularise(0.0, starts[0])
    objective = objective.within(_free(objective, left_out))
    remaining = [without_terms(objective.problem, start, left_out) for start in starts]
    while remaining and (known := objective.start_among(remaining)):
        remaining = [start for start in remaining if start is not known[1]]
        try:
            return _converge(*known, left_out)
        except FitError:
            if not (remaining and objective.separable):
                raise
    return None


def _selected(full: Solution, first: np.ndarray) -> Solution:
    """Return the sparse fit, chosen from the fit of the whole library."""
    objective, estimate = full.objective, full.descent.theta
    noise = objective.problem.indices(objective.problem.roles.noise)
    objective.regularise(0.0, estimate)
    judged, factor = estimate, full.covariance_factor
    if full.regulariser:
        # The regulariser would pass for a constant in Σ, so one Newton step takes it out.
        judged = estimate - factor @ (factor.T @ objective(estimate).score)

    def refit(selection: Selection, left_out: np.ndarray) -> Solution | None:
        if not selection.dropped.any():
            return full
        sparse = _refit(objective, [selection.theta, estimate, first], left_out)
        if sparse is None or not selection.dropped[noise].any():
            return sparse
        # The selection rests on a quadratic model of the loss, which fails where Σ nears zero.
        return sparse if sparse.descent.bare_value - full.descent.bare_value <= selection.saving else None

    return select_and_refit(full, refit, judged)


def _selected_by_scores(objective: Objective, theta: np.ndarray, excluded: np.ndarray) -> Solution:
    """Return the sparse fit without fitting the whole library. One pass at each small fit tests all the terms."""
    problem, notes = objective.problem, tuple[Note, ...]()
    fits: dict[bytes, Solution | FitError | None] = {}
    leaders: dict[bytes, Solution] = {}

    def refit(selection: Selection, left_out: np.ndarray) -> Solution | None:
        if (key := left_out.tobytes()) not in fits:
            try:
                fits[key] = _refit(objective, [selection.theta, theta], left_out)
            except FitError as error:
                fits[key] = error
        if isinstance(outcome := fits[key], FitError):
            raise outcome
        return outcome

    for _ in range(_SELECTIONS):
        try:
            whole = objective.within(subspace := _free(objective, excluded))
            here = require_defined(whole, theta)
            full = standard_errors(whole, subspace, Descent(theta, here, True), excluded)
            step = full.covariance_factor @ (full.covariance_factor.T @ here.score)
            sparse = select_and_refit(full, refit, theta - step)
        except FitError:
            if not leaders:
                raise
            break
        if not notes and any(
            note.kind == NOT_POSITIVE for note in sparse.objective.notes(sparse.descent.theta)
        ):
            excluded, notes = excluded | _varying_noise(problem), (_SIMPLIFIED,)
            theta = without_terms(problem, theta, excluded)
            continue
        repeated = sparse.left_out.tobytes() in leaders
        leaders[sparse.left_out.tobytes()] = replace(sparse, notes=(*sparse.notes, *notes))
        if repeated:
            break
        objective, theta = sparse.objective, sparse.descent.evaluated
    price = price_of_a_term(problem.size)
    return min(leaders.values(), key=lambda leader: leader.descent.value + price * leader.degrees_of_freedom)


def _varying_noise(problem: Problem) -> np.ndarray:
    """Return flags for the terms of the noise's unknowns, but for their constants."""
    varying = np.zeros(problem.size, dtype=bool)
    for unknown in set(problem.unknowns).intersection(problem.roles.noise):
        basis = problem.bases[unknown.index]
        if basis.has_terms and basis.constant_term is not None:
            varying[problem.places[unknown]] = np.arange(basis.size) != basis.constant_term
    return varying
