"""Hidden states with their bands, over the data."""

from typing import Any

import numpy as np

from sdelang.analysis.uncertainty import complete
from sdelang.data.columns import columns_by_name, match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.context import aligned
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smooth
from sdelang.language.model import Model
from sdelang.language.observations import Exposure
from sdelang.report.plot.canvas import FITTED, TRUE, as_text, panels

_MOST_PANELS = 8


@as_text
def states(
    model: Model | Fit,
    data: Trajectories,
    truth: Trajectories | None = None,
    *,
    path: int = 0,
    points: int = 400,
) -> Any:
    """Draw the smoothed states along one path, with 95% bands, and the observations.

    Parameters
    ----------
    model : SDE or Fit
        With no unknowns left.
    data : Trajectories
        A column that measures one state is drawn with it, and any other gets a panel of its own.
    truth : Trajectories, optional
        The true states, as `simulate(..., hidden=True)` gives them.
    path, points : int
        Which path, and how many of its first points.

    Returns
    -------
    matplotlib.figure.Figure
        To show or to save.

    Examples
    --------
    >>> x, v = sp.symbols("x v")
    >>> dW, e = sl.wiener("W"), sl.normal("e")
    >>> model = sl.SDE({x: v * sl.dt, v: -(x + v) * sl.dt + dW}, observe={x: x + 0.1 * e})
    >>> data = sl.simulate(model, 0, t_end=50, dt=0.01, save_every=10, seed=0)
    >>> [axes.get_ylabel() for axes in sl.plot.states(model, data).axes]
    ['x', 'v (hidden)']
    """
    given, model, data = (
        model,
        complete(model, "plot.states", drawn=True),
        aligned(model, data, "plot.states"),
    )
    one, equations = data._particles_as_paths()[path], model._template
    mean, std = smoothed = smooth(given, one)
    means = [y.args[0] if isinstance(y, Exposure) else y for y in equations.observation_means or model.state]
    columns = dict(zip(means, match_columns(model._columns, one), strict=False))
    apart = [
        (name, column)
        for name, (y, column) in zip(model._columns, columns.items(), strict=False)
        if y not in model.state
    ]
    figure, axes = panels(min(len(apart) + len(model.state), _MOST_PANELS), 1, 8)
    figure.set_figheight(0.6 + 2 * len(axes))
    times = mean.times[:points]
    shown = one.times <= times[-1]

    def observations(panel: Any, column: int) -> None:
        panel.plot(
            one.times[shown], one._rows[shown, column], ".", color="0.3", markersize=3, label="observed"
        )

    for panel, (name, column) in zip(axes, apart, strict=False):
        observations(panel, column)
        panel.set(ylabel=name)
    for k, (panel, x) in enumerate(zip(axes[len(apart) :], model.state, strict=False)):
        middle, reach = mean._rows[:points, k], 1.96 * std._rows[:points, k]
        panel.fill_between(
            times, middle - reach, middle + reach, color="C0", alpha=0.3, linewidth=0, label="95% band"
        )
        panel.plot(times, middle, **(FITTED | {"label": "smoothed", "linewidth": 1}))
        if x in columns:
            observations(panel, columns[x])
        if truth is not None:
            true, own = truth[path], columns_by_name([x.name], truth.names or ()) or (k,)
            panel.plot(
                true.times[true.times <= times[-1]], true._rows[true.times <= times[-1], own[0]], **TRUE
            )
        panel.set(ylabel=x.name + ("" if x in columns else " (hidden)"))
    if smoothed.regimes is not None:
        _shade_regimes(axes, times, smoothed.regimes[0, :points])
    which = f", on path {path} of {len(data)}" * (len(data) > 1 and not data.particles)
    axes[-1].set(xlabel="time" + (f" ({data._clock.unit})" if data._clock.unit else "") + which)
    entries = {
        label: handle for own in axes for handle, label in zip(*own.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=4, frameon=False)
    return figure


def _shade_regimes(axes: Any, times: np.ndarray, chances: np.ndarray) -> None:
    """Colour the background by the chance of each regime."""
    for panel in axes:
        edges = np.pad(np.nan_to_num(chances).cumsum(axis=1), [(0, 0), (1, 0)]).T
        for k in range(chances.shape[1]):
            panel.fill_between(
                times, edges[k], edges[k + 1], step="post", transform=panel.get_xaxis_transform(), color=f"C{k + 1}",
                alpha=0.2, linewidth=0, zorder=0, label=f"regime {k}",
            )  # fmt: skip
