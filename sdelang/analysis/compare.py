"""Comparing fits by their likelihoods, where that means something."""

import math
from typing import TYPE_CHECKING

import numpy as np

from sdelang.analysis.uncertainty import require_fit
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import FitError, ModelError
from sdelang.estimation.assessment import comparable_logliks
from sdelang.estimation.diagnostics.record import FLAGS
from sdelang.estimation.result.fit import Fit

if TYPE_CHECKING:
    import pandas as pd


def compare(*fits: Fit, data: Trajectories | None = None) -> "pd.DataFrame":
    """Rank fits of the same data. Likelihoods that cannot be compared are refused.

    Parameters
    ----------
    *fits : Fit
        Two or more.
    data : Trajectories, optional
        To judge them all on the same points of these, given the same earlier ones. It is needed when their
        likelihoods leave out different points, as with inertia, walls or stray points.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given: its first equation, coefficients, loglik, aic, bic, its BIC above the
        lowest, and its checks.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> spring, well = (sl.SDE({x: -k * x**n * sl.dt + s * sl.wiener("W")}) for n in (1, 3))
    >>> data = sl.simulate(spring.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.002, seed=0)
    >>> int(sl.compare(sl.fit(spring, data), sl.fit(well, data)).bic.idxmin())
    0
    """
    from sdelang.analysis.whole_table import WholeTable

    for result in fits:
        require_fit(result, "compare")
    if len(fits) < 2:
        raise ModelError("compare takes two or more fits, as in sl.compare(first, second).")
    if any(result._options.on_frames for result in fits):
        raise FitError("A fit of frames has no likelihood to compare. Fit the larger model with sparse=True.")
    if corrected := [k for k, result in enumerate(fits) if not result._method.reports_loglik]:
        raise FitError(
            f"Fit {corrected[0]} solves moment conditions, and has no likelihood to compare. For long steps use "
            'method="filter", and for measurement noise observe={x: x + r*e}.'
        )
    if len({result._digest for result in fits} - {""}) > 1:
        raise FitError(
            "These fits are of different data, columns or units, so their likelihoods cannot be compared. Fit each to "
            "the same columns, and write any transformation into the model."
        )
    if data is not None:
        require_trajectories(data, "compare")
    logliks, counts = np.transpose(
        [(result.loglik, result.increments) for result in fits]
        if data is None
        else comparable_logliks(fits, data)
    )
    if len(set(counts[np.isfinite(logliks)])) > 1:
        raise FitError(
            f"These likelihoods are of different numbers of points, {', '.join(f'{n:,.0f}' for n in counts)}, so "
            "they cannot be compared. "
            + (
                "Pass data=... to judge all the fits on the same points."
                if data is None
                else "Fit the same columns."
            )
        )
    sizes = np.array([result._free for result in fits])
    bics = sizes * math.log(max(counts.max(), 2)) - 2 * logliks
    columns = {
        "model": [result._display().text().split("\n")[0] for result in fits],
        "coefficients": sizes,
        "loglik": logliks,
        "aic": 2 * sizes - 2 * logliks,
        "bic": bics,
        "bic_above_best": bics - bics.min(),
        "checks": [", ".join(FLAGS[flag] for flag in result.diagnostics.flags) or "clean" for result in fits],
    }
    return WholeTable(columns)
