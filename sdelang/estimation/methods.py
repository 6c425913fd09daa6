"""The three estimators, each a sequence of stages."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from sdelang.derive.likelihood import cushions, floors
from sdelang.derive.slots import Owner, owners_in
from sdelang.derive.terms import scales
from sdelang.estimation.linear import Chart
from sdelang.estimation.objective import Objective
from sdelang.estimation.problem import Problem
from sdelang.estimation.solve import Solution, conclude, minimise, warm_up
from sdelang.estimation.stages import Stage
from sdelang.estimation.start import Start, default_theta

# The least misfit granted to an equation without noise, as a share of its mean Δx²/Δt.
_SLACK_CUSHION = 1e-7
# Floors tried under a least-squares Σ, as shares of the mean variance.
_FLOORS = (0.0, 1e-4, 1e-3, 1e-2, 0.03, 0.1)
_ITERATIONS, _CURVED_ITERATIONS = 60, 500


@dataclass
class Outcome:
    """What a method has found so far."""

    problem: Problem
    guesses: Mapping[Owner, float]
    theta: np.ndarray
    solutions: list[Solution] = field(default_factory=list)
    loglik: float = math.nan
    warnings: list[str] = field(default_factory=list)

    def objective(self, stage: Stage) -> Objective:
        objective, dim = Objective(self.problem, stage), len(self.problem.model.state)
        objective.set(scales(dim), _scales(self.problem, stage))
        if stage is not Stage.PLAIN_DRIFT:
            objective.set(cushions(dim), self.slack_cushions())
        return objective

    def slack_cushions(self) -> np.ndarray:
        variances = self.problem.increments.variances
        return _SLACK_CUSHION * variances * np.isin(range(len(variances)), self.problem.noiseless)

    def solve(self, objective: Objective) -> Solution:
        problem, stage = self.problem, objective.stage
        weighs = stage in (Stage.JOINT, Stage.WEIGHTED_DRIFT)
        chart = Chart(problem.indices((*objective.owners, *problem.slack * weighs)))
        drift = objective.owners if stage is Stage.PLAIN_DRIFT else problem.roles.drift_only
        search = Start(objective, self.guesses, [owner for owner in objective.owners if owner in drift])
        start = search.find(self.theta)
        iterations = _CURVED_ITERATIONS if problem.roles.curved else _ITERATIONS
        warm = warm_up(objective, start, chart, search.thinning)
        final, final_chart, descent = minimise(objective, warm, start, chart, iterations)
        if not descent.converged and stage is Stage.JOINT and problem.roles.linear_noise:
            self._cushion(objective, start)
            final, final_chart, descent = minimise(objective, start, start, chart, 5 * iterations)
        self.solutions.append(conclude(final, final_chart, descent))
        self.theta = descent.theta
        return self.solutions[-1]

    def _cushion(self, objective: Objective, start: np.ndarray) -> None:
        """A Σ that can reach zero at an outlying point makes the likelihood unbounded.

        The cushion raises Σ by about a third of the standard error that a constant Σ would have.
        """
        here = objective(start)
        share = 0.5 / math.sqrt(here.count)
        sizes = np.maximum(share * here.reports["squares"] / here.count, self.slack_cushions())
        objective.set(cushions(len(sizes)), sizes)
        self.warnings.append(
            "The likelihood kept growing as Σ fell to zero at the edge of the data. To keep Σ positive, "
            f"{share:.2%} of the mean variance was added to each squared residual. A smaller space for "
            "the noise avoids this."
        )

    def weigh(self, objective: Objective) -> None:
        """Set the floors under Σ that give the best likelihood, so that no few points own the fit."""
        variances = _scales(self.problem, objective.stage)
        symbols = floors(len(variances))
        objective.set(symbols, _FLOORS[-2] * variances)
        learned = any(
            self.problem.basis(o) or o in self.problem.roles.linear_noise for o in self.problem.roles.noise
        )
        if not learned or not objective(self.theta).reports["floored"].any():
            objective.set(symbols, 0 * variances)
            return
        trials = []
        for share in _FLOORS:
            objective.set(symbols, share * variances)
            here = objective(self.theta)
            # A higher floor must earn its place by more than chance.
            trials.append((here.value + 10 * (share > 0) if here.usable else math.inf, share, here))
        _, share, here = min(trials, key=lambda trial: trial[:2])
        objective.set(symbols, share * variances)
        if share:
            self.warnings.append(
                f"The least-squares Σ is near zero or negative at {int(here.reports['floored'].max()):,} "
                f"increments, where {share:g} of the mean variance stood in for it in the likelihood. "
                'method="likelihood" keeps Σ positive on the data.'
            )

    def record_loglik(self, solution: Solution) -> None:
        self.loglik = solution.descent.gain - float(solution.descent.statistics.reports["negative_loglik"][0])


def _scales(problem: Problem, stage: Stage) -> np.ndarray:
    """Each state's mean Δx²/Δt. States whose equations are fitted as one get one scale."""
    roles, variances = problem.roles, problem.increments.variances.copy()
    groups = list(range(len(variances)))
    if stage is Stage.PLAIN_DRIFT:
        used = [owners_in([f]).intersection(roles.free) for f in roles.drift]
    else:
        used = [{row[i]} for i, row in enumerate(roles.covariance)]
    for i, mine in enumerate(used):
        for j in range(i):
            if mine & used[j]:
                groups = [groups[j] if group == groups[i] else group for group in groups]
    return (np.bincount(groups, variances) / np.maximum(np.bincount(groups), 1))[groups]


def likelihood(outcome: Outcome) -> None:
    outcome.record_loglik(outcome.solve(outcome.objective(Stage.JOINT)))


def two_stage(outcome: Outcome) -> None:
    if outcome.problem.roles.noise:
        outcome.solve(outcome.objective(Stage.RAW_NOISE))
    objective = outcome.objective(Stage.WEIGHTED_DRIFT)
    outcome.weigh(objective)
    outcome.record_loglik(outcome.solve(objective))


def least_squares(outcome: Outcome) -> None:
    for stage in (Stage.PLAIN_DRIFT, Stage.RESIDUAL_NOISE):
        if stage.owners(outcome.problem.roles):
            outcome.solve(outcome.objective(stage))
    objective = outcome.objective(Stage.ASSESS)
    outcome.weigh(objective)
    outcome.record_loglik(outcome.solve(objective))


METHODS: dict[str, Callable[[Outcome], None]] = {
    "likelihood": likelihood,
    "two-stage": two_stage,
    "least-squares": least_squares,
}


def estimate(problem: Problem, method: str, guesses: Mapping[Owner, float]) -> Outcome:
    outcome = Outcome(problem, guesses, default_theta(problem, guesses))
    # Trial points overflow as a matter of course. What is kept is checked to be finite.
    with np.errstate(all="ignore"):
        METHODS[method](outcome)
    return outcome
