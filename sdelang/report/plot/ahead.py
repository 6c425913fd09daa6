"""The fan chart of a forecast."""

from typing import Any

import numpy as np

from sdelang.analysis.forecast import Forecast
from sdelang.data.columns import columns_by_name
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError, ModelError
from sdelang.report.plot.canvas import MOST_PANELS, as_text, panels

_LEVELS, _PAST = (0.9, 0.5), 4


@as_text
def forecast(ahead: Forecast, data: Trajectories | None = None, path: int = 0) -> Any:
    """Draw a forecast's median with its 50% and 90% bands, after the last of the data.

    Parameters
    ----------
    ahead : Forecast
        From `sl.forecast`.
    data : Trajectories, optional
        Those that it continues.
    path : int
        Which one to draw.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=10, dt=0.1, seed=0)
    >>> sl.plot.forecast(sl.forecast(model, data, 2), data).axes[0].get_ylabel()
    'x'
    """
    if not isinstance(ahead, Forecast) or ahead.samples.ndim != 4:
        raise ModelError("plot.forecast takes what sl.forecast gave for an SDE or a field.")
    if not 0 <= path < len(ahead.samples):
        raise DataError(f"path must be from 0 to {len(ahead.samples) - 1}; got {path!r}.")
    times, names = (
        np.atleast_2d(ahead.times)[path if ahead.times.ndim > 1 else 0],
        ahead.names[: MOST_PANELS // 2],
    )
    own = Forecast(times, ahead.samples[path : path + 1], ahead.names)
    figure, axes = panels(len(names), 1, 8)
    for k, (name, panel) in enumerate(zip(names, axes, strict=True)):
        for level in _LEVELS:
            low, high = own.quantile([(1 - level) / 2, (1 + level) / 2])[:, 0, :, k]
            panel.fill_between(
                times, low, high, color="C0", alpha=0.65 - 0.5 * level, linewidth=0, label=f"{level:.0%} band"
            )
        panel.plot(
            times,
            own.quantile(0.5)[0, :, k],
            color="C0",
            label="median",
            marker="." if len(times) < 15 else "",
        )
        panel.set(ylabel=name)
        if data is not None:
            _past(panel, data, path, ahead.names, k, times)
    axes[-1].set(xlabel="time" + f", on path {path} of {len(ahead.samples)}" * (len(ahead.samples) > 1))
    axes[0].legend(frameon=False, ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure


def _past(
    panel: Any, data: Trajectories, path: int, names: tuple[str, ...], k: int, times: np.ndarray
) -> None:
    require_trajectories(data, "plot.forecast")
    named = columns_by_name([names[k]], data.names or ())
    if named or data.dim == len(names):
        own = data._particles_as_paths()[path]
        past = own._row_times()
        shown = (past >= past[-1] - _PAST * (times[-1] - past[-1])) | (np.arange(len(past)) >= len(past) - 30)
        panel.plot(
            past[shown], own._rows[shown, named[0] if named else k], color="0.25", linewidth=1, label="data"
        )
