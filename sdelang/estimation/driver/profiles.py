"""Profile likelihoods: walking along one, and noticing the estimates whose ± would mislead."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy
from scipy import special

from sdelang.errors import SdelangError
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.driver.maximise import descended
from sdelang.estimation.likelihood import Likelihood, Standing
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.objective import Objective
from sdelang.estimation.optimise.identifiability import listing
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.problem import Problem

State = TypeVar("State")
# A walk aims at steps that raise the signed root of twice the drop by so much.
PACE, _MOST_STEPS = 0.6, 24
_QUICK_PACE, _QUICK_STEPS = 0.9, 8
_EQUAL = 0.01  # the difference in the loss below which two optima are images of each other


def walk(
    refit: Callable[[float, State], tuple[float, State]],
    state: State,
    peak: tuple[float, float],
    step: float,
    limit: float,
    depth: float,
    pace: float = PACE,
    steps: int = _MOST_STEPS,
) -> Iterator[tuple[float, float]]:
    """Yield values and their log-likelihoods on one side of the `peak`, until the signed root reaches the `depth`.

    `refit` goes from a value and the last fit's state to the log-likelihood there and the new state.
    """
    (last, top), reached, cliff = peak, 0.0, list[tuple[float, float]]()
    for _ in range(steps):
        if reached > depth or last == limit:
            return
        value = limit if abs(step) >= abs(limit - last) else last + step
        try:
            loglik, following = refit(value, state)
        except SdelangError:
            loglik = math.nan
        rise = math.sqrt(2 * max(top - loglik, 0)) - reached if math.isfinite(loglik) else math.inf
        step = (value - last) * float(np.clip(pace / max(rise, 1e-9), 0.4, 2.5))
        if rise < 3 * pace:
            yield value, loglik
            last, state, reached = value, following, reached + rise
        elif rise < math.inf:
            cliff = [(value, loglik)]
    # The steps ran out before a drop that was too steep to follow, which still shows that the interval ends.
    yield from (point for point in cliff if reached <= depth and (point[0] - last) * step > 0)


def signed_roots(values: np.ndarray, logliks: np.ndarray) -> np.ndarray:
    """Return the signed root of twice the drop. It is a straight line where the estimate is normal."""
    drops = logliks.max() - logliks
    return np.sign(values - values[np.argmin(drops)]) * np.sqrt(2 * drops)


def interval_of(
    values: np.ndarray, logliks: np.ndarray, limits: tuple[float, float], level: float, noise: float = 0.0
) -> tuple[float, float]:
    """Return the outermost values that a likelihood-ratio test does not reject, or the limits where it rejects none.

    A drop is the difference of two values with this Monte Carlo `noise`, and the test allows for one error of it.
    """
    roots, cut = (
        signed_roots(values, logliks),
        math.sqrt(special.ndtri((1 + level) / 2) ** 2 + 2 * math.sqrt(2) * noise),
    )
    curve, (low, high) = scipy.interpolate.PchipInterpolator(values, roots), limits
    return (
        float(curve.solve(-cut, extrapolate=False).min()) if roots[0] < -cut else low,
        float(curve.solve(cut, extrapolate=False).max()) if roots[-1] > cut else high,
    )


class Optimum(NamedTuple):
    objective: Objective
    theta: np.ndarray
    value: float  # with any priors


def review_of_errors(
    solution: Solution, others: Sequence[np.ndarray]
) -> tuple[dict[str, tuple[float, float]], list[Note]]:
    """Return 95% intervals for the parameters whose ± misleads, and the reasons. `others` may be further optima."""
    problem, best = (
        solution.objective.problem,
        Optimum(solution.objective, solution.descent.theta, solution.descent.value),
    )
    if problem.unknowns or not problem.scalars:
        return {}, []
    names = [problem.labels(p)[0].name for p in problem.scalars]
    curved, notes, peaks = _on_a_ridge(solution), [], [best]
    if solution.objective.is_dear:
        text = (
            f"The ± of {listing([names[k] for k in curved])} may mislead. sl.profile gives a sound interval."
        )
        return {}, [Note(text)] if curved else []
    if curved:
        notes.append(Note(f"The likelihood is a curved ridge in {listing([names[k] for k in curved])}."))
    for other, places in _other_optimum(solution, others):
        there = listing([f"{names[k]} = {other.theta[k]:.3g}" for k in places])
        if abs(gap := other.value - best.value) < _EQUAL:
            text = f"The data are explained just as well with {there}. Choose between the two with bounds=."
            notes.append(Note(text))
            continue
        notes.append(
            Note(f"The log-likelihood has another optimum, {-gap:+.2g} from this one, at {there}.", CAUTION)
        )
        curved, peaks = sorted({*curved, *places}), [best, other]
    intervals = {names[k]: _interval(solution, peaks, k) for k in curved}
    return {name: ends for name, ends in intervals.items() if ends}, notes


@np.errstate(all="ignore")
def _on_a_ridge(solution: Solution) -> list[int]:
    """Return the places of the parameters at whose 95% limits the loss is far from its parabola."""
    objective, theta, factor = solution.objective, solution.descent.theta, solution.covariance_factor
    problem, stderrs = objective.problem, np.linalg.norm(factor, axis=1)
    if objective.separable and (not objective.nonlinear or problem.roles.linear_weights):
        return []
    places = [
        place
        for place, parameter in enumerate(problem.scalars)
        if parameter not in (*problem.roles.signless, *problem.nuisance)
        and stderrs[place] > thresholds.LOOSE * abs(theta[place])
    ]
    if not places:
        return []
    moves = 2 * factor[places] @ factor.T / stderrs[places, None]
    top, *others = objective.losses(np.vstack([theta, theta + moves, theta - moves]))
    rises = np.reshape(others, (2, -1)) - top
    return np.compress(
        ~((rises < thresholds.RIDGE) & (rises > thresholds.PLATEAU)).all(axis=0), places
    ).tolist()


def apart(problem: Problem, first: np.ndarray, second: np.ndarray, stderrs: np.ndarray) -> list[int]:
    """Return the places of the parameters in which two estimates differ clearly. A scale's sign does not count."""
    signless = np.isin(np.arange(len(first)), problem.indices(problem.roles.signless))
    gaps = abs(np.where(signless, abs(first) - abs(second), first - second))
    return np.flatnonzero(
        (gaps > thresholds.SIGNIFICANT * stderrs)[: len(problem.scalars)]
        & (stderrs > 0)[: len(problem.scalars)]
    ).tolist()


def _other_optimum(solution: Solution, others: Sequence[np.ndarray]) -> Iterator[tuple[Optimum, list[int]]]:
    """Yield the first of these that is a distinct optimum and is not rejected, with the places in which it differs."""
    problem, theta = solution.objective.problem, solution.descent.theta
    stderrs = np.linalg.norm(solution.covariance_factor, axis=1)
    for start in [other for other in others if apart(problem, theta, other, stderrs)][:2]:
        with contextlib.suppress(SdelangError):
            objective, descent = descended(solution.objective, start, solution.left_out)
            places = apart(problem, theta, descent.theta, stderrs)
            if (
                places
                and descent.converged
                and descent.value < solution.descent.value + thresholds.INSIGNIFICANT
            ):
                yield Optimum(objective, descent.theta, descent.value), places
                return


def _interval(solution: Solution, peaks: Sequence[Optimum], place: int) -> tuple[float, float] | None:
    """Return the 95% interval from walks outwards from the outermost peaks, unless every fit on the way failed."""
    problem, held = solution.objective.problem, solution.left_out.copy()
    held[place], priors = True, Declared.of(problem, np.array([place])).priors
    limits, factor = (
        problem.model._knowledge.limits(problem.original(problem.scalars[place])),
        solution.covariance_factor,
    )
    stderr = float(np.linalg.norm(factor[place]))

    def refit(value: float, state: tuple[Objective, np.ndarray, np.ndarray]) -> tuple[float, Any]:
        objective, theta, tangent = state
        # The ridge goes on as it came, unless it bends so much that standing still is better.
        starts = theta + (value - theta[place]) * np.vstack([tangent, np.eye(len(theta))[place]])
        start = starts[np.argmin(np.nan_to_num(objective.losses(starts), nan=np.inf))]
        objective, descent = descended(objective, start, held)
        if isinstance(objective, Likelihood) and objective.standing(descent.theta, True) is Standing.SPURIOUS:
            return math.nan, state
        loglik = -descent.value - sum(prior.at(start)[0] for prior in priors)
        return loglik, (objective, descent.theta, (descent.theta - theta) / (value - theta[place]))

    points: dict[float, float] = {peak.theta[place]: -peak.value for peak in peaks}
    top, ordered = max(points.values()), sorted(peaks, key=lambda peak: peak.theta[place])
    for side, peak, limit in zip((-1, 1), (ordered[0], ordered[-1]), limits, strict=True):
        state, value = (peak.objective, peak.theta, factor @ factor[place] / stderr**2), peak.theta[place]
        step = side * _QUICK_PACE * min(stderr, abs(value) / 2 or stderr)
        points |= walk(refit, state, (value, top), step, limit, 2.0, _QUICK_PACE, _QUICK_STEPS)
    values = np.array(sorted(points))
    return (
        interval_of(values, np.array([points[v] for v in values]), limits, 0.95) if len(values) > 1 else None
    )
