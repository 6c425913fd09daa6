"""Choosing the number of intervals of spaces that leave it open."""

import math
from dataclasses import replace

from sdelang.derive.system import Placeholder
from sdelang.errors import SdelangError
from sdelang.estimation.methods import estimate
from sdelang.estimation.options import Options
from sdelang.estimation.outcome import Outcome
from sdelang.estimation.problem import Problem
from sdelang.estimation.selection import candidates

# A function with many wiggles gains nothing from the first refinements, so look this far ahead.
_PATIENCE = 5
# Refinement stops here, where a fit takes seconds.
_MOST_COEFFICIENTS = 2500


def choose_resolution(problem: Problem, options: Options) -> Outcome:
    """Minimise the Hannan–Quinn criterion, one group of unknowns after another.

    AIC would follow the noise now and then, and BIC flattens real features in long records.
    """
    open_ = [owner for owner in problem.unknowns if problem.original(owner).space.levels > 1]
    if not open_:
        return estimate(problem, options)
    # Unknowns of one role and the same arguments move together, and so keep sharing their kernel.
    # The noise goes first: it decides the weights with which the drift is judged.
    groups: dict[object, list[Placeholder]] = {}
    for owner in sorted(open_, key=lambda owner: owner not in problem.roles.noise):
        groups.setdefault((owner in problem.roles.noise, problem.arguments(owner)), []).append(owner)
    best = estimate(problem, replace(options, sparse=False))
    for group in groups.values():
        best = _refine(best, group)
    problem = best.problem
    if options.sparse and any(
        len(candidates(problem, owner, problem.left_out)) for owner in problem.roles.free
    ):
        return estimate(problem, options)
    return best


def _refine(best: Outcome, group: list[Placeholder]) -> Outcome:
    problem, failures = best.problem, 0
    for level in range(1, problem.original(group[0]).space.levels):
        levels = dict.fromkeys(group, level)
        if problem.size_at(levels) > min(_MOST_COEFFICIENTS, problem.increments.count / 10):
            break
        try:
            trial = estimate(problem.at_levels(levels), best.options)
        except SdelangError:
            break
        best, failures = (trial, 0) if _criterion(trial) < _criterion(best) else (best, failures + 1)
        # A Σ that needs a cushion is already too free for the edges of the data.
        if failures == _PATIENCE or (trial.cushion and group[0] in problem.roles.noise):
            break
    return best


def _criterion(outcome: Outcome) -> float:
    """Includes the equations without noise, which the log-likelihood leaves out."""
    count = max(outcome.problem.increments.count, 16)
    return 2 * outcome.solutions[-1].descent.value + 2 * math.log(math.log(count)) * outcome.freedom
