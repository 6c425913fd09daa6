"""Screening a library by forward selection on the scores of all its terms.

It proposes terms generously, from one unweighted Gram matrix that all equations share. The exact fit then judges them.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg

from sdelang.estimation.estimators.library.columns import Library
from sdelang.estimation.estimators.library.forward import PROMISE, Columns
from sdelang.estimation.estimators.library.passes import Chunk, Evaluator, Totals
from sdelang.estimation.estimators.library.problem import LibraryProblem
from sdelang.estimation.estimators.library.state import State, Terms
from sdelang.estimation.likelihoods.euler.likelihood import significant_tails
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.selection.pastis import PRICE_OF_A_POWER


class Screen:
    """A library, in coordinates in which the mean Gram matrix of its functions is the identity.

    It is searched in the user's terms and in its own centred functions. On data far from the origin, x*y alone
    explains almost nothing of (x − a)(y − b), so the first search would not get started.
    """

    def __init__(self, library: Library, gram: np.ndarray) -> None:
        self.library, self.factor = library, ScaledCholesky(gram)
        self._root = self.factor.root()

    @functools.cached_property
    def _searches(self) -> tuple[Columns, Columns]:
        return Columns(self.library.from_user.T @ self._root.T), Columns(self._root.T)

    def whitened(self, scores: np.ndarray) -> np.ndarray:
        """(functions, terms), for scores of unit weight."""
        return scipy.linalg.solve_triangular(self._root, scores.T, trans="T", check_finite=False).T

    def in_white(self, terms: Terms) -> np.ndarray:
        return self._root[:, terms.rows] @ terms.weights

    def widened(
        self,
        terms: Terms,
        target: np.ndarray,
        prices: np.ndarray,
        most: int,
        left: tuple[float, int] | None = None,
    ) -> Terms:
        """With the terms that promise their price, and their divisors, which may well take their place."""
        (plain, centred), support = self._searches, terms.support.tolist()
        found = plain.propose(support, target, prices, most, left)
        if self.library.from_user.nnz > self.library.size:
            start = self.library.closure(np.array(found, dtype=int)).tolist()
            found += centred.propose(start, target, prices, most, left, substitutes=False)[len(start) :]
        if len(found) == len(support):
            return terms
        return terms.with_support(
            self._independent(support, [*found, *self.library.closure(np.array(found)).tolist()])
        )

    def _independent(self, support: Sequence[int], extra: Sequence[int]) -> list[int]:
        """`support`, and those of `extra` that the data can tell from the terms before them."""
        both = list(dict.fromkeys([*support, *extra]))
        sizes = abs(np.diagonal(np.linalg.qr(self._searches[0].unit[both].T, mode="r")))
        # A singular Gram matrix was made definite by a trace of the identity, which is all that such terms differ by.
        least = 1e-4 if self.factor.singular else 1e-10
        return [
            k for n, (k, size) in enumerate(zip(both, sizes, strict=True)) if n < len(support) or size > least
        ]


def term_prices(problem: LibraryProblem, terms: Terms, tails: float = 1.0) -> np.ndarray:
    prices = problem.prices[0 if terms.is_drift else 1] + PRICE_OF_A_POWER * terms.library.powers
    return prices if terms.is_drift else prices * tails


def first_sums(
    libraries: Sequence[Library], drifts: Sequence[Sequence[int]], first: int
) -> Callable[[Chunk], Totals]:
    """The Gram matrices, and the least-squares problems of the drifts. A residual starts at point `first`."""
    tables = [library.evaluator(np.arange(library.size)) for library in libraries]

    def work(chunk: Chunk) -> Totals:
        changes, length = (chunk.points[-1] - chunk.points[first])[:-1], sum(chunk.steps[first:])
        totals: Totals = {"count": len(chunk.rows), "time": np.mean(length) * len(chunk.rows)}
        totals["squares"] = np.einsum("in,in->i", changes / length, changes)
        for number, (table, own) in enumerate(zip(tables, drifts, strict=True)):
            rows = table(chunk.points[0])
            totals["score", number] = changes[list(own)] @ rows.T
            if np.ndim(length):
                rows *= np.sqrt(length)
            totals["gram", number] = rows @ rows.T * (1 if np.ndim(length) else length)
        return totals

    return work


def propose_terms(
    problem: LibraryProblem,
    screens: Mapping[Library, Screen],
    state: State,
    evaluator: Evaluator,
    totals: Totals,
) -> tuple[State, float]:
    """Score tests of all the terms that are left out, under the fitted weights. Also the heaviness of the tails."""
    if not np.isfinite(totals["weights"]).all():
        return state, 1.0
    tails, terms = _tail_factor(totals), list(state.terms)
    variances = np.maximum(Evaluator(state)(problem.sample).variances, 0) + state.regulariser[:, None]
    # The more the weights vary, the less the unweighted Gram matrix says, and the more must be tried.
    unevenness = np.clip(
        np.mean(variances, axis=1) * np.mean(1 / np.maximum(variances, 1e-300), axis=1), 1, 4
    )
    for number, (library, members) in enumerate(evaluator.members.items()):
        screen, scales = screens[library], np.sqrt(np.maximum(totals["weights"][members], 1e-300))[:, None]
        fitted = np.array([screen.in_white(state.terms[k]) for k in members])
        targets = screen.whitened(totals["score", number]) / scales + fitted * scales * _units(
            problem, members, totals
        )
        for k, target in zip(members, targets, strict=True):
            own = terms[k]
            if len(own.support) < library.size:
                prices = term_prices(problem, own, tails) / unevenness[own.function.places[0][0]]
                terms[k] = screen.widened(own, target, prices, totals["count"] // 20)
    sizes = totals["pair weights"]
    gains = totals["products"] ** 2 / (2 * (totals["pair moments"][0] if "pair moments" in totals else sizes))
    paired = state.paired | (
        problem.structure.paired & (np.minimum(gains, gains.T) > PROMISE * problem.prices[1] * tails)
    )
    return replace(state, terms=tuple(terms), paired=paired), tails


def _units(problem: LibraryProblem, members: Sequence[int], totals: Totals) -> Any:
    """The Jacobian of each function's score over that score's variance. For a likelihood the two are equal."""
    return (
        (totals["slopes"] / np.maximum(totals["weights"], 1e-300))[members, None]
        if problem.correction
        else 1.0
    )


def _tail_factor(totals: Totals) -> float:
    if "fourth" not in totals:
        return 1.0
    return significant_tails(float(np.median(totals["fourth"] / totals["count"] - 1) / 2), totals["count"])
