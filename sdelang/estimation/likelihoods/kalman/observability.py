"""Hidden states that the observations cannot determine, and scales that trade off against each other."""

import functools

import numpy as np

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.observations import reached_states
from sdelang.errors import FitError, ModelError
from sdelang.estimation.likelihoods.kalman.declared_starts import starting_moments
from sdelang.estimation.likelihoods.kalman.kernels import coefficient_kernel, start_kernel, starts_diffuse
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.running import Runner, Trials, packed_places
from sdelang.estimation.likelihoods.kalman.smoother import first_steps
from sdelang.estimation.likelihoods.kalman.tapes import Piece
from sdelang.estimation.optimise.identifiability import listing

_NUDGE, _SYMMETRIC, _MOST_COEFFICIENTS = 1e-5, 1e-7, 200


def require_seen(problem: FilterProblem, by_noise: bool = False) -> None:
    """Refuse a hidden state that moves no observation's mean, nor `by_noise` anything else that is observed."""
    equations = problem.model._template
    for k in sorted(set(range(len(equations.moved))) - reached_states(equations, by_noise)):
        if k in reached_states(equations, True):
            raise ModelError(
                f"The hidden state {equations.state[k]} sets only the size of a noise, which a Gaussian filter cannot "
                "learn from. Leave method out."
            )
        raise ModelError(
            f"The observations cannot determine the hidden state {equations.state[k]}: nothing observed depends on it. "
            "Observe it, or something that it drives, or remove it from the model."
        )


def unstable(problem: FilterProblem, trials: Trials) -> np.ndarray:
    """Return which trials have no stationary law, though the model starts from one."""
    if not (space := problem.space).stationary:
        return np.zeros(len(trials.constants), dtype=bool)
    given = problem.sampled_points(2)[len(space.variables) :]
    return np.isnan(starting_moments(space, trials.constants, given)[0]).any(axis=(1, 2))


def require_stable(problem: FilterProblem, theta: np.ndarray) -> None:
    """Refuse a stationary start for a drift that has no such law."""
    space = problem.space
    if unstable(problem, problem.trials(theta[None]))[0]:
        raise FitError(
            f"{problem.model.state[space.stationary[0]]} has no stationary law to start from: the best drift that "
            "the search found is not stable. Give a guess with initial={...}. If it is the same then, leave start out."
        )


def _left_diffuse(trials: Trials, runner: Runner, piece: Piece) -> np.ndarray:
    """Return the number of lanes that determined all their states; and for each state, those that left it diffuse."""
    size, carry = len(runner.space.variables), runner.start(piece, trials)
    for _ in runner.run(first_steps(piece, 200), trials, carry=carry):
        pass
    diagonal = size + size * (size + 1) // 2 + packed_places(size).diagonal()
    return np.array([np.sum(carry[0, :, -1] == 0), *np.count_nonzero(carry[0][:, diagonal], axis=(0, 2))])


def require_observable(problem: FilterProblem, theta: np.ndarray) -> None:
    """Refuse hidden states that each move the observations, but only ever together."""
    if not (diffuse := starts_diffuse(problem.space)) or not problem.hidden:
        return
    runner = problem.tuned(overlap=None).runner
    determined, *left = problem.sample.total(
        runner, functools.partial(_left_diffuse, problem.trials(theta[None]))
    )
    if not determined:
        names = [problem.model.state[k].name for k in diffuse if left[k]] or ["of this model"]
        raise FitError(
            f"The observations cannot determine the hidden state(s) {listing(names)}: they show only a combination, "
            "or the paths are too short. Observe one more of them, or merge them into one state."
        )


@np.errstate(all="ignore")
def require_fixed_scales(problem: FilterProblem, theta: np.ndarray) -> None:
    """Refuse a model that has a stretch or a shift of the hidden states that a change of θ undoes exactly."""
    space = problem.space
    hidden = space.unreadable
    free = np.flatnonzero(~problem.left_out)
    if not hidden or not 0 < len(free) <= _MOST_COEFFICIENTS or problem.has_local_basis:
        return
    random = np.random.default_rng(0)
    theta = np.where(theta != 0, theta, 0.1) * random.uniform(0.8, 1.2, len(theta))
    points = np.array(problem.sampled_points(4 * len(free) + 40))
    for k in hidden:
        points[k] = (problem.tuning.levels[k] or 1.0) * random.uniform(0.5, 1.5, points.shape[1])
    still = np.zeros((2, len(space.state)))
    changes = [(np.eye(len(theta))[k] * theta[k], still) for k in free]
    for row, k in ((row, k) for row in range(2) for k in hidden):
        changes.append((0 * theta, still.copy()))
        changes[-1][1][row, k] = 1 if row == 0 else abs(points[k]).mean()
    plain = _transformed(problem, theta, points, still)
    columns = np.array(
        [
            _transformed(problem, theta + _NUDGE * step, points, _NUDGE * move)
            - _transformed(problem, theta - _NUDGE * step, points, -_NUDGE * move)
            for step, move in changes
        ]
    )
    columns = np.nan_to_num(
        columns
        / np.maximum(np.maximum(abs(columns).max(axis=(0, 2)), _NUDGE * abs(plain).max(axis=1)), 1e-300)[
            :, None
        ]
    )
    columns = columns.reshape(len(changes), -1)
    norms = np.linalg.norm(columns, axis=1)
    moving = np.flatnonzero(norms > 1e-9 * _NUDGE**0.5)
    _, sizes, directions = np.linalg.svd((columns[moving] / norms[moving, None]).T, full_matrices=False)
    shares = np.zeros(len(changes))
    shares[moving] = np.linalg.norm(directions[sizes < _SYMMETRIC], axis=0)
    labels = [str(label) for estimand in problem.places for label in problem.labels(estimand)]
    names = [labels[k] for k in free[shares[: len(free)] > 1e-3]]
    moved = (shares[len(free) :] > 1e-3).reshape(2, -1)
    if names and moved.any():
        state = problem.model.state[hidden[int(np.argmax(moved.any(axis=0)))]]
        raise FitError(
            f"The data cannot tell apart {listing(names)}: they trade off through the "
            f"{'scale' if moved[0].any() else 'origin'} of the hidden state {state}, which nothing fixes. "
            "Give one of them a value with model.subs."
        )


def _transformed(
    problem: FilterProblem, theta: np.ndarray, points: np.ndarray, move: np.ndarray
) -> np.ndarray:
    """Return the coefficients for the states z, where x = (1 + move[0]) z + move[1]."""
    space, trials, (stretch, shift) = problem.space, problem.trials(theta[None]), (1 + move[0], move[1])
    size, dim = len(space.variables), len(space.state)
    at = points.copy()
    at[:dim] = points[:dim] * stretch[:, None] + shift[:, None]
    function, numbers = numpy_function(coefficient_kernel(space)), (trials.constants[0], trials.tables[0])
    at[dim:size] = np.array(np.broadcast_arrays(at[0], *function(list(at), *numbers)[dim:size]))[1:]
    values = np.array(np.broadcast_arrays(at[0], *function(list(at), *numbers))[1:])
    values[:dim] /= stretch[:, None]
    values[size + len(space.means) :][: dim * dim] /= np.outer(stretch, stretch).reshape(-1, 1)
    starts = np.array(
        np.broadcast_arrays(at[0], *numpy_function(start_kernel(space))(list(at), *numbers))[1:]
    )
    rows = [
        row
        for place, k in enumerate(space.starts)
        if k not in space.stationary
        for row in ((starts[2 * place] - shift[k]) / stretch[k], starts[2 * place + 1] / stretch[k] ** 2)
    ]
    return np.vstack([np.delete(values, range(dim, size), axis=0), *rows])
