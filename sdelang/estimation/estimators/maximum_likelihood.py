"""Maximum likelihood, for any likelihood: find a start, choose the resolutions, maximise, and review."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sdelang.errors import FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.maximise import Start, maximise
from sdelang.estimation.driver.profiles import review_of_errors
from sdelang.estimation.driver.resolution import choose_resolution
from sdelang.estimation.driver.start import Attempt, attempts
from sdelang.estimation.estimator import Allowance, Data, Estimate, Estimator, Summary
from sdelang.estimation.estimators.per_path import (
    per_path_innovations,
    varying_parameters,
    with_values_per_path,
)
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.likelihoods.euler.kinds import euler_likelihood, euler_likelihood_of
from sdelang.estimation.likelihoods.euler.likelihood import regulariser_warning
from sdelang.estimation.notes import Note
from sdelang.estimation.optimise.cholesky import solving
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.parameters.declared import notes_on_declared
from sdelang.estimation.problem.initial_values import read_initial
from sdelang.estimation.result.reported import allowance_for
from sdelang.estimation.result.summary import summarise
from sdelang.language.model import Model

# A scale within this many standard errors of zero is zero, if that costs no more log-likelihood than this.
_ZERO, _FREE = 0.02, 1e-3


@dataclass(frozen=True)
class MaximumLikelihood(Estimator[Estimate]):
    likelihood_of: Callable[[Model, Data, Options], Likelihood] = euler_likelihood_of
    rough: bool = False  # for a pilot that only supplies weights, the accuracy of a sample will do
    finish: Callable[[Solution], Solution] | None = None  # gives better errors than the descent's own

    def estimate(self, model: Model, data: Data, options: Options) -> Estimate:
        likelihood = self.likelihood_of(model, data, options)
        if not options.per_path:
            return self.from_any_start(likelihood, options)
        varying = varying_parameters(likelihood.problem, options.per_path)
        pooled = replace(self, rough=True).from_any_start(likelihood, replace(options, sparse=False))
        return reviewed(with_values_per_path(pooled, varying, options))

    def from_any_start(self, likelihood: Likelihood, options: Options) -> Estimate:
        """Return the estimate from the first start that leads to one."""
        guesses, failure = read_initial(likelihood.problem, options.initial), None
        estimate = functools.partial(self.at_fixed_resolution, options=options)
        with likelihood.computing():
            for attempt in attempts(likelihood, guesses, options.sparse, euler_likelihood):
                try:
                    return choose_resolution(attempt, estimate)
                except FitError as error:
                    failure = error if attempt.plain else failure
        assert failure is not None
        raise failure

    def at_fixed_resolution(self, attempt: Attempt, options: Options) -> Estimate:
        """Return the estimate in the bases that the attempt's likelihood has."""
        problem = attempt.likelihood.problem
        likelihood, start = attempt.likelihood.on(problem), Start.of(problem, attempt.guesses, attempt.thetas)
        with solving(problem.size):
            try:
                solution = maximise(likelihood, start, sparse=options.sparse, rough=self.rough)
                solution = (
                    self.finish(solution)
                    if self.finish and not (self.rough or options.repeated)
                    else solution
                )
            except FitError as error:
                raise likelihood.explained(error, (*attempt.thetas, start.theta)[0]) from None
            descent = solution.descent
            estimate = Estimate(
                options, (solution,), -descent.bare_value, increments=descent.statistics.count
            )
            estimate = reviewed(replace(estimate, others=attempt.others))
            return estimate if self.rough else with_intervals(estimate)

    def innovations(self, estimate: Estimate) -> Innovations:
        likelihood = estimate.solutions[-1].objective
        assert isinstance(likelihood, Likelihood)
        innovations = likelihood.innovations(estimate.theta)
        return per_path_innovations(innovations, estimate) if estimate.per_path else innovations

    def allowing_for(self, estimate: Estimate, innovations: Innovations) -> Allowance[Estimate]:
        return allowance_for(estimate, innovations)

    def summarise(self, estimate: Estimate) -> Summary:
        return summarise(estimate)


@np.errstate(all="ignore")
def reviewed(estimate: Estimate) -> Estimate:
    """Return the estimate with its scales tidied, and with all that its likelihood has to say of it."""
    solution, zeros = _with_tidy_scales(estimate.solutions[-1], estimate.options)
    notes = [
        *estimate.problem.notes,
        *solution.notes,
        *solution.objective.notes(solution.descent.theta),
        *zeros,
        *notes_on_declared(solution),
    ]
    if solution.regulariser:
        notes.append(regulariser_warning(solution.regulariser))
    return replace(estimate, solutions=(solution,), notes=(*estimate.notes, *notes))


def with_intervals(estimate: Estimate) -> Estimate:
    """Return the estimate with profile intervals where the likelihood is a ridge, or has another optimum."""
    if estimate.options.repeated:
        return estimate
    intervals, notes = review_of_errors(estimate.solutions[-1], estimate.others)
    return replace(estimate, intervals=intervals, notes=(*estimate.notes, *notes))


def _with_tidy_scales(solution: Solution, options: Options) -> tuple[Solution, list[Note]]:
    """Return the solution with each scale positive, as its sign means nothing, or zero where the data show none."""
    objective, problem = solution.objective, solution.objective.problem
    theta, signs, notes = solution.descent.theta.copy(), np.ones(problem.size), []
    chosen = {
        *problem.varying,
        *(p for p, guess in read_initial(problem, options.initial).items() if guess < 0),
    }
    for scale in (scale for scale in problem.roles.signless if scale not in chosen):
        place, symbol = problem.places[scale].start, problem.original(scale)
        negative = abs(theta[place]) > problem.model._knowledge.limits(symbol)[1] or symbol.is_nonpositive
        signs[place] = -1 if (theta[place] < 0) != bool(negative) else 1
        theta[place] *= signs[place]
        without = np.where(np.arange(len(theta)) == place, 0.0, theta)
        negligible = abs(theta[place]) < _ZERO * np.linalg.norm(solution.covariance_factor[place])
        if negligible and objective(without).value <= objective(theta).value + _FREE:
            theta = without
            what = "noise" if scale in problem.roles.noise else "spread"
            notes.append(Note(f"{symbol} is zero at the optimum: the data show no such {what}."))
    tidy = replace(
        solution,
        descent=replace(solution.descent, theta=theta),
        covariance_factor=signs[:, None] * solution.covariance_factor,
        information_factor=solution.information_factor * signs,
    )
    return tidy, notes
