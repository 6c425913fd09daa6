"""From solved numbers to a result in the user's terms."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.estimation.estimator import Estimate, Summary
from sdelang.estimation.notes import CAUTION, notes_of
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.result.covariance import MOST_DIRECTIONS
from sdelang.estimation.result.estimates import FunctionEstimate, ParameterEstimate, histogram_of
from sdelang.estimation.selection.pastis import candidates
from sdelang.language.fitted import Coefficient, Expansion

# Rounding all printed numbers moves the fit by less than this many standard errors.
_ROUNDING = 0.1
_FEWEST_DIGITS = 4
_MOST_DROPPED = 5


def summarise(estimate: Estimate) -> Summary:
    """Return the estimate in the user's terms."""
    problem, warnings = estimate.problem, list[str]()
    values: dict[Any, Any] = {}
    estimates: dict[str, Any] = {}
    for estimand in problem.roles.free:
        place = problem.places[estimand]
        basis = problem.basis(estimand)
        original = problem.original(estimand)
        solution = next(
            solution for solution in estimate.solutions if estimand in solution.objective.estimands
        )
        covariance_factor, kept = solution.covariance_factor[place], ~estimate.left_out[place]
        # Where equations are fitted apart, most columns are zero.
        used = np.flatnonzero(covariance_factor.any(axis=0))
        covariance_factor = covariance_factor[
            :, used.min(initial=covariance_factor.shape[1]) : used.max(initial=0) + 1
        ]
        covariance = covariance_factor @ covariance_factor.T
        (to_user, from_user) = problem.conversions(estimand)
        stderrs = np.sqrt(abs(np.einsum("ij,ij->i", to_user @ covariance, to_user))) * kept
        if solution.unseen is not None:
            covariance = covariance + solution.unseen.factor[place] @ solution.unseen.factor[place].T
        # Coefficients without a formula are not printed, so they need no rounding.
        shown = (
            solution.information_factor[:, place] @ from_user
            if _has_formulas(problem, estimand)
            else np.zeros((1, len(kept)))
        )
        sensitivities = np.linalg.norm(shown, axis=0) * math.sqrt(max(estimate.degrees_of_freedom, 1))
        numbers = np.where(kept, to_user @ estimate.theta[place], 0.0)
        coefficients = tuple(map(rounded, numbers.tolist(), sensitivities.tolist()))
        if basis is None:
            values[original] = coefficients[0]
            value, interval = coefficients[0].value, estimate.intervals.get(original.name)
            # Whoever reads only the standard error must not be misled either, so two of them reach the farther end.
            reaches = [abs(end - value) / 1.96 for end in interval or (math.inf,)]
            stderr = max(reach if math.isfinite(reach) else float(stderrs[0]) for reach in reaches)
            estimates[original.name] = ParameterEstimate(original.name, value, stderr, interval)
            warnings += wrong_sign(original, coefficients[0].value)
        else:
            weights = estimate.theta[place] * kept.any()
            values[original] = Expansion(original.name, basis, tuple(weights.tolist()), coefficients)
            estimates[original.name] = FunctionEstimate(
                values[original],
                problem.arguments(estimand),
                covariance,
                stderrs,
                histogram_of(problem.argument_values(estimand).sample),
            )
    for expansion, arguments, sample in estimate.networks:
        estimates[expansion.name] = FunctionEstimate(
            expansion, arguments, None, np.empty(0), histogram_of(sample)
        )
    model, sampled = problem.model._with(values), problem.increments.sampled
    options = estimate.options
    extras = {
        "measurement_covariance": estimate.measurement_covariance,
        "pair_density": histogram_of(sampled.pair_distances()[:, None]),
        "_modes": None if options.modes is None else tuple(sampled.chosen.tolist()),
        "_data": problem.data if estimate.networks else None,
        "_joint": _joint_root(estimate),
        "_tails": problem.tails,
    }
    return Summary(
        model,
        estimates | {parameter.name: parameter for parameter in estimate.per_path},
        estimate.loglik,
        estimate.increments or problem.increments.count,
        estimate.degrees_of_freedom + estimate.network_weights,
        max(solution.variance_inflation for solution in estimate.solutions),
        (
            *estimate.notes,
            *notes_of(_notes(estimate)),
            *notes_of(warnings, CAUTION),
            *sampled.cautions(model),
        ),
        extras,
    )


def _joint_root(estimate: Estimate) -> np.ndarray:
    """Return a root of the covariance. Of a large model it is a random projection, which only serves for bands."""
    parts = []
    unseen = (solution.unseen.factor for solution in estimate.solutions if solution.unseen)
    for covariance_factor in (*(solution.covariance_factor for solution in estimate.solutions), *unseen):
        if covariance_factor.shape[1] > MOST_DIRECTIONS:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], covariance_factor.shape[1])
            folded = np.zeros((len(covariance_factor), MOST_DIRECTIONS))
            for some in (slice(k, k + MOST_DIRECTIONS) for k in range(0, len(signs), MOST_DIRECTIONS)):
                folded[:, : len(signs[some])] += covariance_factor[:, some] * signs[some]
            covariance_factor = folded
        parts.append(covariance_factor[estimate.problem.indices(estimate.problem.roles.free)])
    return np.hstack(parts)


def _has_formulas(problem: Problem, estimand: Estimand) -> bool:
    basis = problem.basis(estimand)
    return basis is None or any(part.has_terms for part in basis.parts)


def _notes(estimate: Estimate) -> Iterator[str]:
    problem = estimate.problem
    for estimand in problem.unknowns:
        for part in problem.bases[estimand.index].parts:
            if not part.has_terms:
                yield f"{problem.original(estimand).name} has {part.size:,} coefficients: {part.describe()}."
    if estimate.options.sparse and (
        total := sum(len(candidates(problem, o, problem.left_out)) for o in problem.roles.free)
    ):
        dropped = int(np.count_nonzero(estimate.left_out & ~problem.left_out))
        yield selection_note(total - dropped, total) + _dropped(estimate)
    yield from problem.increments.sampled.notes(problem.model._state)
    fitted = (
        i
        for i in problem.noiseless
        if estimands_in([problem.roles.drift[i]]).intersection(problem.roles.free)
    )
    if names := ", ".join(problem.model._state[i].name for i in fitted):
        yield f"{names}: no noise of its own, so fitted by least squares and left out of the likelihood."


def _dropped(estimate: Estimate) -> str:
    """Return a sentence with bounds on the dropped terms, the simplest of each function first."""
    problem, listed = estimate.problem, []
    bounds = sum(
        (solution.unseen.bounds for solution in estimate.solutions if solution.unseen), np.zeros(problem.size)
    )
    for estimand in problem.roles.free:
        sizes = bounds[problem.places[estimand]]
        labels = problem.labels(estimand) if sizes.any() else []
        listed += [(rank, f"{labels[k]} {sizes[k]:.2g}") for rank, k in enumerate(np.flatnonzero(sizes))]
    shown = ", ".join(text for _, text in sorted(listed, key=lambda pair: pair[0])[:_MOST_DROPPED])
    return (
        f" Those dropped are below ± these: {shown}{', …' if len(listed) > _MOST_DROPPED else '.'}"
        if listed
        else ""
    )


def rounded(value: float, sensitivity: float) -> Coefficient:
    """Return the number with enough digits. A unit change of it moves the fit by `sensitivity` standard errors."""
    resolved = abs(value) * sensitivity / _ROUNDING
    digits = math.ceil(math.log10(resolved) + 0.7) if 0 < resolved < math.inf else 0
    return Coefficient(value, min(max(digits, _FEWEST_DIGITS), 17))


def wrong_sign(symbol: sp.Symbol, value: float) -> Iterator[str]:
    if (symbol.is_nonnegative and value < 0) or (symbol.is_nonpositive and value > 0):
        yield (
            f"{symbol} was declared {'positive' if value < 0 else 'negative'}, but the data favour "
            f"{value:.4g}. Check the sign of its term, or drop the term."
        )


def selection_note(kept: int, total: int) -> str:
    return f"{kept} of {total} candidate terms were kept, and the errors are conditional on that."
