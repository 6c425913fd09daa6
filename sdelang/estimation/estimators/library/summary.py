"""From the fitted terms to a result in the user's symbols. A function keeps only the terms that it uses."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp

from sdelang.estimation.combinations import Options
from sdelang.estimation.estimator import Summary
from sdelang.estimation.estimators.gmm.estimator import SANDWICH_NOTE
from sdelang.estimation.estimators.library.columns import Library
from sdelang.estimation.estimators.library.problem import LibraryProblem
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.estimators.library.structure import CONSTANT, Function
from sdelang.estimation.notes import Note, notes_of
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.result.estimates import FunctionEstimate, ParameterEstimate, histogram_of
from sdelang.estimation.result.summary import rounded, selection_note
from sdelang.language.fitted import Coefficient, Expansion
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Basis
from sdelang.language.spaces.span import Listed

# Up to this many coefficients, the fit keeps what bands in pictures need.
_MOST_FOR_BANDS, _MOST_NAMED = 500, 6


def summarise_state(
    problem: LibraryProblem,
    options: Options,
    state: State,
    loglik: float,
    variance_inflation: float,
    measurement: np.ndarray | None,
    warnings: tuple[Note, ...],
) -> Summary:
    free = sum(len(terms.support) for terms in state.terms) + int(state.paired.sum()) // 2
    values: dict[Any, Any] = {}
    estimates: dict[str, Any] = {}
    symbols = functools.cache(lambda arguments: problem.symbols(Function(None, CONSTANT, arguments, ())))
    density = functools.cache(lambda arguments: histogram_of(problem.sample[list(arguments)].T))

    def record(
        function: Function,
        basis: Basis,
        weights: np.ndarray,
        numbers: tuple[Coefficient, ...],
        covariance: np.ndarray,
        stderrs: np.ndarray,
    ) -> None:
        name = function.key.name
        values[function.key] = expansion = Expansion(name, basis, tuple(weights.tolist()), numbers)
        estimates[name] = FunctionEstimate(
            expansion, symbols(function.arguments), covariance, stderrs, density(function.arguments)
        )

    for terms in state.terms:
        key, (coefficients, covariance, sensitivities) = terms.function.key, _in_user_terms(terms)
        stderrs = np.sqrt(abs(covariance.diagonal()))
        if isinstance(key, sp.Symbol):
            root = math.sqrt(max(coefficients[0], 0))
            values[key] = rounded(root, 2 * root * sensitivities[0] * math.sqrt(free))
            estimates[key.name] = ParameterEstimate(key.name, root, float(stderrs[0] / (2 * root)))
            continue
        numbers = tuple(map(rounded, coefficients.tolist(), (sensitivities * math.sqrt(free)).tolist()))
        if len(terms.support) == terms.library.size:
            assert terms.covariance is not None
            record(terms.function, terms.library.basis, terms.weights, numbers, terms.covariance, stderrs)
        else:
            kept = tuple(map(terms.library.term, terms.support.tolist())) or (sp.S.One,)
            record(
                terms.function,
                Listed(terms.library.variables, kept, (), ()),
                coefficients,
                numbers,
                covariance,
                stderrs,
            )
    constant = functools.cache(
        lambda arguments: problem.library(Function(sp.Symbol("constant"), CONSTANT, arguments, ())).basis
    )
    variances = np.where(state.paired, state.pair_variances, 0)
    for function in problem.structure.pairs:
        i, j = function.places[0]
        stderr = math.sqrt(variances[i, j])
        number = rounded(float(state.pairs[i, j]), math.sqrt(free) / stderr if stderr else 0.0)
        record(
            function,
            constant(function.arguments),
            state.pairs[i, j : j + 1],
            (number,),
            variances[i : i + 1, j : j + 1],
            np.array([stderr]),
        )
    extras = {
        "measurement_covariance": measurement,
        "_joint": _joint(estimates) if free <= _MOST_FOR_BANDS else None,
    }
    notes = (*notes_of(_notes(problem, state, options, free, measurement)), *warnings)
    model, count = _model(problem, state, values), problem.increments.count
    return Summary(model, estimates, loglik, count, free, variance_inflation, notes, extras)


def _in_user_terms(terms: Terms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, their covariance, and how many standard errors a unit of each moves the fit."""
    if terms.covariance is None:
        return np.zeros(1), np.zeros((1, 1)), np.zeros(1)
    triangle, inverse = (
        _conversions(terms.library, terms.support.tobytes())
        if terms.frame is None
        else (terms.triangle, np.linalg.inv(terms.triangle))
    )
    whitened = ScaledCholesky(terms.covariance).inverse_root().T @ triangle
    steps = terms.weights if terms.frame is None else terms.weights @ terms.directions
    return inverse @ steps, inverse @ terms.covariance @ inverse.T, np.linalg.norm(whitened, axis=0)


@functools.lru_cache(maxsize=2)
def _conversions(library: Library, support: bytes) -> tuple[np.ndarray, np.ndarray]:
    rows = np.frombuffer(support, int)
    triangle = library.block(rows, rows)
    return triangle, scipy.linalg.solve_triangular(triangle, np.eye(len(rows)))


def _model(problem: LibraryProblem, state: State, values: dict[Any, Any]) -> Model:
    """Entries of Σ that were dropped leave the equations too, which keeps the code for simulating them short."""
    model = problem.model._with(values)
    dropped = {terms.function.key for terms in state.terms[state.dim :] if not len(terms.support)}
    dropped |= {pair.key for pair in problem.structure.pairs if not state.paired[pair.places[0]]}
    if dropped:
        rows = model._template.correlation
        kept = tuple(
            tuple(sp.S.Zero if getattr(entry, "source", None) in dropped else entry for entry in row)
            for row in rows
        )
        return model._with_equations(replace(model._template, correlation=kept))
    return model


def _joint(estimates: Mapping[str, Any]) -> np.ndarray:
    """Bands are drawn for one function at a time, so the covariances between functions are not needed."""
    roots = []
    for estimate in estimates.values():
        covariance = (
            np.array([[estimate.stderr**2]])
            if isinstance(estimate, ParameterEstimate)
            else estimate._covariance
        )
        roots.append(ScaledCholesky(covariance).root().T if covariance.any() else np.zeros((1, 0)))
    rows, columns = np.cumsum([(0, 0), *(root.shape for root in roots)], axis=0).T
    joint = np.zeros((rows[-1], columns[-1]))
    for k, root in enumerate(roots):
        joint[rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = root
    return joint


def _notes(
    problem: LibraryProblem, state: State, options: Options, free: int, measurement: np.ndarray | None
) -> Iterator[str]:
    if measurement is not None:
        sizes, names = np.sqrt(np.maximum(measurement.diagonal(), 0)), problem.model._columns
        said = ", ".join(f"{size:.3g} in {name}" for size, name in zip(sizes, names, strict=True))
        if len(names) > _MOST_NAMED:
            said = f"{sizes.min():.3g} to {sizes.max():.3g}"
        yield f"The measurement noise has a standard deviation of {said}."
    if options.correction:
        yield SANDWICH_NOTE.text
    elif (
        state.clusters
        and not state.joint
        and (options.sparse or any(terms.varies for terms in state.terms[state.dim :]))
    ):
        yield "Each equation was weighted by its own variance. The errors are valid, but larger than a joint fit's."
    if options.sparse:
        parameters = sum(isinstance(terms.function.key, sp.Symbol) for terms in state.terms)
        yield selection_note(free - parameters, problem.structure.size - parameters)
    yield from problem.increments.sampled.notes(problem.model.state)
