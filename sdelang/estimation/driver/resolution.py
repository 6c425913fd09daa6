"""The Hannan–Quinn criterion, to choose the number of intervals of spaces that leave it open.

See https://en.wikipedia.org/wiki/Hannan–Quinn_information_criterion.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sdelang.codegen.runtime.blas import quiet_blas
from sdelang.derive.model.canonical import Placeholder
from sdelang.errors import FitError, SdelangError
from sdelang.estimation.driver.maximise import Start, begin
from sdelang.estimation.driver.start import Attempt
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.likelihood import Guesses, Likelihood
from sdelang.estimation.optimise.cholesky import ScaledCholesky, solving
from sdelang.estimation.optimise.fisher_scoring import descend
from sdelang.estimation.optimise.solution import effective_size
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import subspace_without
from sdelang.language.spaces.basis import Basis

# A function with many wiggles gains nothing from the first refinements, so look this far ahead.
_PATIENCE = 5
# Refinement stops here, where a fit takes seconds.
_MOST_COEFFICIENTS = 2500
_PASSES, _NONLINEAR_PASSES = 15, 100


class _Trial(NamedTuple):
    likelihood: Likelihood
    thetas: tuple[np.ndarray, ...]  # its estimate, and one at which the loss is known to be defined
    value: float  # includes the equations without noise, which the log-likelihood leaves out
    degrees_of_freedom: float


def choose_resolution(attempt: Attempt, estimate: Callable[[Attempt], Estimate]) -> Estimate:
    """Refine one group of unknowns after another, judged by the likelihood, and `estimate` at the best.

    AIC would follow the noise now and then, and BIC flattens real features in long records.
    """
    likelihood, guesses, thetas, *_ = attempt
    groups = _groups(likelihood.problem)
    if not groups or (first := _try(likelihood.on(likelihood.problem), guesses, thetas)) is None:
        return estimate(attempt)
    leaders = [first]
    for group in groups:
        leaders += _refinements(leaders[-1], group, guesses)
    for leader in reversed(leaders[1:]):
        # A trial stops short of the optimum, where a Σ this free may yet collapse.
        with contextlib.suppress(FitError):
            return estimate(Attempt(leader.likelihood, guesses, leader.thetas))
    return estimate(Attempt(likelihood, guesses, first.thetas))


def _groups(problem: Problem) -> list[list[Placeholder]]:
    """Return the unknowns that move together: those of one role and the same arguments, which share a kernel.

    The noise goes first: it decides the weights with which the drift is judged.
    """
    groups: dict[object, list[Placeholder]] = {}
    open_ = (u for u in problem.unknowns if problem.original(u).space.levels > 1 and u not in problem.settled)
    for estimand in sorted(open_, key=lambda estimand: estimand not in problem.roles.noise):
        groups.setdefault((estimand in problem.roles.noise, problem.arguments(estimand)), []).append(estimand)
    return list(groups.values())


def _price(problem: Problem) -> float:
    """Return the price of one coefficient, in log-likelihood."""
    return math.log(math.log(max(problem.increments.count, 16)))


def coarsened(estimate: Estimate) -> Problem:
    """Return the problem at the resolutions that an estimate supports, judged from its errors alone."""
    fine, root = estimate.problem, estimate.solutions[-1].information_factor

    def criterion(problem: Problem) -> float:
        columns = root @ carried_over(problem, np.eye(problem.size), fine)
        sizes, target = np.linalg.norm(columns, axis=0), root @ estimate.theta
        columns = columns[:, sizes > 0] / sizes[sizes > 0]
        misfit = target - columns @ np.linalg.lstsq(columns, target, rcond=1e-10)[0]
        return misfit @ misfit / 2 + _price(fine) * problem.size

    best = fine
    for group in _groups(fine):
        coarser = [best.at_levels(dict.fromkeys(group, level)) for level in range(fine.levels[group[0]])]
        best = min([*coarser, best], key=criterion) if coarser else best
    return best


def _refinements(best: _Trial, group: list[Placeholder], guesses: Guesses) -> Iterator[_Trial]:
    """Yield each resolution that beats all before it."""
    problem, failures = best.likelihood.problem, 0
    most = min(_MOST_COEFFICIENTS, problem.increments.count / 10)
    for level in range(1, problem.original(group[0]).space.levels):
        levels = dict.fromkeys(group, level)
        if failures == _PATIENCE or problem.size_at(levels) > most:
            return
        try:
            finer = problem.at_levels(levels)
            thetas = carried_over(best.likelihood.problem, np.transpose(best.thetas), finer)
            trial = _try(best.likelihood.on(finer), guesses, list(thetas.T.copy()))
        except SdelangError:
            return
        if trial is None:
            return
        price = _price(problem) * (trial.degrees_of_freedom - best.degrees_of_freedom)
        if group[0] in problem.roles.noise and (excess := best.likelihood.excess(best.thetas[-1])):
            # Heavy tails let a finer Σ gain that much more by chance.
            price *= max(excess.factor, 1.0)
        failures = 0 if best.value - trial.value > price else failures + 1
        if not failures:
            yield (best := trial)


def _try(likelihood: Likelihood, guesses: Guesses, starts: Sequence[np.ndarray]) -> _Trial | None:
    """Return a hasty fit, which leaves a gain of the size of chance to a quadratic model; or None if it fails."""
    problem = likelihood.problem
    with solving(problem.size):
        subspace = subspace_without(problem, (*likelihood.estimands, *likelihood.nuisance), problem.left_out)
        likelihood, theta, _ = begin(likelihood, Start.of(problem, guesses, starts), hasty=True)
        passes = _NONLINEAR_PASSES if likelihood.nonlinear else _PASSES
        near = math.sqrt(3 * subspace.size + 10)
        descent = descend(likelihood, theta, subspace, tolerance=0.05, passes=passes, near=near)
        if not descent.converged:
            return None
        factor = descent.factor or ScaledCholesky(subspace.matrix(descent.statistics.information))
        if factor.singular:
            return None
        size = effective_size(likelihood, subspace, factor.inverse_root())
    return _Trial(likelihood, (descent.theta, descent.evaluated), descent.value, size)


def carried_over(problem: Problem, given: np.ndarray, finer: Problem) -> np.ndarray:
    """Return each column of `given`, a θ of `problem`, in the finer bases: by least squares over their domains."""
    thetas = np.empty((finer.size, given.shape[1]))
    for estimand, place in finer.places.items():
        old, new, known = problem.basis(estimand), finer.basis(estimand), given[problem.places[estimand]]
        if old is None or new is None or old == new:
            thetas[place] = known
            continue
        arguments = finer.argument_values(estimand)
        low, high = arguments.extent()
        spread = np.random.default_rng(0).uniform(low, high, (8 * new.size, arguments.arity))
        before, after = (_design(basis, np.vstack([arguments.sample, spread])) for basis in (old, new))
        with quiet_blas(new.size):
            factor = ScaledCholesky((after.T @ after).toarray())
            thetas[place] = np.array([factor.solve(column) for column in (after.T @ (before @ known)).T]).T
    return thetas


def _design(basis: Basis, points: np.ndarray) -> sparse.csr_array:
    indices, values = basis.design(points)
    rows = np.arange(len(points) + 1) * indices.shape[1]
    return sparse.csr_array(
        (np.nan_to_num(values.ravel(), posinf=0, neginf=0), indices.ravel(), rows), (len(points), basis.size)
    )
