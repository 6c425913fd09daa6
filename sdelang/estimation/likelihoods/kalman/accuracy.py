"""Choosing the substep and the overlap of stretches: each is refined until a finer one changes nothing."""

import functools
from typing import TypeVar

import numpy as np
import sympy as sp

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.errors import FitError
from sdelang.estimation.likelihoods.kalman.kernels import jacobian_kernel
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory, Records
from sdelang.estimation.likelihoods.kalman.running import Runner, Trials
from sdelang.estimation.likelihoods.kalman.sums import losses
from sdelang.estimation.likelihoods.kalman.tapes import Piece

# In standard deviations of an innovation. A linear model is held to be exact, unless each path has its own.
_ERROR, _LINEAR_ERROR = 2e-3, 1e-10
_LONGEST_OVERLAP = 20_000
# In the log-likelihood of each point.
_FORGOTTEN, _LINEAR_FORGOTTEN = 1e-7, 1e-13
Kind = TypeVar("Kind", bound=FilterProblem)
_FLOOR = 1e-2  # of a learned variance, as a share of its mean
# The variance of a first reading over that of the second, below which it has none to speak of.
_COLLAPSED = 1e-4


def innovations_at(
    problem: FilterProblem, theta: np.ndarray, part: InMemory
) -> tuple[np.ndarray, np.ndarray]:
    """Return the innovations and their variances as (rows, columns). A variance of zero marks what does not count."""
    return _innovations(problem.runner, problem.trials(theta[None]), part)


def _innovations(runner: Runner, trials: Trials, part: InMemory) -> tuple[np.ndarray, np.ndarray]:
    def work(runner: Runner, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        chosen, rows = piece.counted()
        return rows, runner.recorded(piece, trials).swapaxes(2, 3)[chosen]

    table = np.zeros((len(part.data._rows), 2 * len(runner.space.means)))
    for rows, recorded in part.over(runner, work):
        table[rows, : recorded.shape[1]] = recorded
    return table[:, ::2], table[:, 1::2]


def collapses(problem: FilterProblem, theta: np.ndarray) -> bool:
    """Return whether a fitted start sits on the first reading with no error, where the likelihood has no bound."""
    if not any(sp.Tuple(*start).has(*problem.model.parameters) for start in problem.model._template.starts):
        return False
    variances = innovations_at(problem, theta, problem.sample)[1]
    firsts = (own[own > 0][:2] for own in variances.T)
    return any(len(own) == 2 and own[0] < _COLLAPSED * own[1] for own in firsts)


def loss_at(problem: FilterProblem, theta: np.ndarray, records: Records) -> float:
    return float(records.total(problem.runner, functools.partial(losses, problem.trials(theta[None])))[0])


@np.errstate(all="ignore")
def with_enough_substeps(
    problem: FilterProblem, theta: np.ndarray, count: int = 1, most: int | None = None
) -> FilterProblem:
    """Return the problem with at least `count` substeps to a usual step, and as many more as make a difference."""
    if problem.space.has_transition_matrix:
        return problem
    limit = _ERROR if problem.space.nonlinear or problem.varying else _LINEAR_ERROR
    count, most, failures = (
        max(count, problem.fewest_substeps),
        min(most or problem.most_substeps, problem.most_substeps),
        0,
    )
    coarse = _with_substeps(problem, theta, count)
    while count < most and failures < 4:
        fine = _with_substeps(problem, theta, 2 * count)
        if _discrepancy(coarse, fine) < limit:
            break
        failures += not (np.isfinite(fine[0]).all() and (fine[1] >= 0).all())
        coarse, count = fine, 2 * count
    return problem.tuned(substep=problem.usual_step / count)


def _with_substeps(problem: FilterProblem, theta: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return innovations_at(problem.tuned(substep=problem.usual_step / count), theta, problem.sample)


def _discrepancy(coarse: tuple[np.ndarray, np.ndarray], fine: tuple[np.ndarray, np.ndarray]) -> float:
    """Return how far two runs' innovations and variances differ, in standard deviations."""
    counts = fine[1] != 0
    errors = ((coarse[0] - fine[0]) / np.sqrt(fine[1]))[counts], (coarse[1] / fine[1] - 1)[counts]
    return float(np.sqrt(np.mean(np.square(errors))))


@np.errstate(all="ignore")
def unsettled_error(problem: FilterProblem, theta: np.ndarray) -> float:
    """Return the error of the predictions if the substeps stopped at their limit, and otherwise 0."""
    if (count := round(problem.usual_step / problem.tuning.substep)) < problem.most_substeps:
        return 0.0
    return _discrepancy(*(_with_substeps(problem, theta, n) for n in (count // 2, count)))


def with_enough_overlap(problem: Kind, theta: np.ndarray, records: Records) -> Kind:
    limit = (
        _FORGOTTEN if problem.space.nonlinear or problem.space.switching else _LINEAR_FORGOTTEN
    ) * problem.increments.count
    value = loss_at(problem, theta, records) if problem.tuning.overlap else 0.0
    while overlap := problem.tuning.overlap:
        longer = problem.tuned(overlap=3 * overlap if overlap < _LONGEST_OVERLAP else None)
        before, value = value, loss_at(longer, theta, records)
        if abs(before - value) <= limit:
            break
        problem = longer
    return problem


def with_floors(problem: Kind, theta: np.ndarray) -> Kind:
    """Return the problem with floors under a learned Σ, whose zero at one point would make the likelihood unbounded."""
    if not (problem.space.learned_noise and problem.space.nonlinear):
        return problem
    variances = problem.variances_at(theta, problem.sampled_points(500))
    return problem.tuned(floors=_FLOOR * np.nan_to_num(np.median(variances, axis=1)).clip(0))


def fastest_rate(problem: FilterProblem, theta: np.ndarray) -> float:
    space, trials, points = problem.space, problem.trials(theta[None]), problem.sampled_points(200)
    slopes = numpy_function(jacobian_kernel(space))(points, trials.constants[0], trials.tables[0])
    dim = len(space.state)
    jacobians = np.array(np.broadcast_arrays(points[0], *slopes)[1:]).T.reshape(
        len(points[0]), len(space.variables), -1
    )
    return float(np.median(abs(np.linalg.eigvals(np.nan_to_num(jacobians[:, :dim, :dim]))).max(axis=1)))


def divergence(problem: FilterProblem, theta: np.ndarray) -> FitError:
    """Return the error that says where the filter is first not defined."""
    runner, trials = problem.runner, problem.trials(theta[None])

    def first(part: InMemory) -> str:
        values, variances = _innovations(runner, trials, part)
        faults = np.flatnonzero((~np.isfinite(values) | ~(variances >= 0)).any(axis=1))
        return f" at {part.data._locate(faults[0])}" if len(faults) else ""

    place = problem.records.each(first, lambda a, b: a or b)
    return FitError(
        f"The filter diverged{place}: a predicted mean or variance is not finite, or a variance is not positive. "
        "If a column is exact and has no noise driving it, give it an error: observe={x: x + r*e}. Otherwise keep the "
        "states in the model's domain with bounds=, cut long pauses with data.split, remove stray points, or give "
        "starting values for parameters and hidden states with initial={...}."
    )
