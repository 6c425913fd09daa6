"""Screening and refitting: propose terms, fit those exactly, prune them, and test the rest again."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.errors import DataError, FitError
from sdelang.estimation.combinations import EULER, MOMENTS, NOISY, PER_PATH, Method, Options
from sdelang.estimation.estimator import Allowance, Data, Estimator, Summary
from sdelang.estimation.estimators.gmm.innovations import corrected
from sdelang.estimation.estimators.library.allowances import step_bias, widened
from sdelang.estimation.estimators.library.clusters import inverse_of
from sdelang.estimation.estimators.library.columns import Library
from sdelang.estimation.estimators.library.innovations import library_innovations
from sdelang.estimation.estimators.library.likelihood import density_sums
from sdelang.estimation.estimators.library.passes import Evaluator, Totals, add_up
from sdelang.estimation.estimators.library.problem import LibraryProblem
from sdelang.estimation.estimators.library.pruning import prune
from sdelang.estimation.estimators.library.scoring import Fitted, measurement_from, solve, towards_constant
from sdelang.estimation.estimators.library.screening import Screen, first_sums, propose_terms, term_prices
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.estimators.library.structure import structure_of
from sdelang.estimation.estimators.library.summary import summarise_state
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihoods.euler.likelihood import refuse_noiseless, regulariser_warning
from sdelang.estimation.notes import CAUTION, NOT_POSITIVE, RIVAL, Note, notes_of
from sdelang.estimation.problem.initial_values import checked_guesses
from sdelang.language.model import Model
from sdelang.language.spaces.polynomial import Polynomial

# Below these, generated code is quick enough, and it serves every method.
FEWEST_STATES, _FEWEST_COEFFICIENTS = 5, 100
_ROUNDS, _ROUGH, _EXACT, _MOST_RIVALS = 12, 1.0, 0.01, 3


class LibraryEstimate(NamedTuple):
    problem: LibraryProblem
    options: Options
    state: State
    loglik: float
    variance_inflation: float
    measurement_covariance: np.ndarray | None
    notes: tuple[Note, ...]


def has_shared_libraries(model: Model, method: Method) -> bool:
    """Return whether products of matrices can solve this fit, and are quicker than generated code."""
    if (
        len(model.state) < FEWEST_STATES
        or method.route not in (EULER, MOMENTS)
        or PER_PATH in method.features
        or model._knowledge
    ):
        return False
    if not (structure := structure_of(model)) or structure.size <= _FEWEST_COEFFICIENTS:
        return False
    # Measurement noise is taken out of a drift through its curvature, which only polynomials have at hand.
    drifts = structure.functions[: len(model.state)]
    return NOISY not in method.features or all(isinstance(function.space, Polynomial) for function in drifts)


class LibraryEstimator(Estimator[LibraryEstimate]):
    def estimate(self, model: Model, data: Data, options: Options) -> LibraryEstimate:
        structure = structure_of(model)
        assert structure is not None
        # These fits are linear, and so end at the same place from any start.
        checked_guesses(options.initial, [p.name for p in model.parameters])
        problem = LibraryProblem(model, data, structure, options)
        with np.errstate(all="ignore"), ONE_BLAS_THREAD:
            _require_own_noises(problem)
            state, screens = _start(problem, options.sparse)
            fitted, rivals = (
                _select(problem, state, screens) if options.sparse else (_whole(problem, state), [])
            )
            rivals_shown = [word() for word in rivals[:_MOST_RIVALS]]
            notes = list(notes_of(rivals_shown, RIVAL))
            if len(rivals) > _MOST_RIVALS:
                text = f"{len(rivals) - _MOST_RIVALS} more functions have a rival formula that is nearly as good."
                notes.append(Note(text, CAUTION))
            if fitted.simplified:
                text = "Some terms of Σ seem to matter, but these data cannot determine them, so they were left out."
                notes.append(Note(text, CAUTION))
            if fitted.regulariser:
                notes.append(regulariser_warning(fitted.regulariser))
            loglik, faults = _loglik(problem, fitted)
            measurement = measurement_from(fitted.state, fitted.totals) if options.noisy else None
        notes += notes_of(faults, NOT_POSITIVE)
        return LibraryEstimate(
            problem, options, fitted.state, float(loglik), fitted.inflation, measurement, tuple(notes)
        )

    def summarise(self, estimate: LibraryEstimate) -> Summary:
        return summarise_state(*estimate)

    def allowing_for(self, estimate: LibraryEstimate, innovations: Innovations) -> Allowance[LibraryEstimate]:
        if estimate.options.correction:
            return Allowance(estimate)
        state, notes = widened(estimate.state, innovations)
        wider = estimate._replace(state=state, notes=(*estimate.notes, *notes))
        return Allowance(wider, bool(notes), None, tuple(step_bias(state, innovations)))

    def innovations(self, estimate: LibraryEstimate) -> Innovations:
        plain, correction = library_innovations(estimate.problem, estimate.state), estimate.options.correction
        return corrected(plain, correction) if correction else plain


def _require_own_noises(problem: LibraryProblem) -> None:
    """Refuse a column that follows from others, since the regulariser would hide that Σ is singular."""
    changes = problem.increments.sampled.sample.changes
    if problem.structure.pairs and len(changes) > 2 * problem.dim:
        scaled = changes / np.maximum(np.linalg.norm(changes, axis=0), 1e-300)
        sizes, directions = np.linalg.eigh(scaled.T @ scaled)
        if sizes[0] < 1e-12 and changes.any(axis=0).all():
            refuse_noiseless(problem.model.state[int(np.argmax(abs(directions[:, 0])))])


def _start(problem: LibraryProblem, sparse: bool) -> tuple[State, dict[Library, Screen]]:
    """Return a drift by least squares, with forward selection if it is to be sparse, and constant variances."""
    structure, dim = problem.structure, problem.dim
    terms = [Terms.empty(function, problem.library(function)) for function in structure.functions]
    libraries = list(dict.fromkeys(entry.library for entry in (terms if sparse else terms[:dim])))
    drifts = [[k for k in range(dim) if terms[k].library is library] for library in libraries]
    work = first_sums(libraries, drifts, int(problem.correction.noisy))
    width = max(library.size for library in libraries)
    totals = add_up(problem.windows, work, width, problem.thinning if sparse else 1)
    screens, levels = {}, totals["squares"].copy()
    for number, (library, members) in enumerate(zip(libraries, drifts, strict=True)):
        gram = totals["gram", number]
        if not np.isfinite(gram).all():
            raise DataError(
                "A term of the library is not finite on the data. Leave the term or those points out."
            )
        screen = screens[library] = Screen(library, gram / totals["time"])
        scores = totals["score", number]
        whole = terms[members[0]].with_support(range(library.size)) if members and not sparse else None
        targets = screen.whitened(scores) / math.sqrt(totals["time"])
        for k, score, target in zip(members, scores, targets, strict=True):
            if whole is None:
                left = levels[k], totals["count"]
                entry = screen.widened(terms[k], target, term_prices(problem, terms[k]), left[1] // 20, left)
                frame, block = entry.directions, gram[np.ix_(entry.rows, entry.rows)]
                weights = (
                    frame
                    @ np.linalg.lstsq(frame.T @ block @ frame, score[entry.rows] @ frame, rcond=1e-14)[0]
                )
            else:
                entry = replace(whole, function=terms[k].function)
                weights = screen.factor.solve(score) / totals["time"]
            terms[k] = replace(entry, weights=weights)
            levels[k] = max(levels[k] - weights @ score[entry.rows], 1e-15 * levels[k])
    levels /= totals["count"]
    terms[dim:] = [towards_constant(entry, levels) if entry.is_variance else entry for entry in terms[dim:]]
    # As for the compiled moment conditions, half a usual variance keeps the weights bounded.
    regulariser = levels / 2 if problem.correction else np.zeros(dim)
    none = np.zeros((dim, dim))
    return State(tuple(terms), structure.known, none > 0, none, none, regulariser), screens


def _whole(problem: LibraryProblem, state: State) -> Fitted:
    noise = (entry.with_support(range(entry.library.size)) for entry in state.terms[state.dim :])
    state = replace(state, terms=(*state.terms[: state.dim], *noise), paired=problem.structure.paired)
    return solve(problem, state, _EXACT / 10)


def _select(
    problem: LibraryProblem, state: State, screens: Mapping[Library, Screen]
) -> tuple[Fitted, list[Callable[[], str]]]:
    """Return the sparse fit and its rivals, once the score tests bring in nothing that survives an exact fit."""
    seen, rivals = set[tuple[bytes, ...]](), list[Callable[[], str]]()
    if problem.correction:
        state = solve(problem, state, math.inf, problem.thinning).state
    for thinning in (problem.thinning, *[1] * _ROUNDS):
        evaluator, totals = problem.sums(state, screening=True, thinning=thinning)
        # Pruning may leave Σ negative at an outlying point.
        if not np.isfinite(totals.get("loss", 0)):
            state = _first_solved(problem, state, state, _ROUGH, thinning).state
            evaluator, totals = problem.sums(state, screening=True, thinning=thinning)
        wider, tails = propose_terms(problem, screens, state, evaluator, totals)
        fitted = _first_solved(problem, wider, state, _ROUGH, thinning)
        state, rivals = prune(problem, fitted.state, tails)
        if state.supports in seen:
            break
        seen.add(state.supports)
    if state.supports != fitted.state.supports or fitted.error > _EXACT:
        exact = _first_solved(problem, state, state, _EXACT)
        fitted = exact._replace(simplified=exact.simplified or fitted.simplified)
    return fitted, rivals


def _first_solved(
    problem: LibraryProblem, wider: State, before: State, tolerance: float, thinning: int = 1
) -> Fitted:
    """Return the fit of the wider terms. If so rich a Σ has no optimum, it keeps its earlier terms or constants."""
    dim = wider.dim
    with contextlib.suppress(FitError):
        return solve(problem, wider, tolerance, thinning)
    if wider is not before:
        with contextlib.suppress(FitError):
            kept = replace(before, terms=(*wider.terms[:dim], *before.terms[dim:]))
            return solve(problem, kept, tolerance, thinning)._replace(simplified=True)
    constants = [
        towards_constant(entry.with_support([]), problem.variances)
        if entry.is_variance
        else entry.with_support([])
        for entry in before.terms[dim:]
    ]
    plain = replace(wider, terms=(*wider.terms[:dim], *constants), pairs=0 * wider.pairs)
    return solve(problem, plain, tolerance, thinning)._replace(simplified=True)


def _loglik(problem: LibraryProblem, fitted: Fitted) -> tuple[float, list[str]]:
    """Return Euler's log-likelihood with the full Σ, and a warning if that is not positive everywhere."""
    state = fitted.state
    if not problem.correction and (state.joint or not state.clusters):
        return fitted.loglik, []
    varies = any(entry.varies for entry in state.terms[state.dim :])
    if not problem.correction and not varies:
        return fitted.loglik + _gain_of_correlations(problem, state, fitted.totals), []
    evaluator = Evaluator(state)
    width = evaluator.width + sum(len(members) ** 2 for members in state.clusters)
    totals = add_up(
        problem.increments, functools.partial(density_sums, evaluator, 1e-2 * problem.variances), width
    )
    if totals["negative"] > totals["count"] / 2:
        raise FitError(
            "Σ comes out not positive on most of the data. Use more data, a smaller space for the noise, "
            'or structure="diagonal".'
        )
    warning = (
        f"The fitted Σ is not positive at {totals['negative']:,} of {totals['count']:,} increments. A simulation "
        "takes it as zero there. A smaller space for the noise avoids this."
    )
    return -totals["loss"], [warning] if totals["negative"] else []


def _gain_of_correlations(problem: LibraryProblem, state: State, totals: Totals) -> float:
    """Return what the correlations of a constant Σ add to the log-likelihood of independent noises."""
    variances = Evaluator(state)(problem.sample[:, :1]).variances[:, 0]
    roots = np.sqrt(variances)
    correlation = np.eye(state.dim) + state.pairs / roots / roots[:, None]
    inverse, log_determinant = inverse_of(correlation[None])
    if not np.isfinite(log_determinant[0]) or inverse.max() > 1e10:
        refuse_noiseless(problem.model.state[int(np.argmax(abs(np.linalg.eigh(correlation)[1][:, 0])))])
    products = totals["products"] / totals["pair weights"] / roots / roots[:, None]
    return float(totals["count"] * (products.trace() - np.vdot(inverse, products) - log_determinant[0]) / 2)
