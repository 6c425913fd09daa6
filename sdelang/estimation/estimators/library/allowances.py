"""For a fit of shared libraries: errors that allow for heavy tails and clusters, and the bias of long steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.excess import excess_of
from sdelang.estimation.diagnostics.record import Finding
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.notes import Note

_MOST_TERMS = 200  # of one function, that a sample can still judge


def _design(terms: Terms, innovations: Innovations) -> np.ndarray | None:
    """Return how each of a function's directions moves the mean of its state's residual, or of that squared."""
    runs, k = innovations.runs, terms.function.places[0][0]
    if runs is None or terms.covariance is None or not 0 < len(terms.support) <= _MOST_TERMS:
        return None
    points = np.vstack([innovations.at_places(runs.states), innovations.at_places(runs.times)])
    scale = innovations.at_places(runs.whitening[..., k, k : k + 1])[0]
    weights = (
        scale * np.sqrt(innovations.at_places(runs.steps)[0]) if terms.is_drift else scale**2 / np.sqrt(2)
    )
    return terms.directions.T @ terms.library.evaluator(terms.rows)(points) * weights


def widened(state: State, innovations: Innovations) -> tuple[State, list[Note]]:
    """Return the state with each function's errors scaled by the excess variance of its scores, and a note on that."""
    if (excess := excess_of(innovations)) is None:
        return state, []
    scaled, factors = [], np.ones(len(state.terms))
    for number, terms in enumerate(state.terms):
        design = _design(terms, innovations) if terms.is_drift or terms.is_variance else None
        if design is not None:
            z = innovations.counted[terms.function.places[0][0]]
            scores = design * (z if terms.is_drift else (z * z - 1) / np.sqrt(2))
            scores = (
                scores
                if excess.blocks is None
                else np.array([np.bincount(excess.blocks, row) for row in scores])
            )
            ratio = np.trace(np.linalg.pinv(design @ design.T, hermitian=True) @ scores @ scores.T) / len(
                design
            )
            factors[number] = max(ratio, 1)
        scaled.append(
            terms
            if terms.covariance is None
            else replace(terms, covariance=terms.covariance * factors[number])
        )
    note = Note(f"The errors were widened up to {np.sqrt(factors.max()):.1f} times, since {excess.cause}.")
    return replace(state, terms=tuple(scaled)), [note] if factors.max() > 1.1 else []


def step_bias(state: State, innovations: Innovations) -> Iterator[Finding]:
    """Yield the function that long steps bias most, if that matters. Euler's fit sees half the drift's change."""
    runs, (run, place, _) = innovations.runs, innovations.places
    assert runs is not None
    usable, worst = place < runs.responses.shape[1], (1.0, "", 0.0)
    steps = runs.steps[run, place, 0, 0]
    for terms in (terms for terms in state.terms if terms.is_drift or terms.is_variance):
        if (design := _design(terms, innovations)) is None or terms.covariance is None:
            continue
        k = terms.function.places[0][0]
        pushed = np.zeros(len(run))
        pushed[usable] = np.nan_to_num(runs.responses[run[usable], place[usable], 0, k])
        pushed *= runs.whitening[run, place, 0, k, k] * np.sqrt(steps)
        shifts = pushed / 2 if terms.is_drift else innovations.counted[k] * pushed / np.sqrt(2)
        to_user = np.linalg.inv(terms.triangle)
        parts = to_user @ np.linalg.pinv(design @ design.T, hermitian=True) @ (design * shifts)
        bias, values = parts.sum(axis=1), to_user @ (terms.weights @ terms.directions)
        stderrs = np.sqrt(abs(np.diag(to_user @ terms.covariance @ to_user.T)))
        doubt = np.linalg.norm(parts, axis=1) * np.sqrt(max(1 - len(run) / innovations.source.count, 0))
        # A term may be small itself, and then it counts by its share of the whole function.
        least = (
            thresholds.SHARE_OF_FUNCTION
            * np.linalg.norm(terms.weights)
            / np.linalg.norm(terms.triangle, axis=0)
        )
        limits = np.max(
            [thresholds.BIAS_IN_ERRORS * stderrs, thresholds.BIAS_SHARE * abs(values), least, 3 * doubt],
            axis=0,
        )
        term = int(np.argmax(abs(bias) / limits))
        worst = max(
            worst, (abs(bias[term]) / limits[term], terms.function.key.name, abs(bias[term]) / stderrs[term])
        )
    if worst[1]:
        yield Finding(
            "coarse",
            f"In a continuous process, steps of {steps.mean():.3g} bias {worst[1]} by {worst[2]:.2g} standard errors.",
            remedies.LONG_STEPS,
            sure=False,
        )
