"""Frames beside a simulation of the SPDE that was fitted to them."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import NullFormatter

from sdelang.data.frames import Frames
from sdelang.estimation.local.window import Window, window_on
from sdelang.estimation.resimulate import resimulate
from sdelang.estimation.result.fit import Fit
from sdelang.report.plot.canvas import colours_for

_VALUES, _FRAMES, _MOMENTS, _FIELDS = 4_000_000, 2000, 3, 3
_ACROSS = {"x": 0, "lon": 0, "longitude": 0, "y": 1, "lat": 1, "latitude": 1}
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


def _maps(figure: Any, pair: tuple[np.ndarray, np.ndarray], window: Window) -> tuple[Any, Any]:
    """Draw some moments of the data above those of the simulation, and return the panels and a mesh."""
    names = [x.name for x in window.fields[0].args]
    across, up, *cut = sorted(range(len(names)), key=lambda k: _ACROSS.get(names[k].lower(), 2))
    moments = np.unique(np.linspace(0, len(window.times) - 1, _MOMENTS).astype(int))
    panels = figure.subplots(2, len(moments), sharex=True, sharey=True)
    where = "".join(f", {names[k]} = {window.grid[k][len(window.grid[k]) // 2]:.3g}" for k in cut)
    shape = np.ptp(window.grid[up]) / np.ptp(window.grid[across])
    for row, values, style in zip(panels, pair, _STYLES, strict=True):
        for axes, k in zip(row, moments, strict=True):
            frame = values[k].transpose(*cut, up, across)
            frame = frame[len(frame) // 2] if cut else frame
            mesh = axes.pcolormesh(window.grid[across], window.grid[up], frame, **colours_for(pair[0]))
            axes.set(
                title=f"{style['label']}, t = {window.times[k]:.6g}{where}",
                xlabel=names[across],
                ylabel=names[up],
            )
            axes.set_aspect("equal" if 0.2 < shape < 5 else "auto")
            axes.label_outer()
    return panels, mesh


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
            grid, mesh = _maps(top, pair, window)
        top.colorbar(mesh, ax=grid, label=field.name)
        if np.isnan(pair[1][-1]).all() and not np.isnan(pair[0][-1]).all():
            top.suptitle("The simulation blew up.")
        law, in_space, in_time = bottom.subplots(1, 3)
        bins = np.histogram_bin_edges(np.concatenate([own[np.isfinite(own)] for own in pair]), 50)
        for own, style in zip(pair, _STYLES, strict=True):
            law.hist(own[np.isfinite(own)], bins, density=True, histtype="step", **style)
            in_space.plot(*_mean_squares(own, 1), **style)
            in_time.plot(*_mean_squares(own, 0), **style)
        law.set(xlabel=field.name, ylabel="density")
        in_space.set(
            xscale="log", xlabel=f"cells apart along {names[0]}", ylabel="typical difference", ylim=0
        )
        in_time.set(xscale="log", xlabel="frames apart", ylabel="typical difference", ylim=0)
        for axes in (in_space, in_time):
            axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        law.legend()
    return figure
