"""Random effects for any likelihood: start from the fit of a typical path, and maximise the marginal likelihood."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.errors import DataError, FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.maximise import Start, maximise
from sdelang.estimation.driver.profiles import apart
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.estimator import Data, Estimate, Estimator, Summary
from sdelang.estimation.estimators.maximum_likelihood import MaximumLikelihood, reviewed, with_intervals
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.likelihoods.kalman.records import InFiles
from sdelang.estimation.optimise.cholesky import solving
from sdelang.estimation.optimise.fisher_scoring import descend
from sdelang.estimation.optimise.observed import with_observed_information
from sdelang.estimation.parameters.effects import varying_places
from sdelang.estimation.parameters.marginal import Marginal, Parts, Pass, spreads_at
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.initial_values import checked_guesses, read_initial
from sdelang.estimation.problem.subspace import subspace_without
from sdelang.estimation.result.individuals import effect_estimates, notes_on_effects
from sdelang.estimation.result.summary import summarise
from sdelang.language.effects import at_deviations, in_deviations
from sdelang.language.model import Model
from sdelang.language.starts import LOGNORMAL

_SEED = (
    0x5EED0EFFEC75  # of the draw that the checks use, and unlike any that made a user's own simulated data
)
_LOADINGS = np.outer([1, -1], 10.0 ** np.arange(-3, 4)).ravel()
_TIE = 0.01  # in the log-likelihood
_WIDEST_START = 0.5  # for the spread of a logarithm
_ROWS_CHECKED, _TRIAL_PASSES, _MOST_STARTS, _REFINEMENTS = 32_768, 12, 4, 6


class Population(NamedTuple):
    """An estimate in the terms of the deviations, and the model as the user wrote it."""

    estimate: Estimate
    model: Model


@dataclass(frozen=True)
class RandomEffects(Estimator[Population]):
    pooled: MaximumLikelihood

    def estimate(self, model: Model, data: Data, options: Options) -> Population:
        typical, unseen = typical_model(model)
        if isinstance(data, Trajectories):
            _require_paths(model, unseen, len(data._particles_as_paths()))
        guesses = checked_guesses(options.initial, [p.name for p in model.parameters], model._names)
        shared = {name: guess for name, guess in guesses.items() if name not in map(str, unseen)}
        likelihood = self.pooled.likelihood_of(typical, data, options)
        pooled = replace(self.pooled, rough=True).from_any_start(
            likelihood, replace(options, sparse=False, initial=shared)
        )
        with likelihood.computing(), solving(pooled.problem.size):
            objective, theta = _best_start(model, pooled, unseen, guesses)
            _require_paths(model, unseen, len(objective.over_paths(theta).firsts))
            start = Start.of(objective.problem, {}, [theta])
            solution = maximise(objective.refined(theta), start, sparse=options.sparse)
            solution = solution if options.repeated else with_observed_information(solution)
            estimate = Estimate(
                options, (solution,), -solution.descent.bare_value, increments=pooled.increments
            )
            return Population(with_intervals(reviewed(estimate)), model)

    def innovations(self, estimate: Population) -> Innovations:
        """Return them at one draw of the effects. Under the model they are standard normal, however short a path."""
        objective, theta = _marginal(estimate.estimate), estimate.estimate.theta
        with objective.likelihood.computing():
            innovations = objective.at(theta, np.random.default_rng(_SEED)).innovations(
                objective.inner(theta)
            )
        return replace(innovations, derivatives=None)

    def summarise(self, estimate: Population) -> Summary:
        (inner, model), summary = estimate, summarise(estimate.estimate)
        fitted = model._with(
            {key: summary.model._values[key] for key in (*model.parameters, *model.unknowns)}
        )
        final = _marginal(inner).over_paths(inner.theta)
        effects = effect_estimates(fitted, inner, final)
        notes = (*summary.notes, *notes_on_effects(fitted, inner, final))
        return summary._replace(model=fitted, notes=notes, extras={**summary.extras, "_effects": effects})


def _marginal(estimate: Estimate) -> Marginal:
    objective = estimate.solutions[-1].objective
    assert isinstance(objective, Marginal)
    return objective


def typical_model(model: Model) -> tuple[Model, list[sp.Symbol]]:
    """Return the model in its deviations, with those at zero; and the free parameters that it then does not need."""
    equations = in_deviations(model._template)
    needed = at_deviations(equations, [sp.S.Zero] * len(equations.effects)).parameters
    unseen = [p for p in model.parameters if p not in needed]
    values = {effect.symbol: 0.0 for effect in equations.random_effects} | dict.fromkeys(unseen, 1.0)
    return model._with_equations(equations)._with(values), unseen


def _require_paths(model: Model, unseen: list[sp.Symbol], count: int) -> None:
    if unseen and count < 3:
        name = model._template.random_effects[0].symbol
        raise DataError(
            f"The spread of an effect needs at least 3 paths, and the data have {count}. Leave effects out and use "
            f"per_path=[{name}], or give {unseen[0]} a value with model.subs. If one path holds several individuals, "
            "read it with path=."
        )


def marginal_of(likelihood: Likelihood, unseen: list[sp.Symbol], count: int) -> Marginal:
    """Return the marginal likelihood that is built on that of a typical path."""
    problem, parts = likelihood.problem, None
    if not isinstance(problem.data, Trajectories):
        files = InFiles(problem.data, problem.client, lambda data: data._particles_as_paths())
        parts = _parts_of(files)
        problem = problem.with_data(files.each(lambda part: _first_paths(part.data), lambda first, _: first))
    deviations = tuple(effect.symbol for effect in problem.system.equations.random_effects)
    # What only sets a spread is in no kernel, so the likelihood has no derivative by it.
    loadings = set(unseen).intersection(replace(problem.model._template, effects=()).parameters)
    inner = problem.with_model(
        problem.model._without({str(p) for p in (*loadings, *map(problem.original, deviations))})
    )
    inner = inner.with_offsets(deviations, np.zeros((len(problem.paths), len(deviations))))
    return Marginal(
        problem.with_model(problem.model._without(set(map(str, unseen)))), likelihood.on(inner), count, parts
    )


def _parts_of(files: InFiles) -> Parts:
    return lambda function: files.each(lambda part: [function(part.data)])


def _first_paths(data: Trajectories) -> Trajectories:
    return data[: max(int(np.searchsorted(data._ends, _ROWS_CHECKED)), 2)]


def at_known_values(likelihood: Likelihood) -> Pass:
    """Return the pass of a model without unknowns, made as accurate as the data need."""
    likelihood, theta = at_its_values(likelihood)
    with likelihood.computing():
        finer = marginal_of(likelihood, [], likelihood.loglik(theta).increments)
        for _ in range(_REFINEMENTS):
            if (finer := (objective := finer).refined(theta)) is objective:
                break
        if not (final := objective.over_paths(theta)).statistics.usable:
            raise likelihood.undefined(theta)
    return final


def _best_start(
    model: Model, pooled: Estimate, unseen: list[sp.Symbol], guesses: dict[str, float]
) -> tuple[Marginal, np.ndarray]:
    """Return the start from which a short descent gets furthest."""
    likelihood = pooled.solutions[-1].objective
    assert isinstance(likelihood, Likelihood)
    trials = []
    for typical in _typical_starts(pooled):
        objective = marginal_of(likelihood, unseen, pooled.increments)
        problem, theta = objective.problem, np.ones(objective.problem.size)
        ours, theirs = problem.shared_with(pooled.problem)
        theta[ours] = typical[theirs]
        given = {p: guess for p, guess in read_initial(problem, guesses).items() if p in problem.places}
        in_kernel = problem.shared_with(objective.likelihood.problem)[0]
        theta = _with_spreads(model, objective, theta, np.setdiff1d(np.arange(problem.size), in_kernel))
        for place in (loadings := np.setdiff1d(in_kernel, ours)):
            # It multiplies a deviation, and so the typical path says nothing of its size.
            rivals = np.where(np.arange(problem.size) == place, _LOADINGS[:, None], theta)
            theta = rivals[np.argmin(np.nan_to_num(objective.losses(rivals), nan=np.inf))]
        for parameter in given.keys() - pooled.problem.places.keys():
            theta[problem.places[parameter]] = given[parameter]
        subspace = subspace_without(problem, (*objective.estimands, *objective.nuisance), problem.left_out)
        trials.append((descend(objective, theta, subspace, tolerance=1, passes=_TRIAL_PASSES), objective))
    descent, objective = min(trials, key=lambda trial: trial[0].value)
    if math.isinf(descent.value):
        raise objective.likelihood.undefined(objective.inner(descent.theta))
    return objective, _made_positive(objective, descent.evaluated, loadings)


def _made_positive(objective: Marginal, theta: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return θ with each loading positive unless its sign matters. The loss is often even in one."""
    for place in loadings[theta[loadings] < 0]:
        mirrored = np.where(np.arange(len(theta)) == place, -theta, theta)
        allowed = np.array_equal(Declared.of(objective.problem, loadings).inside(mirrored), mirrored)
        if allowed and objective(mirrored).value < objective(theta).value + _TIE:
            theta = mirrored
    return theta


def _typical_starts(pooled: Estimate) -> list[np.ndarray]:
    """Return the distinct optima of the typical path, which effects may rank anew."""
    problem, starts = pooled.problem, [pooled.theta]
    stderrs = np.linalg.norm(pooled.solutions[-1].covariance_factor, axis=1)
    for other in pooled.others if not problem.unknowns else ():
        if len(starts) < _MOST_STARTS and all(apart(problem, start, other, stderrs) for start in starts):
            starts.append(other)
    return starts


def _with_spreads(model: Model, objective: Marginal, theta: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return θ with the parameters at these places set so that each spread is that of one step of scoring by path."""
    if not len(places):
        return theta
    likelihood, own = objective.likelihood, varying_places(objective.likelihood)
    sums = likelihood.by_path(objective.inner(theta), likelihood.problem.varying)
    information = np.einsum("nii->ni", sums.rows[..., own])
    wanted = np.sqrt(np.nansum(sums.score[:, own] ** 2, axis=0) / np.nansum(information**2, axis=0))
    if not (wanted > 0).all() or np.isinf(wanted).any():
        name = model._template.random_effects[int(np.argmin(np.nan_to_num(wanted, posinf=0)))].symbol
        raise FitError(
            f"The likelihood does not depend on the effect {name} at its centre. Leave that effect out."
        )
    kinds = [effect.kind for effect in model._template.random_effects]
    wanted = np.where(np.equal(kinds, LOGNORMAL), np.minimum(wanted, _WIDEST_START), wanted)

    def misfit(values: np.ndarray) -> np.ndarray:
        theta[places] = values
        # A spread that is fixed at zero has nothing to find.
        return np.log(abs(spreads_at(objective.problem, theta)[0]) / wanted + 1e-100)

    theta[places] = scipy.optimize.least_squares(misfit, theta[places], x_scale="jac").x
    return theta
