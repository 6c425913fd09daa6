"""Fixed effects by the profile of any likelihood, with its bias removed. The cost is linear in the number of paths."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.errors import DataError, FitError, ModelError
from sdelang.estimation.combinations import Options, resolve
from sdelang.estimation.diagnostics.remedies import SIMPSON_LIMIT
from sdelang.estimation.driver.maximise import Start, maximise
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.optimise.cholesky import solving
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.parameters.bias import without_bias
from sdelang.estimation.parameters.effects import PerPath, Profile, varying_places, with_offsets
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.result.estimates import PerPathEstimate


def varying_parameters(problem: Problem, names: tuple[str, ...]) -> tuple[sp.Symbol, ...]:
    """Return the problem's symbols for these names, once every path is known to be long enough for them."""
    free = {problem.original(p).name: p for p in problem.roles.free if isinstance(p, sp.Symbol)}
    if strangers := [name for name in names if name not in free]:
        raise ModelError(
            f"per_path names {strangers[0]}, which is not among the free parameters {list(free)}."
        )
    if known := problem.model._knowledge.about(map(sp.Symbol, names)):
        name = (*known.bounds, *known.priors)[0][0]
        raise ModelError(
            f"per_path is not supported for {name}, which has bounds or a prior. Leave those out."
        )
    counts, fewest = problem.steps_by_path(), len(names) + 2
    if len(short := np.flatnonzero(counts < fewest)):
        raise DataError(
            f"{len(short):,} path(s) are too short for a value of {', '.join(names)} of their own: path "
            f"{short[0]} has {counts[short[0]]} usable increment(s), and needs {fewest}. Leave them out, "
            f"for example with data[np.isfinite(data.values[..., 0]).sum(axis=1) > {2 * fewest}]."
        )
    return tuple(free[name] for name in names)


def with_values_per_path(pooled: Estimate, varying: tuple[sp.Symbol, ...], options: Options) -> Estimate:
    """Return the estimate in which each path has its own values, starting from the `pooled` one."""
    likelihood, problem = pooled.solutions[-1].objective, pooled.problem
    assert isinstance(likelihood, Likelihood)
    with likelihood.computing(), solving(problem.size):
        likelihood = likelihood.on(
            problem.with_offsets(varying, np.zeros((len(problem.paths), len(varying))))
        )
        rivals = list(_starts(likelihood.refined(pooled.theta, rough=True), pooled.theta))
        objective, theta = min(rivals, key=lambda rival: np.nan_to_num(rival[0](rival[1]).value, nan=np.inf))
        _require_determined(objective.problem, objective.profile(theta))
        solution = maximise(objective, Start.of(problem, {}, [theta]), sparse=options.sparse)
        solution, errors, notes = without_bias(
            solution, resolve(problem.model, options).is_continuous, options.coarse
        )
        assert isinstance(solution.objective, PerPath)
        objective, theta = solution.objective, solution.descent.theta
        best = objective.profile(theta)
    _require_determined(objective.problem, best)
    values = theta[varying_places(likelihood)] + best.offsets
    estimates = tuple(
        _population(objective.problem, k, values[:, k], best, solution) for k in range(len(varying))
    )
    for estimate, error in zip(estimates, errors, strict=True):
        if abs(error) > max(2 * estimate.mean_stderr, 0.03 * abs(estimate.mean)):
            side = "high" if error > 0 else "low"
            text = f"The paths are short for {estimate.name}, so its values are too {side} by about {abs(error):.2g}."
            notes.append(Note(text, CAUTION))
    notes = [*(Note(str(estimate)) for estimate in estimates), *notes]
    solution = _with_means(objective.likelihood, solution, estimates)
    loglik = -float(best.losses.sum())
    return Estimate(
        options, (solution,), loglik, tuple(notes), increments=pooled.increments, per_path=estimates
    )


def per_path_innovations(innovations: Innovations, estimate: Estimate) -> Innovations:
    """Return the innovations without the checks for what the fit has allowed for."""
    if estimate.options.coarse:
        innovations = replace(
            innovations, step_limit=SIMPSON_LIMIT, checks=innovations.checks - {"step bias"}
        )
    if derivatives := innovations.derivatives:
        # The mean of a population moves no path's own value.
        shared = ~np.isin(np.arange(len(estimate.theta)), estimate.problem.indices(estimate.problem.varying))
        innovations = replace(
            innovations, derivatives=lambda changes, points: derivatives(changes * shared, points)
        )
    return replace(innovations, checks=innovations.checks - {"paths"})


def _starts(likelihood: Likelihood, theta: np.ndarray) -> Iterator[tuple[PerPath, np.ndarray]]:
    """Yield the pooled fit, and the same with each shared rate turned, as differences between paths can turn it."""
    problem = likelihood.problem
    yield PerPath(likelihood, theta), theta
    for parameter in problem.roles.drift_only:
        if isinstance(parameter, sp.Symbol) and parameter not in problem.varying:
            turned = theta.copy()
            turned[problem.places[parameter]] *= -1
            yield PerPath(likelihood, turned), turned


def _require_determined(problem: Problem, best: Profile) -> None:
    variances = np.einsum("nii->ni", best.covariances)
    if len(
        faults := np.argwhere(~(np.isfinite(variances) & (variances > 0) & np.isfinite(best.losses)[:, None]))
    ):
        path, name = faults[0][0], problem.original(problem.varying[faults[0][1]]).name
        raise FitError(
            f"Path {path} cannot determine its own {name}: it does not move, or its likelihood does not depend on "
            f"{name}. Leave that path out, or share {name} between the paths."
        )


def _population(
    problem: Problem, k: int, values: np.ndarray, best: Profile, solution: Solution
) -> PerPathEstimate:
    """Return the paths' values of varying parameter k, with their mean and Paule and Mandel's spread."""
    parameter, variances = problem.varying[k], best.covariances[:, k, k]
    variances_of_mean, between = variances, 0.0
    if parameter in problem.roles.signless:
        values = abs(values)
    if parameter in problem.roles.noise_scales:
        # An error that grows with its estimate would weigh the small ones too much.
        variances_of_mean = variances * np.mean(values**2) / values**2
    for _ in range(50):
        weights = 1 / (variances_of_mean + between)
        mean = weights @ values / weights.sum()
        squares = (values - mean) ** 2
        between = max(
            between + (weights @ squares - (len(values) - 1)) / (weights**2 @ squares + 1e-300), 0.0
        )
    through_shared = best.responses[:, k] @ solution.covariance_factor
    stderrs = np.sqrt(variances + np.sum(through_shared**2, axis=1))
    error = math.hypot(weights.sum() ** -0.5, np.linalg.norm(weights @ through_shared / weights.sum()))
    return PerPathEstimate(
        problem.original(parameter).name, values, stderrs, float(mean), error, math.sqrt(between)
    )


def _with_means(
    likelihood: Likelihood, solution: Solution, estimates: tuple[PerPathEstimate, ...]
) -> Solution:
    """Return the solution of the whole likelihood, in whose θ the varying parameters stand for their means."""
    theta, places = solution.descent.theta.copy(), varying_places(likelihood)
    errors = np.zeros((len(theta), len(places)))
    theta[places] = [estimate.mean for estimate in estimates]
    errors[places, range(len(places))] = [estimate.mean_stderr for estimate in estimates]
    offsets = np.column_stack([estimate.value for estimate in estimates]) - theta[places]
    precisions = np.divide(1, errors.T, where=errors.T > 0, out=0 * errors.T)
    return replace(
        solution,
        objective=with_offsets(likelihood, offsets),
        descent=replace(solution.descent, theta=theta),
        covariance_factor=np.hstack([solution.covariance_factor, errors]),
        information_factor=np.vstack([solution.information_factor, precisions]),
        degrees_of_freedom=solution.degrees_of_freedom + offsets.size,
    )
