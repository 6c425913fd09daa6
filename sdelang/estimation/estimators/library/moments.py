"""The moment conditions for `coarse` and `noisy` on a chunk, as products of matrices, one equation at a time.

The residuals are those of `derive/moments/conditions.py`. That of Σ is a sum of symmetrised outer products, so its
totals for all pairs of states are products of matrices too.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.derive.moments.conditions import Correction, quadrature_residual
from sdelang.estimation.estimators.gmm.innovations import simpson_weights
from sdelang.estimation.estimators.library.passes import Chunk, Evaluator, Totals, Values, summed_over_places
from sdelang.estimation.estimators.library.state import State, Terms

Products = list[tuple[np.ndarray, np.ndarray]]  # stands for the sum of (a bᵀ + b aᵀ)/2


def debiased(state: State) -> State:
    """With the drifts whose mean at a noisy point is the drift at the true one."""
    if state.measurement is None:
        return state
    drifts = [
        replace(terms, weights=debiasing(state, terms) @ terms.weights) for terms in state.terms[: state.dim]
    ]
    return replace(state, terms=(*drifts, *state.terms[state.dim :]))


def debiasing(state: State, terms: Terms) -> np.ndarray:
    if state.measurement is None or not terms.is_drift or terms.library.powers[terms.rows].max(initial=0) < 2:
        return np.eye(len(terms.rows))
    return _operator(terms.library, state.measurement.tobytes(), state.dim)[terms.rows][
        :, terms.rows
    ].toarray()


@functools.lru_cache(maxsize=2)
def _operator(library: Any, measurement: bytes, dim: int) -> Any:
    return library.debiasing(np.frombuffer(measurement).reshape(dim, dim)).tocsr()


def moment_sums(
    correction: Correction, usual: float, segment: int, evaluator: Evaluator, screening: bool, chunk: Chunk
) -> Totals:
    """`usual` is the usual length of a residual. The variance of a pair's total comes from sums over `segment` rows."""
    state, first, plain = (
        evaluator.state,
        int(correction.noisy),
        Evaluator(evaluator.state) if screening else evaluator,
    )
    quadrature = simpson_weights()(*chunk.steps[first:]) if correction.coarse else chunk.steps[first:]
    values = [evaluator(chunk.points[0]), *map(plain, chunk.points[1 : first + len(quadrature)])]
    moved = [point[:-1] - chunk.points[0][:-1] for point in chunk.points]
    covered, length = values[first:], sum(chunk.steps[first:])
    residuals = quadrature_residual(moved[-1] - moved[first], quadrature, (own.drift for own in covered))
    totals: Totals = {
        "count": len(chunk.rows),
        "squares": np.einsum("in,in->i", residuals / length, residuals),
    }
    offset = np.zeros((state.dim,) * 2)
    if correction.coarse:
        # Taken about where the path is expected to be, so that a strong drift adds no variance.
        shift = values[0].drift * (-2 * sum(chunk.steps[:-1]))
        products = [*_growth(moved[first:], quadrature, covered), (shift, residuals)]
    else:
        products = [(residuals, residuals + 2 * moved[1])]
        totals["measurement"] = -residuals @ moved[1].T
    if correction.coarse and correction.noisy:
        early = simpson_weights()(*chunk.steps[:2])
        variances = sum(np.sum(w * own.variances, axis=1) for w, own in zip(early, values, strict=False))
        span = np.mean(chunk.steps[0] + chunk.steps[1]) * len(chunk.rows)
        entries = _entries(state, values[1]) * span
        totals["measurement"] = (
            sum(a @ b.T for a, b in _growth(moved[:3], early, values)) - np.diag(variances) - entries
        ) / 2
        totals["feedback"] = np.mean(early[1] + early[2]) * len(chunk.rows)
        if state.measurement is not None:
            # One error of measurement enters both the state and the drift.
            offset = state.jacobian @ state.measurement
            offset = offset + offset.T
    weights = 1 / (np.maximum(values[0].variances, 0) + state.regulariser[:, None])
    per_time = 1 / (np.maximum(length, usual) if correction.noisy else length)

    for_variances = weights * weights * (per_time / 2)

    def weight(k: int) -> np.ndarray:
        terms, place = state.terms[k], state.terms[k].function.places[0]
        if terms.is_drift or terms.is_variance:
            return weights[k] if terms.is_drift else summed_over_places(terms, for_variances)
        return weights[place[0]] * weights[place[1]] * per_time

    squares = sum(a * b for a, b in products) + offset.diagonal()[:, None] * length
    squares -= sum(w * own.variances for w, own in zip(quadrature, covered, strict=True))
    squares *= for_variances

    @functools.cache
    def target(k: int) -> np.ndarray:
        terms = state.terms[k]
        if terms.is_drift or terms.is_variance:
            return weights[k] * residuals[k] if terms.is_drift else summed_over_places(terms, squares)
        i, j = terms.function.places[0]
        expected = sum(w * own.entries.get(k, 0) for w, own in zip(quadrature, covered, strict=True))
        return weight(k) * (
            sum(a[i] * b[j] + a[j] * b[i] for a, b in products) / 2 + offset[i, j] * length - expected
        )

    totals |= evaluator.scores(values[0].tables, target)
    lags = [(lag, chunk.rows[lag:] - chunk.rows[:-lag] == lag) for lag in range(1, correction.ma_order + 1)]
    if screening:
        targets = np.array(list(map(target, range(len(state.terms)))))
        totals["weights"] = np.array([_long_run(own[None], lags).item() for own in targets])
        totals["slopes"] = np.array([np.sum(weight(k) * length) for k in range(len(state.terms))])
    else:
        totals |= _conditions(
            evaluator, values[0], list(zip(quadrature, covered, strict=True)), weight, target, lags
        )
    if screening or state.paired.any():
        totals |= _pairs(
            [(a * weights * per_time, b * weights) for a, b in products],
            weights,
            length * per_time,
            offset,
            segment,
        )
    return totals


def _growth(moved: Sequence[np.ndarray], quadrature: Sequence[Any], values: Sequence[Values]) -> Products:
    """The change of (x − c)(x − c)ᵀ less what the drift adds to it. By Itô's formula that leaves the integral of Σ."""
    drifts = [(-2 * w * away, own.drift) for w, away, own in zip(quadrature, moved, values, strict=False)]
    return [(moved[-1], moved[-1]), (-moved[0], moved[0]), *drifts]


def _entries(state: State, values: Values) -> np.ndarray:
    """The mean of Σ off its diagonal."""
    matrix = state.pairs.copy()
    for k, own in values.entries.items():
        i, j = state.terms[k].function.places[0]
        matrix[i, j] = matrix[j, i] = own.mean()
    return matrix


def _long_run(terms: np.ndarray, lags: Sequence[tuple[int, np.ndarray]]) -> np.ndarray:
    """The covariance of the rows' sums, where only windows that overlap are correlated."""
    later = terms / 2
    for lag, joined in lags:
        later[:, :-lag] += terms[:, lag:] * joined
    half = terms @ later.T
    return half + half.T


def _conditions(
    evaluator: Evaluator,
    start: Values,
    covered: Sequence[tuple[Any, Values]],
    weight: Callable[[int], np.ndarray],
    target: Callable[[int], np.ndarray],
    lags: Sequence[tuple[int, np.ndarray]],
) -> Totals:
    totals: Totals = {}
    for library, members in evaluator.members.items():
        integrals: Any = sum(w * own.tables[library] for w, own in covered)
        for k in members:
            instruments = start.tables[library][evaluator.places[k]]
            totals["information", k] = (instruments * weight(k)) @ integrals[evaluator.places[k]].T
            totals["variance", k] = _long_run(instruments * target(k), lags)
    return totals


def _pairs(products: Products, weights: np.ndarray, share: Any, offset: np.ndarray, segment: int) -> Totals:
    """The weighted products and the weights, with their second moments by the method of batch means."""

    def by_segment(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        left, right = (
            np.pad(own, ((0, 0), (0, -own.shape[1] % segment))).reshape(len(own), -1, segment)
            for own in (a, b)
        )
        return left.transpose(1, 0, 2) @ right.transpose(1, 2, 0)

    sums = np.sum([by_segment(a, b) for a, b in products], axis=0)
    sizes = by_segment(weights * share, weights)
    sums = (sums + sums.swapaxes(1, 2)) / 2 + offset * sizes
    moments = np.array(
        [np.einsum("sij,sij->ij", a, b) for a, b in ((sums, sums), (sums, sizes), (sizes, sizes))]
    )
    return {"products": sums.sum(axis=0), "pair weights": sizes.sum(axis=0), "pair moments": moments}
