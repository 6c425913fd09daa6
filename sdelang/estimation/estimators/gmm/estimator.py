"""The generalised method of moments, with instruments from a pilot fit by Euler's likelihood.

See "Generalized method of moments estimation", The New Palgrave Dictionary of Economics, 2nd edition, 2008.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sdelang.derive.moments.conditions import Correction
from sdelang.errors import DataError, FitError
from sdelang.estimation.combinations import COARSE, FILTER, Options, Remedy
from sdelang.estimation.driver.resolution import coarsened
from sdelang.estimation.driver.start import Attempt
from sdelang.estimation.estimator import Allowance, Data, Estimate, Estimator, Summary
from sdelang.estimation.estimators.gmm.compiled import CompiledConditions
from sdelang.estimation.estimators.gmm.fields import FieldConditions
from sdelang.estimation.estimators.gmm.innovations import corrected
from sdelang.estimation.estimators.gmm.objective import MomentConditions
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihoods.euler.innovations import euler_innovations
from sdelang.estimation.likelihoods.euler.kinds import euler_likelihood
from sdelang.estimation.notes import CAUTION, MEASUREMENT, NOT_POSITIVE, Note, RemediableError
from sdelang.estimation.optimise.cholesky import solving
from sdelang.estimation.optimise.fisher_scoring import Descent, descend
from sdelang.estimation.optimise.solution import Solution, standard_errors
from sdelang.estimation.problem.initial_values import read_initial
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import subspace_without, without_terms
from sdelang.estimation.result.reported import allowance_for
from sdelang.estimation.result.summary import summarise
from sdelang.estimation.selection.pastis import Selection
from sdelang.estimation.selection.refit import select_and_refit
from sdelang.language.model import Model

# Windows in the sample on which the conditions are first solved, and in the one that gives their variance.
_FIRST_SAMPLE, _VARIANCE_SAMPLE = 65_536, 300_000
# Instruments are too weak once the drift's variance is this many times the pilot's.
_MOST_WIDENED = 100
_PASSES, _TOLERANCE, _COARSE_ROUNDS = 100, 1e-3, 5
SANDWICH_NOTE = Note("The errors are sandwich estimates.")
_PILOT = MaximumLikelihood(rough=True)
_CONDITIONS: dict[str, Callable[[Estimate, Correction], MomentConditions]] = {
    "sde": CompiledConditions,
    "particles": CompiledConditions,
    "field": FieldConditions,
}


class MomentEstimator(Estimator[Estimate]):
    def estimate(self, model: Model, data: Data, options: Options) -> Estimate:
        """Return the estimate at the pilot's resolution, or a coarser one if the pilot's bias passed for detail."""
        plain = replace(options, sparse=False)
        pilot = _PILOT.estimate(model, data, plain)
        if any(pilot.problem.levels.values()):
            trial = _from_pilot(pilot, plain)
            if (fewer := coarsened(trial)) is not pilot.problem:
                attempt = Attempt(euler_likelihood(fewer), read_initial(fewer, options.initial))
                pilot = _PILOT.at_fixed_resolution(attempt, plain)
            elif not options.sparse:
                return trial
        return _from_pilot(pilot, options)

    def innovations(self, estimate: Estimate) -> Innovations:
        return corrected(euler_innovations(estimate.problem, estimate.theta), estimate.options.correction)

    def allowing_for(self, estimate: Estimate, innovations: Innovations) -> Allowance[Estimate]:
        return allowance_for(estimate, innovations)

    def summarise(self, estimate: Estimate) -> Summary:
        return summarise(estimate)


def _from_pilot(pilot: Estimate, options: Options) -> Estimate:
    problem, correction = pilot.problem, options.correction
    measurement, notes = None, []
    with solving(problem.size):
        conditions = _CONDITIONS[problem.model._kind](pilot, correction)
        if conditions.windows.count * len(problem.model._state) <= 2 * problem.size + 2:
            raise DataError(
                f"{correction} needs runs of {correction.window_length + 1} points with none missing. The data have "
                f"{conditions.windows.count:,}, for {problem.size:,} coefficients."
            )
        descent = _solve(conditions, pilot.theta)
        if correction.noisy:
            measurement, sizes = conditions.reported(conditions.sums(descent.evaluated).measurement)
            notes.append(Note(f"The measurement noise has a standard deviation of {sizes}.", MEASUREMENT))
        penalty = pilot.solutions[-1].objective.penalty
        local = penalty is not None and penalty.any()
        conditions.weigh_by_variance(
            descent.theta, 1 if local else conditions.windows.thinning_for(_VARIANCE_SAMPLE)
        )
        solution = _with_errors(conditions, descent.evaluated, problem.left_out)
        if options.sparse:
            solution = _selected(conditions, solution)
        dropped = np.count_nonzero(solution.left_out & ~problem.left_out)
        solution = replace(solution, degrees_of_freedom=pilot.degrees_of_freedom - dropped)
        loglik, negative = _assess(problem, solution.descent.theta, correction)
    notes += [
        SANDWICH_NOTE,
        *problem.notes,
        *solution.notes,
        *negative,
        *_weak_instruments(pilot, solution, correction),
    ]
    return Estimate(options, (solution,), loglik, tuple(notes), measurement)


def _descend(
    conditions: MomentConditions, theta: np.ndarray, left_out: np.ndarray, thinning: int = 1
) -> Descent:
    subspace = subspace_without(conditions.problem, conditions.estimands, left_out)
    tolerance = _TOLERANCE if thinning == 1 else 0.1
    return descend(
        conditions,
        theta,
        subspace,
        tolerance=tolerance,
        passes=_PASSES,
        thinning=thinning,
        near=30 * _TOLERANCE,
    )


def _solve(conditions: MomentConditions, theta: np.ndarray) -> Descent:
    """Return the root of the conditions. They allow for Λ, which their own sums estimate in a first round."""
    problem, correction = conditions.problem, conditions.correction
    thinning = 1 if problem.has_local_basis else conditions.windows.thinning_for(_FIRST_SAMPLE)
    if thinning > 1 or correction.noisy:
        # Over coarse steps, the estimates of Λ and Σ each need the other.
        for _ in range(_COARSE_ROUNDS if correction.coarse and correction.noisy else 1):
            first = _descend(conditions, theta, problem.left_out, thinning)
            if not first.converged:
                break
            if correction.noisy:
                conditions.allow_for(conditions.sums(first.evaluated, thinning).measurement)
            theta = first.theta
    descent = _descend(conditions, theta, problem.left_out)
    if not descent.statistics.usable:
        raise FitError(
            f"With {correction}, the model is not defined at the last point of some run, or its derivatives "
            "are not. Keep the data inside the model's domain, with bounds or by setting such points to NaN."
        )
    if not descent.converged or descent.value > 1:
        raise FitError(
            f"With {correction}, no values of the unknowns match the data. The steps may be too coarse, or the "
            "measurement noise too large, for the dynamics to show. A simpler model may still be determined."
        )
    return descent


def _with_errors(conditions: MomentConditions, start: np.ndarray, left_out: np.ndarray) -> Solution:
    subspace = subspace_without(conditions.problem, conditions.estimands, left_out)
    return standard_errors(conditions, subspace, _descend(conditions, start, left_out), left_out)


def _selected(conditions: MomentConditions, full: Solution) -> Solution:
    """Return the sparse estimate. Terms that are dropped keep their conditions, which then sharpen the others."""

    def refit(selection: Selection, left_out: np.ndarray) -> Solution:
        start = without_terms(conditions.problem, selection.theta, left_out)
        return _with_errors(conditions, start, left_out) if selection.dropped.any() else full

    return select_and_refit(full, refit, full.descent.theta)


def _assess(problem: Problem, theta: np.ndarray, correction: Correction) -> tuple[float, list[Note]]:
    """Return Euler's log-likelihood, and a warning if Σ is not positive, which the conditions allow."""
    euler = euler_likelihood(problem)
    loglik = euler.loglik(theta, floor=1e-12)
    if not loglik.not_positive:
        return loglik.value, []
    if loglik.not_positive > loglik.increments / 2 and not correction.noisy:
        raise RemediableError(
            "With coarse=True, Σ comes out negative on most of the data: over a step, the drift dwarfs the noise.",
            Remedy(
                'Use method="filter" in its place, which follows the drift through each step.',
                [FILTER],
                [COARSE],
            ),
            Remedy("Sample more finely."),
        )
    if loglik.not_positive > loglik.increments / 2:
        raise FitError(
            f"With {correction}, Σ comes out negative on most of the data. The measurement "
            "noise may hide the dynamics: use more data, or keep only every n-th point so that the state "
            "moves further in a step."
        )
    text = (
        f"The corrected Σ is not positive at {loglik.not_positive:,} of {loglik.increments:,} increments. A simulation "
        "takes it as zero there. A smaller space for the noise avoids this."
    )
    return euler.loglik(theta, floor=1e-2).value, [Note(text, NOT_POSITIVE)]


def _weak_instruments(pilot: Estimate, solution: Solution, correction: Correction) -> Iterator[Note]:
    problem = pilot.problem
    moving = problem.indices(problem.roles.drift_only)
    ratios = pilot.solutions[-1].information_factor[:, moving] @ solution.covariance_factor[moving]
    widened = np.sum(ratios**2) / max(len(moving), 1)
    if widened > _MOST_WIDENED and any(estimand in problem.unknowns for estimand in problem.roles.drift_only):
        yield Note(
            f"With {correction}, the drift's errors are {math.sqrt(widened):.0f} times those of an ordinary fit: "
            "its space has detail finer than the state moves in a few steps. Use a smaller or smoother space.",
            CAUTION,
        )
