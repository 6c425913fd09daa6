"""The innovations of a corrected fit, and the checks that still apply to them."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.derive.moments.conditions import Correction, quadrature_residual, simpson
from sdelang.estimation.diagnostics.remedies import SIMPSON_LIMIT
from sdelang.estimation.innovations import Innovations, Runs


def corrected(plain: Innovations, correction: Correction) -> Innovations:
    """Return the innovations of a corrected fit, from those of Euler's model."""
    assert plain.runs is not None
    values, keep = _by_simpson(plain.runs) if correction.coarse else (plain.values, plain.keep)
    # Measurement noise ties a residual to its own start, which would pass for a missing drift.
    checks = frozenset(() if correction.noisy else ("measurement noise", "drift form")) | {"strays", "paths"}
    return replace(
        plain,
        values=values,
        keep=keep,
        step_limit=SIMPSON_LIMIT if correction.coarse else plain.step_limit,
        checks=checks,
        steps_spanned=correction.steps_spanned,
        first_free_lag=1 + correction.ma_order,
        robust_errors=True,
        derivatives=None,
    )


@np.errstate(all="ignore")
def _by_simpson(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    now, soon, later = (slice(k, k + runs.keep.shape[1] - 2) for k in range(3))
    residuals = quadrature_residual(
        runs.changes[:, now] + runs.changes[:, soon],
        simpson_weights()(runs.steps[:, now], runs.steps[:, soon]),
        (runs.drift[:, at] for at in (now, soon, later)),
    )
    return runs.whitened(
        residuals, runs.steps[:, now] + runs.steps[:, soon], runs.keep[:, now] & runs.keep[:, soon]
    )


@functools.cache
def simpson_weights() -> Any:
    steps = sp.symbols("first second", real=True)
    return sp.lambdify(steps, simpson(*steps), "numpy")
