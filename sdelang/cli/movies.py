"""Whether the files of a command hold frames of a field, and reading them if so."""

import contextlib
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import sdelang as sl
from sdelang.data.files import listed
from sdelang.data.formats.catalogue import kind_of
from sdelang.data.movies.movie import PLACES
from sdelang.data.movies.read import is_tiff
from sdelang.errors import DataError, SdelangError
from sdelang.language.spde import is_plain

# These flags are for trajectories alone.
_OF_PATHS = (
    "path",
    "particle",
    "layout",
    "confidence",
    "scan",
    "split",
    "thin",
    "backwards",
    "dayfirst",
    "sheet",
)
_FEWEST_POINTS = 8


def _read(files: Any, options: Namespace) -> Any:
    if given := [name for name in _OF_PATHS if getattr(options, name, None) not in (None, False)]:
        raise DataError(
            f"--{given[0]} is for trajectories, and these files are read as frames. Leave it out."
        )
    return sl.read_frames(
        files, options.state, time=options.time, grid=options.grid, dt=options.dt, missing=options.missing
    )


def frames_in(files: Any, options: Namespace, model: Any = None) -> Any:
    """Return the frames if the flags, the model or the files' own coordinates say that they are such, or else None."""
    first = listed(files)[0]
    if options.frames is False or (model is not None and model._kind != "field" and not options.frames):
        return None
    if options.frames or options.grid or is_tiff(first):
        return _read(files, options)
    if model is not None:
        # A table may hold modes, or values to be turned into the modes that the model declares.
        if not model._template.modes.wanted:
            return _read(files, options)
        if _is_table(first):
            return None if is_plain(model._template) else _unless_modes(files, options, model)
    return None if _is_table(first) else _if_placed(files, options)


def _is_table(file: Path) -> bool:
    return file.suffix.lower() not in (".nc", ".nc4", ".cdf", ".npz", ".mat", ".h5", ".hdf5") and not (
        file.is_file() and file.stat().st_size and kind_of(file).startswith(("netcdf", "matlab", "hdf5"))
    )


def _unless_modes(files: Any, options: Namespace, model: Any) -> Any:
    with contextlib.suppress(SdelangError), warnings.catch_warnings(action="ignore"):
        if set(model._columns) <= set(sl.read(files, dt=options.dt, layout="long").names or ()):
            return None
    return _read(files, options)


def _if_placed(files: Any, options: Namespace) -> Any:
    """Return the frames if they can be read, and the file itself gives a coordinate of space."""
    try:
        with warnings.catch_warnings(action="ignore"):
            frames = _read(files, options)
    except SdelangError:
        return None
    placed = [
        name
        for name, points in frames.grid.items()
        if name.lower() in PLACES and len(points) >= _FEWEST_POINTS
    ]
    if any(name not in frames._counted for name in placed):
        return _read(files, options)
    return None
