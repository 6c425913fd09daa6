"""The terms of each drift that the frames support, by a vote of all the sizes of patch and span."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.derive.fields.local import drift_terms
from sdelang.estimation.local.drift import STRONG, Drift, all_spans, patches_for
from sdelang.estimation.local.moments import Moments, drift_moments
from sdelang.estimation.local.solve import solve
from sdelang.estimation.local.window import Window
from sdelang.estimation.selection.pastis import price_of_a_term

_MOST_TERMS, _BEAM = 9, 8
# A term must explain this share of the drift that no other does. Less is within the errors of discretisation.
_SLIGHT = 0.01
# With fewer independent rows for each instrument, the instruments fit the noise too.
_FEWEST_ROWS = 2
Support = tuple[int, ...]


class Vote(NamedTuple):
    support: Support
    weight: float


def _best_subsets(design: np.ndarray, target: np.ndarray) -> Iterator[tuple[Support, float]]:
    """Yield the best subset of each size with its squared misfit, by a beam search that may also swap terms."""
    design = design / np.linalg.norm(design, axis=0).clip(1e-300)

    def additions(support: Support) -> Iterator[tuple[Support, float]]:
        basis = np.linalg.qr(design[:, list(support)])[0]
        left, rest = design - basis @ (basis.T @ design), target - basis @ (basis.T @ target)
        sizes = np.sum(left**2, axis=0)
        misfits = np.where(sizes > 1e-12, rest @ rest - (rest @ left) ** 2 / sizes.clip(1e-12), np.inf)
        for k in np.argsort(misfits)[:_BEAM].tolist():
            if np.isfinite(misfits[k]):
                yield tuple(sorted((*support, k))), float(misfits[k])

    def ranked(found: dict[Support, float]) -> list[Support]:
        # Of subsets that span the same functions, the one of the earlier terms wins.
        return sorted(found, key=lambda own: (float(f"{found[own]:.6g}"), sum(own)))[:_BEAM]

    beam: list[Support] = [()]
    for _ in range(min(_MOST_TERMS, len(target) - 1)):
        found = dict(pair for support in beam for pair in additions(support))
        for support in ranked(found)[:3] * (len(beam[0]) > 0):
            found |= (pair for k in support for pair in additions(tuple(j for j in support if j != k)))
        if not (beam := ranked(found)):
            return
        # Far from zero, a field and the constant are of use only together, so some subsets always hold the constant.
        with_constant = {own: misfit for own, misfit in found.items() if own[0] == 0}
        beam += [
            own
            for own in ranked(with_constant)[: _BEAM // 2] or [(0,)] * (len(beam[0]) == 1)
            if own not in beam
        ]
        yield beam[0], max(found[beam[0]], 0)


def _vote(moments: Moments, matrix: np.ndarray) -> Vote:
    """Return the largest of the best subsets in which each term is beyond doubt, and is no slight one."""
    design, bar = moments.design @ matrix, 2 * price_of_a_term(matrix.shape[1])
    total, best = float(moments.target @ moments.target), Vote((), 0.0)
    misfit = total
    for support, left in _best_subsets(design, moments.target):
        if len(support) > len(best.support) + 5 or misfit < _SLIGHT**2 * total:
            break
        chosen = matrix[:, list(support)]
        found = solve([(moments, functools.partial(np.dot, chosen))], np.zeros(len(support)))
        sizes = np.linalg.norm(design[:, list(support)], axis=0)
        unique = (found.vector * sizes) ** 2 / np.sum(
            np.linalg.pinv(design[:, list(support)] / sizes) ** 2, axis=1
        )
        squares = found.vector**2 / found.variances
        if squares.min() > bar and unique.min() > _SLIGHT**2 * total and found.strengths.min() > STRONG / 3:
            best, misfit = Vote(support, float(np.log(squares / bar).sum())), left
    return best


def votes_on(window: Window, library: Sequence[sp.Expr]) -> list[list[Vote]]:
    """Return, for each field, the vote of each size of patch and span."""
    sizes = sp.symbols(f"c:{len(library)}", cls=sp.Dummy)
    each = (
        drift_terms(size * own, sizes, window.fields[0]) for size, own in zip(sizes, library, strict=True)
    )
    drift = Drift(window, [[term for terms in each for term in terms]])
    (coefficients,), votes = drift.coefficients({}), [list[Vote]() for _ in window.fields]
    zero = collections.defaultdict[sp.Symbol, float](float)
    matrix = np.column_stack(
        [coefficients(collections.defaultdict(float, {size: 1.0}), zero) for size in sizes]
    )
    for scale in patches_for(window, drift.needed):
        (table,) = drift.tables([scale], {})
        for spans in all_spans(window):
            for field, own in enumerate(votes):
                moments = drift_moments(table, spans, field, coefficients.rows, coefficients.instruments)
                if moments.independent > _FEWEST_ROWS:
                    own.append(_vote(moments, matrix))
    return votes


def elected(votes: Sequence[Vote]) -> Support:
    """Return the subset with the most weight. A vote counts by half for the subsets that hold its own."""

    def weight(support: Support) -> float:
        return sum(
            vote.weight * (1 if vote.support == support else 0.5 * (set(vote.support) < set(support)))
            for vote in votes
        )

    return max((vote.support for vote in votes), key=weight, default=())


def agreement(votes: Sequence[Vote], support: Support) -> float:
    """Return the share of the weight that went to this subset, or to a part of it."""
    total = sum(vote.weight for vote in votes)
    return sum(vote.weight for vote in votes if set(vote.support) <= set(support)) / total if total else 1.0
