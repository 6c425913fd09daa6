"""The two-stage and least-squares methods of Guo, Cialenco and Zhong, arXiv 2411.00002: one loss after another."""

import math
from dataclasses import replace

import numpy as np

from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.maximise import Start, maximise
from sdelang.estimation.driver.start import Attempt
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.estimators.floors import choose_floors
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood
from sdelang.estimation.likelihoods.euler.kinds import euler_likelihood
from sdelang.estimation.likelihoods.euler.stages import METHODS
from sdelang.estimation.notes import CAUTION, notes_of
from sdelang.estimation.objective import Statistics
from sdelang.estimation.optimise.cholesky import solving
from sdelang.estimation.problem.problem import Problem


class Stagewise(MaximumLikelihood):
    """The likelihood still chooses the resolutions."""

    def at_fixed_resolution(self, attempt: Attempt, options: Options) -> Estimate:
        if not options.in_stages:
            return super().at_fixed_resolution(attempt, options)
        problem, stages = attempt.likelihood.problem, METHODS[options.method]
        start, notes, solutions = Start.of(problem, attempt.guesses), list(problem.notes), []
        with solving(problem.size):
            for stage in (stage for stage in stages if stage.is_likelihood or stage.estimands(problem.roles)):
                objective = euler_likelihood(problem, stage)
                if stage.is_likelihood:
                    notes += notes_of(choose_floors(objective, start.theta), CAUTION)
                solutions.append(last := maximise(objective, start, sparse=options.sparse))
                start = replace(start, theta=last.descent.theta, left_out=last.left_out)
                notes += last.notes
        if not stages[0].subtracts_drift and problem.roles.noise:
            notes += notes_of(_raw_noise_bias(problem, last.descent.statistics), CAUTION)
        return Estimate(options, tuple(solutions), -last.descent.bare_value, tuple(notes))


def _raw_noise_bias(problem: Problem, here: Statistics) -> list[str]:
    """Return a warning if Σ does not match the residuals, since ΔxΔxᵀ/Δt includes ffᵀΔt."""
    assert here.residuals is not None
    ratios = here.residuals.standardised / here.count
    # A space that cannot hold Σ also misses the residuals, but there they are as large as the increments.
    shares = here.residuals.squares / here.count / problem.variances
    off = (abs(np.log(ratios)) > 0.2 + 5 / math.sqrt(here.count)) & (abs(np.log(shares)) > 0.2)
    return [
        f"The residuals of {problem.model._state[k]} have {ratios[k]:.2g} times the fitted variance. The two-stage "
        'estimate of Σ is biased when the drift moves the state as much as the noise does: use method="likelihood".'
        for k in np.flatnonzero(off)
        if k not in problem.noiseless
    ][:1]
