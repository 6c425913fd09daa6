"""Frames from NetCDF and xarray, whose axes have names."""

from typing import Any

import numpy as np

from sdelang.data.files import BINARY_COPIES, require_room
from sdelang.data.formats import cf
from sdelang.data.movies.movie import Movie, Request, as_real, chosen_fields, names_time
from sdelang.data.options import asking
from sdelang.data.wide import RUN_WORDS
from sdelang.errors import DataError

_ENSEMBLES = ("member", "ensemble", "realization", "number", "sample")


def from_dataset(source: Any, request: Request) -> Movie:
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "u")
    dataset = dataset.squeeze([name for name, size in dataset.sizes.items() if size == 1], drop=True)
    timed = (name for name in dataset.dims if names_time(str(name)) or dataset[name].dtype.kind in "mM")
    if (time := request.time or next(timed, None)) not in dataset.dims:
        raise asking(
            f"{request.source} has the dimensions {dict(dataset.sizes)}. Name that of the time with time=...",
            time=next(iter(dataset.dims), "time"),
        )
    unused = cf.ancillary(dataset).difference(request.fields) | {f"{time}_bnds", f"{time}_bounds"}
    movies = {
        str(name): own
        for name, own in dataset.data_vars.items()
        if time in own.dims and own.ndim > 1 and own.dtype.kind in "fiuc" and name not in unused
    }
    shapes = {name: tuple(sorted(own.dims)) for name, own in movies.items()}
    names = chosen_fields(shapes, {name: own.size for name, own in movies.items()}, request)
    require_room(request.source, 8 * BINARY_COPIES * sum(movies[name].size for name in names))
    others = [name for name in movies[names[0]].dims if name != time]
    paths = [
        name
        for name in others
        if (
            name not in request.grid
            if request.grid
            else RUN_WORDS.fullmatch(name) or name in _ENSEMBLES or dataset[name].dtype.kind not in "fiu"
        )
    ]
    spatial = [name for name in others if name not in paths]
    if len(paths) > 1 or not 1 <= len(spatial) <= 3 or request.grid.keys() - set(spatial):
        raise DataError(
            f"{names[0]} varies along {', '.join(others)} besides {time}. Frames have one to three coordinates, and "
            "perhaps one dimension of paths. Name the coordinates with grid=[...], or select with xarray first."
        )
    grid = {
        name: dataset[name].values if request.grid.get(name) is None else request.grid[name]
        for name in spatial
    }
    for name in (name for name in spatial if name.lower() in ("lon", "longitude")):
        # A window across the date line would otherwise be cut in two.
        grid[name] = np.unwrap(grid[name], period=360)
    valid = {
        name: movies[name] if movies[name].dtype.kind == "c" else cf.valid(movies[name]) for name in names
    }
    values = {name: own.transpose(*paths, time, *spatial).values for name, own in valid.items()}
    notes = [f"paths along {name}" for name in paths]
    counted = tuple(x for x in spatial if x not in dataset.coords and request.grid.get(x) is None)
    unit = str(dataset[time].attrs.get("units", "")).split(" since")[0]
    return Movie(
        as_real(values), grid, dataset[time].values if time in dataset.coords else None, notes, unit, counted
    )
