"""Frames from TIFF stacks, with the pixel's size and the frame interval that ImageJ or OME recorded."""

from pathlib import Path
from typing import Any

import numpy as np

from sdelang.data.files import BINARY_COPIES, require_room
from sdelang.data.movies.movie import Movie, Request, chosen_fields
from sdelang.errors import DataError, require_extra

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def _scales(stack: Any) -> tuple[dict[str, float], str]:
    """Return the step along each axis that has one, and the unit of time."""
    import tifffile

    if stack.is_ome:
        images = tifffile.xml2dict(stack.ome_metadata)["OME"]["Image"]
        facts = (images[0] if isinstance(images, list) else images)["Pixels"]
        steps = {axis: facts.get(f"PhysicalSize{axis}") for axis in "XYZ"} | {"T": facts.get("TimeIncrement")}
        return steps, facts.get("TimeIncrementUnit", "s")
    facts = stack.imagej_metadata or {}
    steps = {"T": facts.get("finterval"), "Z": facts.get("spacing")}
    # Other programs write a resolution for printing.
    if facts.get("unit"):
        steps |= {axis: 1 / size for axis, size in zip("XY", stack.pages[0].resolution, strict=True) if size}
    return steps, str(facts.get("tunit", "s"))


def from_tiff(files: list[Path], request: Request) -> Movie:
    """Return the movie of one stack, or of files that each hold a frame."""
    require_extra("tifffile", "tiff", f"Reading {files[0]}")
    import tifffile

    with tifffile.TiffFile(files[0]) as stack:
        series, (steps, unit) = stack.series[0], _scales(stack)
        require_room(files[0], BINARY_COPIES * 8 * series.size * len(files) * len(stack.series))
        axes, images = series.axes.replace("S", "C"), [series.asarray()]
        # A stack that was written a page at a time has a series for each.
        if len(files) == 1 and "T" not in axes:
            images += [own.asarray() for own in stack.series[1:] if own.shape == series.shape]
    images += [tifffile.imread(file) for file in files[1:]]
    if len({image.shape for image in images}) > 1:
        raise DataError(f"The images of {request.source} differ in size, so they are not on one grid.")
    values, axes = (np.stack(images), "T" + axes) if len(images) > 1 else (images[0], axes)
    # Many programs save the frames of a movie as slices, or leave their axis without a name.
    axes = axes if "T" in axes or axes[0] in "YX" else "T" + axes[1:]
    if not set("TYX") <= set(axes) <= set("TCZYX") or len(set(axes)) < len(axes):
        raise DataError(f"{request.source} has the axes {axes}. Frames need a time, rows and columns.")
    values = values.transpose([axes.index(axis) for axis in "CTXYZ" if axis in axes])
    channels = values if "C" in axes else values[None]
    if all(np.array_equal(channel, channels[0], equal_nan=True) for channel in channels[1:]):
        channels = channels[:1]
    names = "uvw" if len(channels) <= 3 else [f"u{k}" for k in range(len(channels))]
    fields = dict(zip(names, channels.astype(np.float32), strict=False))
    kept = chosen_fields(dict.fromkeys(fields, channels.shape[1:]), dict.fromkeys(fields, 1), request)
    grid = {
        axis.lower(): np.arange(n) * (steps.get(axis) or 1.0)
        for axis, n in zip("XYZ", channels.shape[2:], strict=False)
    }
    grid |= {name: own for name, own in request.grid.items() if own is not None}
    notes = [
        "x runs along the rows of the images" + ", in pixels" * (not steps.get("X") and not request.grid)
    ]
    times = steps["T"] * np.arange(channels.shape[1]) if steps["T"] else None
    return Movie({name: fields[name] for name in kept}, grid, times, notes, unit if steps["T"] else "")
