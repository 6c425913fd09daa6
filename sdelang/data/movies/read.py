"""From files to frames."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.files import library_of, listed, reading, within_memory
from sdelang.data.formats import hdf5, matlab, netcdf
from sdelang.data.formats.catalogue import kind_of, open_source
from sdelang.data.frames import Frames
from sdelang.data.missing import without_words
from sdelang.data.movies import tiff
from sdelang.data.movies.arrays import flattened, from_arrays
from sdelang.data.movies.labelled import from_dataset
from sdelang.data.movies.movie import Movie, Request
from sdelang.data.movies.tables import from_table
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError, warn


def read_frames(
    source: Any,
    fields: Any = None,
    *,
    time: Any = None,
    grid: Any = None,
    dt: Any = None,
    missing: Any = None,
) -> Frames:
    """Read fields on a grid: NetCDF, xarray, npy, npz, MATLAB, HDF5, TIFF stacks, and wide or long tables.

    Parameters
    ----------
    source : str, path, DataFrame, xarray object or list of them
        Several sources on one grid and clock are paths. TIFF images, as in "run/*.tif", are frames.
    fields : name or list of names, optional
        The variables, arrays or columns to read. By default all those on the largest grid.
    time : name or axis, optional
        The dimension, vector or column of the times, or an array's axis. By default the one named like t or time.
    grid : list of names, or dict, optional
        Which vectors, dimensions or columns are the coordinates; or a dict of their points, for a file that has none.
    dt : float, optional
        The time between frames, in place of the file's times. Without either, time counts frames.
    missing : number or list of numbers, optional
        Codes for a missing value, such as -999.

    Returns
    -------
    Frames
        Print it to see what was understood.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"time": [0, 1], "T5cm": [9.0, 8.0], "T10cm": [7.0, 7.5], "T20cm": [6.0, 6.1]})
    >>> frames = sl.read_frames(table)
    >>> frames.names, frames.grid
    (('T',), {'x': array([ 5., 10., 20.])})
    """
    sources, options = listed(source, "read_frames"), ReadOptions(state=fields, dt=dt, missing=missing)
    label = f"the {type(sources[0]).__name__}" if library_of(sources[0]) else str(sources[0])
    points = grid if isinstance(grid, Mapping) else dict.fromkeys(ReadOptions(state=grid).states)
    request = Request(label, list(map(str, options.states)), time, {str(x): own for x, own in points.items()})
    with within_memory(label):
        if is_tiff(sources[0]):
            with reading(sources[0]):
                movies = [tiff.from_tiff(sources, request)]
        else:
            movies = [_movie(own, request, options) for own in sources]
        parts = [_frames(movie, options, label) for movie in movies]
    return parts[0] if len(parts) == 1 else _joined(parts)


def is_tiff(source: Any) -> bool:
    if not isinstance(source, Path):
        return False
    with reading(source), open(source, "rb") as opened:
        return opened.read(4) in tiff.MARKS


def _movie(source: Any, request: Request, options: ReadOptions) -> Movie:
    if library_of(source) == "xarray":
        return from_dataset(source, request)
    if not library_of(source):
        with reading(source):
            if (movie := _from_binary(source, request)) is not None:
                return movie
    content = open_source(source, ReadOptions())
    if isinstance(content, Table):
        return from_table(without_words(content, options), request)
    return from_arrays(dict(flattened("", content)), request)


def _from_binary(file: Path, request: Request) -> Movie | None:
    """Return the movie of a file whose reader of trajectories would choose among its arrays."""
    kind = kind_of(file)
    if kind.startswith("matlab"):
        variables = (matlab.old_variables if kind == "matlab" else matlab.hdf5_variables)(file, ReadOptions())
        return from_arrays(dict(flattened("", variables)), request, time_last=True)
    if kind == "hdf5":
        with hdf5.opened(file) as root:
            if not netcdf.recognises(root):
                arrays = {name: hdf5.loaded(own) for name, own in hdf5.datasets(root).items()}
                return from_arrays(dict(flattened("", dict(root.attrs) | arrays)), request)
            netcdf.require_sound(root, str(file), ReadOptions())
    elif not kind.startswith("netcdf"):
        return None
    with netcdf.decoded(str(file), "h5netcdf" if kind == "hdf5" else "scipy") as dataset:
        return from_dataset(dataset, request)


def _frames(movie: Movie, options: ReadOptions, source: str) -> Frames:
    codes = [code for code in options.missing or () if not isinstance(code, str)]
    values = {
        name: np.where(np.isin(own, np.array(codes).astype(np.result_type(own, np.float32))), np.nan, own)
        if codes
        else own
        for name, own in movie.values.items()
    }
    counted = movie.times is None and options.dt is None
    timed = movie.times is not None and options.dt is None
    frames = (
        Frames(values, movie.grid, times=movie.times)
        if timed
        else Frames(values, movie.grid, options.dt or 1.0)
    )
    frames._unit = frames._unit or (movie.unit if timed else "")
    frames._counted = movie.counted
    notes = [
        *movie.notes,
        *(f"{x} counts pixels" for x in movie.counted),
        *["time counts frames, unless dt=... is given"] * counted,
    ]
    frames._origin = f"From {source}" + (f": {'; '.join(notes)}." if notes else ".")
    for name, own in frames.values.items() if options.missing is None else ():
        _warn_of_codes(name, own, source)
    return frames


def _warn_of_codes(name: str, values: np.ndarray, source: str) -> None:
    """Warn of an extreme value that lies ten of the others' ranges beyond them, as a code for land does."""
    for code in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        sample = values.flat[:: values.size // 100_000 | 1]
        others = sample[(sample != code) & ~np.isnan(sample)].astype(float)
        if len(others) and abs(code - np.median(others)) > 10 * np.ptp(others) > 0:
            warn(
                f"{name} in {source} has the value {code:g}, far from all others. If it is a code, give "
                f"missing=[{code:g}]."
            )


def _joined(parts: list[Frames]) -> Frames:
    first = parts[0]
    for part in parts:
        pairs = zip(
            [first.times - first.times[0], *first.grid.values()],
            [part.times - part.times[0], *part.grid.values()],
            strict=False,
        )
        if (
            part.names != first.names
            or part._shape[1:] != first._shape[1:]
            or not all(np.allclose(*pair, atol=0) for pair in pairs)
        ):
            raise DataError(
                f"The sources differ in their fields, grids or times, so read them one by one.\n{first}\n{part}"
            )
    values = {name: np.concatenate([part.values[name] for part in parts]) for name in first.names}
    return first._changed(values=values, _origin=f"{first._origin} Likewise {len(parts) - 1:,} more.")
