"""Fisher scoring on the present terms. The information falls into small blocks, and no larger matrix is formed."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sdelang.errors import FitError
from sdelang.estimation.estimators.gmm.objective import undamped
from sdelang.estimation.estimators.library.moments import debiasing
from sdelang.estimation.estimators.library.passes import Evaluator, Totals
from sdelang.estimation.estimators.library.problem import LibraryProblem
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.likelihoods.euler.likelihood import REGULARISERS, refuse_noiseless
from sdelang.estimation.optimise.cholesky import ScaledCholesky, unit_scales
from sdelang.estimation.optimise.identifiability import listing

# A joint fit is for clusters up to these sizes: in drift coefficients, in constants of Σ, and in states if Σ varies.
_MOST_COEFFICIENTS, _MOST_PAIRS, _MOST_VARYING = 3000, 600, 16
_PASSES, _SMALL_DATA, _HALVINGS, _MOMENT_PASSES = 40, 20_000, 12, 10


class Fitted(NamedTuple):
    state: State  # with covariances
    totals: Totals  # of the last pass
    loglik: float  # exact unless correlated states were fitted apart, or by moments
    inflation: float
    regulariser: float = 0.0
    error: float = math.inf  # that is left, in standard errors
    simplified: bool = False  # whether Σ had to do without terms that were proposed


class _Step(NamedTuple):
    state: State  # with the covariances filled in, and not yet moved
    changes: dict[int, np.ndarray]
    pairs: np.ndarray
    distance: float  # the most that any block moves, in its standard errors
    gain: float
    inflation: float

    def taken(self, share: float) -> State:
        terms = (
            own.moved(share * self.changes[k]) if k in self.changes else own
            for k, own in enumerate(self.state.terms)
        )
        return replace(self.state, terms=tuple(terms), pairs=self.state.pairs + share * self.pairs)


def can_be_joint(state: State) -> bool:
    """Where all equations have the same terms and Σ is constant and full, fitting them apart loses nothing."""
    needed = False
    for members in state.clusters:
        drifts, pairs = [state.terms[i].support for i in members], len(state.pairs_of(members)[0])
        noise = [state.terms[k] for k in state.noise_of(members)]
        varies = state.noise_varies(members)
        largest = max(sum(map(len, drifts)), sum(len(terms.support) for terms in noise))
        if largest > _MOST_COEFFICIENTS or pairs > _MOST_PAIRS or (varies and len(members) > _MOST_VARYING):
            return False
        alike = (
            all(np.array_equal(own, drifts[0]) for own in drifts)
            and len({state.terms[i].library for i in members}) == 1
        )
        needed |= (
            varies or not alike or pairs < math.comb(len(members), 2) or bool(state.known[members].any())
        )
    return needed


def solve(problem: LibraryProblem, state: State, tolerance: float, thinning: int = 1) -> Fitted:
    """Until the error left is about `tolerance` standard errors."""
    if problem.correction:
        return _solve_moments(problem, state, tolerance, thinning)
    state = replace(state, joint=can_be_joint(state), regulariser=np.zeros(state.dim))
    count = problem.windows.count
    # Σ may reach zero at an outlying point, and then the likelihood has no maximum.
    for strength in (0.0, *(size / math.sqrt(count) for size in REGULARISERS)):
        state, evaluator, totals = _defined(problem, state, thinning)
        exact = totals["squares"] < 1e-14 * totals["count"] * problem.variances
        if exact.any():
            refuse_noiseless(problem.model.state[int(np.argmax(exact))])
        if strength:
            state = replace(state, regulariser=strength * totals["squares"] / totals["count"])
            evaluator, totals = problem.sums(state, thinning=thinning)
        if found := _descend(problem, evaluator, totals, tolerance, thinning):
            return found._replace(regulariser=strength)
    raise FitError(
        "The fit did not converge: Σ kept changing. Use a smaller space for the noise, such as Polynomial(0), "
        "and leave out any column that follows from the others."
    )


def _defined(problem: LibraryProblem, state: State, thinning: int) -> tuple[State, Evaluator, Totals]:
    """Σ is drawn towards a constant diagonal until it is positive on all the data."""
    for share in (0.1, 0.3, 0.6, 1.0, None):
        evaluator, totals = problem.sums(state, thinning=thinning)
        if np.isfinite(totals["loss"]):
            return state, evaluator, totals
        if share is None:
            break
        terms, levels = list(state.terms), totals["squares"] / totals["count"]
        for k, own in enumerate(terms[state.dim :], state.dim):
            if not own.is_variance:
                terms[k] = replace(own, weights=(1 - share) * own.weights)
            elif own.varies:
                terms[k] = towards_constant(own, levels, share)
        state = replace(state, terms=tuple(terms), pairs=(1 - share) * state.pairs)
    raise FitError("No function in the noise's space is positive on all the data. Give it a constant term.")


def towards_constant(terms: Terms, levels: np.ndarray, share: float = 1.0) -> Terms:
    """A variance, blended with the mean of its states' `levels`."""
    one = terms.library.basis.one
    needed = np.flatnonzero(one)
    wider = terms.with_support([*terms.support, *needed])
    level = np.mean([levels[i] for i, _ in terms.function.places])
    protected = terms.protected or (len(terms.support) > 0 and len(wider.support) > len(terms.support))
    return replace(
        wider, weights=(1 - share) * wider.weights + share * level * one[wider.rows], protected=protected
    )


def _descend(
    problem: LibraryProblem, evaluator: Evaluator, totals: Totals, tolerance: float, thinning: int
) -> Fitted | None:
    previous = 0.0
    for _ in range(_PASSES * (5 if totals["count"] < _SMALL_DATA else 1)):
        step = _step(problem, evaluator.state, evaluator, totals)
        if step is None:
            return None
        # Scoring converges at a steady rate, which says how much will be left after this step.
        rate = min(step.distance / previous, 1.0) if previous else 1.0
        if step.distance * rate < tolerance and step.distance < max(100 * tolerance, 0.3):
            return Fitted(
                step.taken(1), totals, step.gain - totals["loss"], step.inflation, error=step.distance * rate
            )
        value, previous = totals["loss"] + totals["regulariser"], step.distance
        for halvings in range(_HALVINGS):
            evaluator, there = problem.sums(step.taken(0.5**halvings), thinning=thinning)
            if there["loss"] + there["regulariser"] <= value - 0.1 * 0.5**halvings * step.gain + 1e-13 * abs(
                value
            ):
                break
        else:
            return (
                Fitted(step.state, totals, -totals["loss"], step.inflation) if step.distance < 0.05 else None
            )
        totals = there
    return None


def _solve_moments(problem: LibraryProblem, state: State, tolerance: float, thinning: int) -> Fitted:
    """Each round solves the conditions at the weights and the Λ of the round before. Any weights are valid."""
    for done in range(_MOMENT_PASSES):
        evaluator, totals = problem.sums(state, thinning=thinning)
        step = _step(problem, state, evaluator, totals)
        # Rounds that end over a standard error from a root wander, and where they stop is no estimate.
        if step is None or (done == _MOMENT_PASSES - 1 and step.distance > 1):
            raise FitError(
                f"With {problem.correction}, no values of the unknowns match the data. The steps may be too coarse, or "
                "the measurement noise too large, for the dynamics to show. A smaller space may still be determined."
            )
        settled = step.distance < tolerance and (
            done or state.measurement is not None or not problem.correction.noisy
        )
        state = (
            _with_measurement(problem, step.taken(1), totals) if problem.correction.noisy else step.taken(1)
        )
        if settled:
            break
    return Fitted(state, totals, math.nan, 1.0)


def measurement_from(state: State, totals: Totals) -> np.ndarray:
    found = (totals["measurement"] + totals["measurement"].T) / (2 * totals["count"])
    if "feedback" in totals and state.jacobian is not None:
        damping = np.eye(state.dim) - state.jacobian * (totals["feedback"] / totals["count"])
        return undamped(found, damping)
    return found


def _with_measurement(problem: LibraryProblem, state: State, totals: Totals) -> State:
    if problem.correction.coarse:
        evaluator, points = Evaluator(state), problem.sample[:, :: problem.sample.shape[1] // 512 + 1]
        nudges = np.diag(1e-4 * points.std(axis=1))[: state.dim, :, None]
        changes = [
            (evaluator(points + own).drift - evaluator(points - own).drift).mean(axis=1) / (2 * own.max())
            for own in nudges
        ]
        state = replace(state, jacobian=np.transpose(changes))
    values, vectors = np.linalg.eigh(measurement_from(state, totals))
    return replace(state, measurement=vectors * np.maximum(values, 0) @ vectors.T)


def _step(problem: LibraryProblem, state: State, evaluator: Evaluator, totals: Totals) -> _Step | None:
    """None if the noise's information is singular, as it becomes when Σ collapses."""
    scores, terms = evaluator.scores_by_function(totals), list(state.terms)
    changes, pairs, pair_variances = {}, np.zeros_like(state.pairs), np.zeros_like(state.pairs)
    distances, inflation = [0.0], 1.0
    for functions, (i, j), information, variance in _blocks(state, evaluator, totals):
        score = np.concatenate([*(scores[k] for k in functions), totals["products"][i, j] if len(i) else []])
        if variance is not None:
            information = information @ debiasing(state, terms[functions[0]])
        if any(terms[k].frame is not None for k in functions):
            frame = scipy.linalg.block_diag(*(terms[k].directions for k in functions), np.eye(len(i)))
            score, information = score @ frame, frame.T @ information @ frame
            variance = None if variance is None else frame.T @ variance @ frame
        if (solved := _solved(score, information, variance)) is None:
            if functions and terms[functions[0]].is_drift and variance is None:
                _refuse_dependent(problem, [terms[k] for k in functions], information)
            return None
        change, covariance, distance = solved
        distances.append(distance)
        inflation = (
            max(inflation, float(np.max(covariance.diagonal() * information.diagonal())))
            if variance is None
            else inflation
        )
        ends = np.cumsum([0, *(len(terms[k].support) for k in functions)])
        for k, start, stop in zip(functions, ends, ends[1:], strict=False):
            changes[k], terms[k] = (
                change[start:stop],
                replace(terms[k], covariance=covariance[start:stop, start:stop]),
            )
        pairs[i, j] = pairs[j, i] = change[ends[-1] :]
        pair_variances[i, j] = pair_variances[j, i] = covariance.diagonal()[ends[-1] :]
    if not state.joint and state.paired.any():
        means, pair_variances = pairs_apart(totals)
        pairs = np.where(state.paired, means, 0) - state.pairs
    state = replace(state, terms=tuple(terms), pair_variances=pair_variances)
    return _Step(state, changes, pairs, max(distances), float(np.dot(distances, distances)) / 2, inflation)


def pairs_apart(totals: Totals) -> tuple[np.ndarray, np.ndarray]:
    """Each constant of Σ as a weighted mean of the residuals' products, and its variance."""
    sizes = totals["pair weights"]
    means = totals["products"] / sizes
    if "pair moments" not in totals:
        return means, 1 / sizes + means**2 / totals["count"]
    squares, mixed, weights = totals["pair moments"]
    return means, (squares - 2 * means * mixed + means**2 * weights) / sizes**2


def _blocks(
    state: State, evaluator: Evaluator, totals: Totals
) -> Iterator[tuple[list[int], Any, np.ndarray, Any]]:
    """The functions and the constants that are solved for together, their information, and any sandwich variance."""
    none = (np.empty(0, int),) * 2
    for number, members in enumerate(state.clusters if state.joint else ()):
        if drifts := [k for k in members.tolist() if k in evaluator.places]:
            yield drifts, none, totals["drifts", number], None
        yield (
            state.noise_of(members),
            [members[own] for own in state.pairs_of(members)],
            totals["noises", number],
            None,
        )
    for number, functions in enumerate(evaluator.members.values()):
        for k in functions:
            if ("weight", k) in totals:
                gram, own = totals["gram", number], evaluator.places[k]
                yield [k], none, gram[own][:, own] * (totals["weight", k] / totals["count"]), None
            elif ("information", k) in totals:
                yield [k], none, totals["information", k], totals.get(("variance", k))


def _solved(
    score: np.ndarray, information: np.ndarray, variance: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The step, its covariance, and its length in standard errors."""
    if not np.isfinite(information.sum() + score.sum()):
        return None
    if variance is None:
        if (factor := ScaledCholesky(information)).singular:
            return None
        root = factor.inverse_root()
        return root @ (score @ root), root @ root.T, float(np.linalg.norm(score @ root))
    # Sums over a few lags need not make a variance, so its eigenvalues get a floor where the Jacobian is white.
    white = ScaledCholesky(
        (information + information.T) / 2 + 1e-3 * np.diag(abs(information.diagonal()))
    ).inverse_root()
    values, vectors = np.linalg.eigh(white.T @ variance @ white)
    white = white @ vectors / np.sqrt(np.maximum(abs(values), 0.02 * np.median(abs(values))))
    try:
        root = np.linalg.inv(white.T @ information)
    except np.linalg.LinAlgError:
        return None
    return root @ (score @ white), root @ root.T, float(np.linalg.norm(score @ white))


def _refuse_dependent(problem: LibraryProblem, block: Sequence[Terms], information: np.ndarray) -> None:
    if not np.isfinite(information).all():
        return
    scales = unit_scales(information)
    null = scales * np.linalg.eigh(information * scales * scales[:, None])[1][:, 0]
    triangle = scipy.linalg.block_diag(*(terms.triangle for terms in block))
    shares = abs(np.linalg.solve(triangle, null)) * np.sqrt(
        np.einsum("ij,ij->j", triangle, information @ triangle)
    )
    every = [(terms, k) for terms in block for k in terms.support]
    names = [problem.label(*every[k]) for k in np.flatnonzero(shares >= 1e-3 * shares.max())]
    raise FitError(
        f"The data cannot tell apart {listing(names)}: a change in one can be undone by the others. "
        "Leave out a column that follows from the others, or use sparse=True or a smaller space."
    )
