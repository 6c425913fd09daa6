"""Frames beside a simulation of the SPDE that was fitted to them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from sdelang.data.frames import Frames
from sdelang.estimation.local.window import window_on
from sdelang.estimation.resimulate import resimulate
from sdelang.estimation.result.fit import Fit
from sdelang.report.plot.canvas import colours_for

_VALUES, _FRAMES, _MOMENTS, _FIELDS = 4_000_000, 2000, 3, 3
_STYLES = ({"color": "black", "label": "data"}, {"color": "C1", "label": "a simulation"})


def _shortened(frames: Frames) -> Frames:
    """Return the first path, thinned if its frames are very many, and cut if they are very large."""
    every = -(-len(frames.times) // _FRAMES)
    kept = slice(
        None, every * max(_VALUES * len(frames.times) // frames.values[frames.names[0]][0].size, 3), every
    )
    return frames._changed(
        values={name: own[:1, kept] for name, own in frames.values.items()}, times=frames.times[kept]
    )


def _mean_squares(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some lags along an axis, and the root mean square of the differences over each."""
    moved = np.moveaxis(values, axis, 0)
    lags = np.unique(np.geomspace(1, max(len(moved) // 2, 1), 12).astype(int))
    squares = [(moved[lag:] - moved[:-lag]) ** 2 for lag in lags]
    return lags, np.sqrt([np.nansum(own) / (np.isfinite(own).sum() or np.nan) for own in squares])


def frames_overview(result: Fit, frames: Frames) -> Any:
    frames = _shortened(frames)
    (run,), window = resimulate(result, frames, 1), window_on(frames, result.model.state)
    fields, dim = window.fields[:_FIELDS], len(window.grid)
    figure = plt.figure(figsize=(12, len(fields) * (5.8 if dim == 1 else 7.6)), layout="constrained")
    parts = figure.subfigures(2 * len(fields), height_ratios=[3.2 if dim == 1 else 5, 2.6] * len(fields))
    for field, data, top, bottom in zip(fields, window.values, parts[::2], parts[1::2], strict=False):
        pair, names = (data[0], run.values[field.name][0]), [x.name for x in field.args]
        if dim == 1:
            grid = top.subplots(1, 2, sharex=True, sharey=True)
            for axes, own, style in zip(grid, pair, _STYLES, strict=True):
                mesh = axes.pcolormesh(window.times, window.grid[0], own.T, **colours_for(pair[0]))
                axes.set(title=style["label"], xlabel="time", ylabel=names[0])
        else:
            moments = np.unique(np.linspace(0, len(window.times) - 1, _MOMENTS).astype(int))
            grid = top.subplots(2, len(moments), sharex=True, sharey=True)
            for row, own, style in zip(grid, pair, _STYLES, strict=True):
                for axes, k in zip(row, moments, strict=True):
                    frame = own[k] if dim == 2 else own[k][..., own.shape[-1] // 2]
                    mesh = axes.pcolormesh(*window.grid[:2], frame.T, **colours_for(pair[0]))
                    axes.set(
                        title=f"{style['label']}, t = {window.times[k] - window.times[0]:.4g}",
                        xlabel=names[0],
                        ylabel=names[1],
                    )
                    axes.label_outer()
        top.colorbar(mesh, ax=grid, label=field.name)
        if np.isnan(pair[1][-1]).all() and not np.isnan(pair[0][-1]).all():
            top.suptitle("The simulation blew up.")
        law, in_space, in_time = bottom.subplots(1, 3)
        for own, style in zip(pair, _STYLES, strict=True):
            law.hist(own[np.isfinite(own)], 50, density=True, histtype="step", **style)
            in_space.plot(*_mean_squares(own, 1), **style)
            in_time.plot(*_mean_squares(own, 0), **style)
        law.set(xlabel=field.name, ylabel="density")
        in_space.set(
            xscale="log", xlabel=f"cells apart along {names[0]}", ylabel="typical difference", ylim=0
        )
        in_time.set(xscale="log", xlabel="frames apart", ylabel="typical difference", ylim=0)
        law.legend()
    return figure
