"""The search for a start, for any likelihood: borrow from a simpler model, and descend from rivals on a sample."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import SdelangError
from sdelang.estimation.diagnostics.thresholds import INSIGNIFICANT
from sdelang.estimation.driver.maximise import Start, maximise
from sdelang.estimation.likelihood import Borrowed, Guesses, Likelihood, Standing
from sdelang.estimation.optimise.fisher_scoring import Descent, descend
from sdelang.estimation.parameters.priors import add_priors
from sdelang.estimation.problem.initial_values import default_theta, read_initial
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import Subspace, constant_noise
from sdelang.estimation.selection.pastis import powers_in

# The rounds of descent and refinement for each rival and for the winner, and the passes in one.
_TRIAL_ROUNDS, _ROUNDS, _PASSES = 2, 6, 80
# Restarts end when so many have reached the best optimum, to within this much of the log-likelihood. The most miss
# one whose basin holds a fifth of the starts in 3% of the searches.
_HITS, _SAME_OPTIMUM, _MOST_RESTARTS = 3, 0.5, 16
# From so many coefficients, a library starts with its linear terms, and a search that is lost is given up.
_LARGE_LIBRARY, _MOST_RECOVERED = 150, 40
# The grid of a last attempt: the values that exponents take, its most points, and the increments in its sample.
_PLAIN, _MOST_POINTS, _SAMPLE = (0.5, 1.0, 2.0, 4.0), 64, 20_000


class Attempt(NamedTuple):
    """One start for the driver. The error of a failed attempt is reported only if it is the `plain` one."""

    likelihood: Likelihood
    guesses: Guesses
    thetas: tuple[np.ndarray, ...] = ()
    plain: bool = False
    others: tuple[np.ndarray, ...] = ()  # the optima that the search found about as good


class _Rival(NamedTuple):
    """Where a short descent from one start has led."""

    likelihood: Likelihood
    theta: np.ndarray
    standing: Standing
    value: float


def attempts(
    likelihood: Likelihood, guesses: Guesses, sparse: bool, euler: Callable[[Problem], Likelihood]
) -> Iterator[Attempt]:
    """Yield ever dearer starts, for as long as the fits from them fail. `euler` makes the likelihood of a pilot."""
    borrowed = {e: part for e, part in _from_pilot(likelihood, guesses, euler).items() if e not in guesses}
    if not likelihood.separable:
        yield best_proposal(likelihood, guesses, borrowed, sparse)
        return
    if borrowed:
        yield Attempt(
            likelihood,
            {p: part[0] for p, part in borrowed.items() if isinstance(p, sp.Symbol)} | dict(guesses),
        )
    yield Attempt(likelihood, guesses, plain=True)
    for values in _from_grid(likelihood, guesses):
        yield Attempt(likelihood, values)


def _from_pilot(likelihood: Likelihood, guesses: Guesses, euler: Callable[[Problem], Likelihood]) -> Borrowed:
    """Return what the fit of the likelihood's pilot finds for the estimands of the same names, if it succeeds."""
    if (pilot := likelihood.pilot(guesses)) is None:
        return {}
    return borrowed_from(
        lambda: euler(Problem(*pilot, client=likelihood.problem.client)), likelihood.problem, guesses
    )


def borrowed_from(simpler: Callable[[], Likelihood], problem: Problem, guesses: Guesses) -> Borrowed:
    """Return what a rough fit of a simpler likelihood finds for the estimands of the same names, if it succeeds."""
    ours = {problem.original(estimand).name: estimand for estimand in problem.roles.free}
    with contextlib.suppress(SdelangError):
        pilot = simpler()
        shared = {e: ours[name] for e in pilot.estimands if (name := pilot.problem.original(e).name) in ours}
        given = {e: guesses[shared[e]] for e in shared if shared[e] in guesses}
        if pilot.separable:
            theta = maximise(pilot, Start.of(pilot.problem, given), rough=True).descent.theta
        else:
            pilot, _, (theta,), *_ = best_proposal(pilot, given, {}, sparse=False)
        parts = {shared[theirs]: theta[pilot.problem.places[theirs]] for theirs in shared}
        return {e: part for e, part in parts.items() if len(part) == len(problem.indices([e]))}
    return {}


def best_proposal(likelihood: Likelihood, guesses: Guesses, borrowed: Borrowed, sparse: bool) -> Attempt:
    """Return the best start, with the likelihood that is tuned to it. Unknown functions of the noise stay constant."""
    subspace, rivals = _simplest(likelihood.problem, sparse), []
    proposals = list(likelihood.proposals(guesses, borrowed))
    for proposal in proposals if len(proposals) > 1 else []:
        rivals.append(_tried(*proposal, subspace))
        if rivals[-1].standing is Standing.CLEAR:
            break
    likelihood, theta = proposals[0]
    if rivals:
        rivals.sort(key=lambda rival: (math.isinf(rival.value), rival.standing, rival.value))
        if rivals[0].standing is not Standing.CLEAR:
            rivals = _confirmed(rivals, likelihood, guesses, subspace)
        likelihood, theta = rivals[0][:2]
    likelihood, descent = _settled(likelihood, theta, subspace, _ROUNDS, strict=True)
    likelihood, theta = likelihood.adapted(descent.evaluated)
    close = (rival for rival in rivals[1:] if rival.value < rivals[0].value + INSIGNIFICANT)
    others = tuple(
        likelihood.canonical(rival.theta) for rival in close if rival.standing is not Standing.SPURIOUS
    )
    return Attempt(likelihood, guesses, (theta,), True, others)


def _tried(likelihood: Likelihood, theta: np.ndarray, subspace: Subspace) -> _Rival:
    likelihood, descent = _settled(likelihood, theta, subspace, _TRIAL_ROUNDS)
    standing = likelihood.standing(descent.evaluated, descent.converged)
    value = np.nan_to_num(likelihood.sampled(descent.evaluated), nan=math.inf, posinf=math.inf)
    return _Rival(likelihood, descent.evaluated, standing, float(value))


def _confirmed(
    rivals: list[_Rival], likelihood: Likelihood, guesses: Guesses, subspace: Subspace
) -> list[_Rival]:
    """Return more rivals, the best still first, once scattered starts have led to that a few times or run out."""
    (best, *others), hits = rivals, 0
    for theta in itertools.islice(likelihood.restarts(guesses, best.theta), _MOST_RESTARTS):
        rival = _tried(likelihood, theta, subspace)
        others.append(rival)
        better = rival.value < (
            math.inf if best.standing is Standing.SPURIOUS else best.value - _SAME_OPTIMUM
        )
        if better and rival.standing is not Standing.SPURIOUS:
            best, others[-1], hits = rival, best, 0
        hits += rival.value < best.value + _SAME_OPTIMUM
        # The best of a model with effects may be either of two that are equal without them, so all starts are tried.
        if hits == _HITS and not likelihood.problem.model._template.effects:
            break
    return [best, *others]


def _settled(
    likelihood: Likelihood, theta: np.ndarray, subspace: Subspace, rounds: int, strict: bool = False
) -> tuple[Likelihood, Descent]:
    """Descend on a sample, and again for as long as that asks for a finer likelihood. If `strict`, failures raise."""
    failures, value = 0, math.inf
    for _ in range(rounds):
        objective = likelihood.on(likelihood.problem).within(subspace)
        add_priors(objective, theta)
        descent = descend(
            objective,
            theta,
            subspace,
            tolerance=0.1,
            passes=min(_PASSES, likelihood.passes),
            thinning=likelihood.sample_thinning,
        )
        undone = math.isinf(descent.value) and math.isfinite(value)
        theta, value = descent.evaluated, descent.value
        failures += not descent.converged
        if strict and not descent.converged and (undone or failures > 1) and subspace.size > _MOST_RECOVERED:
            raise likelihood.undefined(theta)
        if strict and math.isfinite(value):
            likelihood.require_sound(theta, descent.converged, rough=True)
        if (finer := likelihood.refined(theta, rough=True)) is likelihood:
            break
        likelihood = finer
    return likelihood, descent


def _simplest(problem: Problem, sparse: bool) -> Subspace:
    """Return the subspace of a constant noise. Of a large library that is to be searched, it has the linear terms."""
    left_out = problem.left_out.copy()
    if sparse and problem.size > _LARGE_LIBRARY:
        for unknown in problem.unknowns:
            if terms := problem.bases[unknown.index].terms(problem.arguments(unknown)):
                left_out[problem.places[unknown]] |= np.array(list(map(powers_in, terms))) > 1
    return constant_noise(problem, left_out)


def _from_grid(likelihood: Likelihood, guesses: Guesses) -> list[Guesses]:
    """Return values for every parameter at the two best points of a grid, with the other estimands profiled out.

    Scans of one parameter at a time miss an optimum that needs two to move together, as in a Hill function.
    """
    problem, roles = likelihood.problem, likelihood.problem.roles
    parameters = [p for p in roles.free if isinstance(p, sp.Symbol)]
    curved = [p for p in parameters if not roles.is_linear_in_drift(p, [p]) and p not in guesses][:4]
    if problem.model._kind != "sde" or len(curved) < 2:
        return []
    variables = problem.increments.sampled.variables(problem.system)
    axes = []
    for parameter in curved:
        nearby = (values for variable, values in variables.items() if variable in roles.neighbours(parameter))
        axes.append(np.unique(np.concatenate([_PLAIN, *(np.quantile(v, [0.25, 0.5, 0.75]) for v in nearby)])))
    grid = np.random.default_rng(0).permutation(list(itertools.product(*axes)))[:_MOST_POINTS]
    others = Subspace(problem.indices(set(roles.free) - set(curved)))
    objective, thinning = likelihood.on(problem), problem.increments.thinning_for(_SAMPLE)
    thetas = (default_theta(problem, {**guesses, **dict(zip(curved, point, strict=True))}) for point in grid)
    descents = [
        descend(objective, theta, others, tolerance=0.3, passes=60, thinning=thinning) for theta in thetas
    ]
    best = sorted((descent for descent in descents if descent.statistics.usable), key=lambda d: d.value)[:2]
    return [{p: float(descent.theta[problem.places[p].start]) for p in parameters} for descent in best]


def at_its_values(
    likelihood: Likelihood, starts: Mapping[str, float] | None = None
) -> tuple[Likelihood, np.ndarray]:
    """Return the likelihood of a model without unknowns, made as accurate as the data need, and its θ.

    `starts` may say where hidden states begin, by name.
    """
    with likelihood.computing():
        if likelihood.separable:
            return likelihood, default_theta(likelihood.problem, {})
        likelihood, _, (theta,), *_ = best_proposal(
            likelihood, read_initial(likelihood.problem, starts), {}, sparse=False
        )
        return likelihood.refined(theta), theta
