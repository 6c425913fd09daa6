"""Tracks coloured by their regime."""

from typing import Any

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smooth
from sdelang.report.plot.canvas import panels

_MOST_POINTS, _MOST_SERIES = 5000, 5


def by_regime(result: Fit, data: Trajectories) -> Any:
    """Return the first paths, in the plane or over time, with each step in the colour of its likeliest regime."""
    from matplotlib.collections import LineCollection

    data, names = data._particles_as_paths(), result.model._names
    in_plane = len(result.model.state) > 1
    count = max(int(np.searchsorted(data._ends, _MOST_POINTS)), 1)
    mean, _ = smoothed = smooth(result, data[: count if in_plane else min(count, _MOST_SERIES)])
    assert smoothed.regimes is not None
    points = (mean._rows[:, :2] if in_plane else np.column_stack([mean._row_times(), mean._rows[:, 0]]))[
        :_MOST_POINTS
    ]
    chances = np.concatenate(
        [path[:length] for path, length in zip(smoothed.regimes, mean._lengths, strict=True)]
    )
    within = np.setdiff1d(np.arange(len(points) - 1), mean._ends - 1)
    segments, likeliest = (
        np.stack([points[within], points[within + 1]], axis=1),
        chances[within].argmax(axis=1),
    )
    figure, (axes,) = panels(1, 1, 6 if in_plane else 9)
    for k in range(chances.shape[1]):
        label = f"regime {k}: {np.nanmean(chances[:, k]):.0%} of the time"
        axes.add_collection(
            LineCollection(list(segments[likeliest == k]), colors=f"C{k + 1}", linewidths=1, label=label)
        )
    axes.autoscale()
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal") if in_plane else axes.set(
        xlabel="time", ylabel=names[0]
    )
    figure.set_figheight(5 if in_plane else 3.5)
    axes.legend()
    return figure
