"""Solving one stage: from a starting point to an estimate and its errors."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from sdelang.errors import FitError
from sdelang.estimation.identifiability import involved, listing, require_identified, separate_parameters
from sdelang.estimation.linear import Chart, Factor
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.scoring import Descent, descend

_TOLERANCE = 1e-6  # in standard errors


@dataclass(frozen=True)
class Solution:
    """The covariance of θ[indices] is spread @ spread.T, and root.T @ root is its inverse."""

    descent: Descent
    indices: np.ndarray
    spread: np.ndarray
    root: np.ndarray | None  # None where the chart leaves out some directions

    @property
    def theta(self) -> np.ndarray:
        return self.descent.theta


def warm_up(objective: Objective, start: np.ndarray, chart: Chart, thinning: int) -> np.ndarray:
    """Most of the way to the optimum, on every `thinning`-th increment."""
    if thinning == 1:
        return start
    evaluate, curved = functools.partial(objective, thinning=thinning), objective.problem.roles.curved
    return descend(evaluate, start, chart, curved=curved, tolerance=0.3, iterations=50 if curved else 8).theta


def minimise(
    objective: Objective, theta: np.ndarray, fallback: np.ndarray, chart: Chart, iterations: int
) -> tuple[Objective, Chart, Descent]:
    """Descend on all the data, from θ or from as near it toward `fallback` as the loss is defined."""
    here = objective(theta)
    for share in (0.8, 0.5, 0.0) * (fallback is not theta):
        if not here.usable:
            here = objective(theta := fallback + share * (theta - fallback))
    if not here.usable:
        _refuse_undefined(objective, theta)
    run: Callable[..., Descent] = functools.partial(
        descend, curved=objective.problem.roles.curved, tolerance=_TOLERANCE, iterations=iterations
    )
    separated = separate_parameters(objective, chart, here)
    if separated is None:
        descent = run(objective, theta, chart, here=here)
        separated, theta = separate_parameters(objective, chart, descent.statistics), descent.theta
    if separated is not None:
        objective, chart = separated
        descent = run(objective, theta, chart)
    return objective, chart, descent


def conclude(objective: Objective, chart: Chart, descent: Descent) -> Solution:
    """The errors of a descent that reached an isolated minimum. Otherwise, a FitError."""
    here = descent.statistics
    if not chart.size:
        return Solution(descent, chart.indices, np.zeros((len(chart.indices), 0)), None)
    factor = require_identified(objective, chart, here)
    if not descent.converged:
        _refuse_unconverged(objective, chart, descent)
    spread, root = factor.inverse_root(), factor.root()
    if here.score_variance is not None:
        meat = Factor(spread.T @ chart.matrix(here.score_variance) @ spread)
        spread, root = spread @ meat.root().T, meat.inverse_root().T @ root
    if chart.mixing is not None:
        root = np.linalg.solve(chart.mixing.T, root.T).T if chart.span is None else root
    return Solution(descent, chart.indices, chart.displacement(spread), root if chart.span is None else None)


def _refuse_undefined(objective: Objective, theta: np.ndarray) -> NoReturn:
    problem, row = objective.problem, objective.first_undefined(theta)
    place = "the data" if row is None else problem.increments.describe(row, problem.model.state)
    guess = ", or give starting values with initial={...}" * bool(objective.parameters)
    raise FitError(
        f"The likelihood is not defined at {place}: there the noise is zero or negative, or a root, "
        "power or logarithm is outside its domain. Leave such points out with "
        f"SDE(..., bounds={{{problem.model.state[0]}: (low, high)}}), change the model{guess}."
    )


def _refuse_unconverged(objective: Objective, chart: Chart, descent: Descent) -> NoReturn:
    assert descent.pending is not None
    here: Statistics = descent.statistics
    moving = chart.displacement(descent.pending[:, None])
    names = involved(objective.problem, chart, chart.matrix(here.information), moving)
    raise FitError(
        f"The fit did not converge: {listing(names)} kept changing. The best value may lie at infinity or "
        "at the edge of what is allowed. Give starting values with initial={...}, fix a parameter with "
        "model.subs, or use a simpler model."
    )
