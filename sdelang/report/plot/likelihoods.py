"""The picture of a profile likelihood."""

from typing import Any

import numpy as np
from scipy import interpolate, special

from sdelang.analysis.profile import Profile
from sdelang.errors import DataError
from sdelang.report.plot.canvas import POINTS, as_text, panels


@as_text
def profile(result: Profile) -> Any:
    """Draw a profile likelihood, with its 95% interval.

    Parameters
    ----------
    result : Profile
        From `sl.profile`.

    Returns
    -------
    matplotlib.figure.Figure
        The log-likelihood below its best, against the parameter.

    Examples
    --------
    >>> x, s = sp.symbols("x s")
    >>> data = sl.Trajectories([0, 1, 0, 2, 1, 0, 1.5], dt=1)
    >>> sl.plot.profile(sl.profile(sl.fit(sl.SDE({x: s * sl.wiener("W")}), data), data, s)).axes[0].get_xlabel()
    's'
    """
    if not isinstance(result, Profile):
        raise DataError(f"plot.profile takes the result of sl.profile, not {type(result).__name__}.")
    figure, (axes,) = panels(1)
    values, roots = result.values, result._roots
    between = np.interp(np.linspace(0, len(values) - 1, POINTS), np.arange(len(values)), values)
    axes.plot(between, -(interpolate.PchipInterpolator(values, roots)(between) ** 2) / 2, color="C0")
    axes.plot(values, -(roots**2) / 2, ".", color="C0", label="refits")
    axes.axhline(-special.chdtri(1, 0.05) / 2, color="0.4", linestyle="--", linewidth=1)
    axes.axvspan(
        *np.clip(result.interval(), values[0], values[-1]),
        color="C0",
        alpha=0.15,
        linewidth=0,
        label="95% interval",
    )
    if values[0] > 0 and values[-1] > 30 * values[0]:
        axes.set_xscale("log")
    axes.set(xlabel=result.name, ylabel="log-likelihood, below its best")
    axes.legend(frameon=False)
    return figure
