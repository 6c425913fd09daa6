"""Finding the columns that have no noise of their own, such as a position beside its velocity.

Such a column is the integral of a noisy one. The trapezoidal rule then leaves a quarter of the squared residual that
Euler's rule leaves. For a column with noise of its own, the two rules leave the same.
"""

from typing import Any

import numpy as np
import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.automatic.candidates import Plan
from sdelang.estimation.increments.paths import Increments
from sdelang.estimation.selection.best_subset import rank_subsets
from sdelang.estimation.selection.pastis import PRICE_OF_A_POWER, powers_in, price_of_a_term
from sdelang.language.spaces.basis import Arguments
from sdelang.language.spaces.polynomial import Polynomial

_MOST_COLUMNS, _MOST_TERMS = 8, 60
# The ratio of the two rules' squared residuals, and the largest share of the increments that may be left.
_RATIO, _UNEXPLAINED = 0.42, 0.3
# The trapezoid's own error passes for terms below this share of the drift.
_NEGLIGIBLE = 0.02


def smooth_columns(plan: Plan, data: Trajectories) -> tuple[tuple[int, Any], ...]:
    """Return the columns without noise and their drifts, in the form that a plan holds."""
    dim, space = data.dim, plan.drift if isinstance(plan.drift, Polynomial) else Polynomial(3)
    if not 1 < dim <= _MOST_COLUMNS:
        return ()
    while space.size(dim) > _MOST_TERMS:
        space = Polynomial(space.degree - 1)
    increments = Increments(
        data._particles_as_paths(), range(dim), np.full((dim, 2), (-np.inf, np.inf)), False
    )
    if increments.count < 3 * space.size(dim) + 20 or not space.degree:
        return ()
    sample = increments.sample
    basis = space.bind(Arguments("f", sample.states, lambda: np.zeros((2, dim))))
    before, after = (basis.dense_design(sample.states + share * sample.changes) for share in (0, 1))
    rates, middle = sample.changes / sample.steps[:, None], (before + after) / 2
    euler, trapezoid = (
        np.sum((rates - at @ np.linalg.lstsq(at, rates)[0]) ** 2, axis=0) for at in (before, middle)
    )
    spreads = rates.var(axis=0) * len(rates)
    smooth = np.flatnonzero((trapezoid < _RATIO * euler) & (trapezoid < _UNEXPLAINED * spreads))
    if len(smooth) == dim:
        # The noise must enter somewhere: at the roughest.
        smooth = np.delete(smooth, np.argmax(trapezoid / spreads))
    terms, design = basis.terms(plan.state) or [], middle @ basis.from_user
    drifts = [(k, _drift_of(terms, design, rates[:, k], trapezoid[k])) for k in smooth.tolist()]
    return tuple(
        (k, drift if space == plan.drift or not isinstance(drift, tuple) else None) for k, drift in drifts
    )


def _drift_of(terms: list[sp.Expr], design: np.ndarray, rate: np.ndarray, squares: float) -> Any:
    """Return the column that is the whole of this drift, or else the drift's terms."""
    prices = price_of_a_term(len(terms)) + PRICE_OF_A_POWER * np.array(list(map(powers_in, terms)))
    error = max(squares / len(rate), _NEGLIGIBLE**2 * rate.var() * len(rate) / (2 * prices.min())) ** 0.5
    kept = sorted(rank_subsets(design, rate / error, prices)[0][1])
    if len(kept) == 1 and terms[kept[0]].is_Symbol:
        column = design[:, kept[0]]
        if (
            abs(column @ rate / (column @ column) - 1)
            < _NEGLIGIBLE + 3 * (squares / len(rate) / (column @ column)) ** 0.5
        ):
            return terms[kept[0]]
    return tuple(terms[k] for k in kept) or None
