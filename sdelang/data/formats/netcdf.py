"""NetCDF files and xarray objects. Coordinates are states only if they are the positions of trajectories."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from sdelang.data.cells import Table
from sdelang.data.clocks import is_time
from sdelang.data.files import BINARY_COPIES, require_room
from sdelang.data.formats import cf, hdf5
from sdelang.data.formats.frames import from_frame
from sdelang.data.options import ReadOptions, asking
from sdelang.data.wide import RUN_WORDS
from sdelang.errors import DataError, require_extra

# Along a dimension with such a name lie the states, and along any other the paths.
_COMPONENTS = (
    "space",
    "state",
    "states",
    "variable",
    "dim",
    "component",
    "coord",
    "coords",
    "axis",
    "xy",
    "xyz",
)


def recognises(root: Any) -> bool:
    return "_NCProperties" in root.attrs or root.filename.lower().endswith((".nc", ".nc4", ".cdf"))


def read(root: Any, source: str, options: ReadOptions) -> Table:
    require_sound(root, source, options)
    return _from_file(source, "h5netcdf", options)


def require_sound(root: Any, source: str, options: ReadOptions) -> None:
    """Refuse a file that links to others, or whose arrays cannot be unpacked."""
    require_extra("h5netcdf", "netcdf", f"Reading {source}")
    for group in (root, *(item for _, item in hdf5.members(root) if hasattr(item, "keys"))):
        if any(type(group.get(name, getlink=True)).__name__ == "ExternalLink" for name in group):
            raise DataError(f"{source} links to other files, which are not opened. Read those themselves.")
    for name, dataset in hdf5.datasets(root).items():
        # xarray loads the coordinates as it opens the file, whichever variables are then used.
        needed = name in options.states or (dataset.is_scale and "/" not in name)
        (hdf5.require_readable if needed else hdf5.require_inside)(dataset)
        if not options.states:
            hdf5.require_decodable(dataset)


def read_classic(file: Path, options: ReadOptions) -> Table:
    return _from_file(str(file), "scipy", options)


def _from_file(source: str, engine: Any, options: ReadOptions) -> Table:
    with decoded(source, engine) as dataset:
        return _table(dataset, source, options)


@contextlib.contextmanager
def decoded(source: str, engine: Any) -> Iterator[Any]:
    """Yield the file's dataset, with its dates decoded where NumPy can hold them."""
    require_extra("xarray", "netcdf", f"Reading {source}")
    import xarray

    with xarray.open_dataset(source, engine=engine, decode_times=False, decode_timedelta=False) as stored:
        try:
            dataset = xarray.decode_cf(stored, decode_timedelta=False)
        except (ValueError, ImportError):
            # "months since" and the calendars of climate models stay numbers.
            dataset = stored
        foreign = any(
            own.dtype.kind == "O" != stored[name].dtype.kind for name, own in dataset.coords.items()
        )
        yield stored if foreign else dataset


def from_xarray(source: Any, options: ReadOptions) -> Table:
    dataset = source if hasattr(source, "data_vars") else source.to_dataset(name=source.name or "x")
    return _table(dataset, f"the {type(source).__name__}", options)


def _is_of_features(dataset: Any, dimension: str) -> bool:
    labelled = (v.dims == (dimension,) and "cf_role" in v.attrs for v in dataset.variables.values())
    return any(labelled) or bool(RUN_WORDS.fullmatch(dimension))


def _time_dimension(dataset: Any, source: str, options: ReadOptions) -> str:
    if options.time in dataset.dims:
        return str(options.time)
    if options.time in dataset.variables and dataset[options.time].ndim:
        # Where each feature has its own times, the last dimension runs over them, unless it is named for the features.
        dims = [str(name) for name in dataset[options.time].dims]
        return next((name for name in dims[::-1] if not _is_of_features(dataset, name)), dims[-1])
    long = [str(name) for name, size in dataset.sizes.items() if size > 1]
    timed = [
        name
        for name in long
        if is_time(name) or name in ("frame", "step") or dataset[name].dtype.kind in "mM"
    ]
    if not long:
        raise DataError(f"{source} holds no array of numbers.")
    if len(timed or long) > 1:
        raise asking(
            f"{source} has the dimensions {dict(dataset.sizes)}. Name that of the time with time=...",
            time=max(timed or long, key=dataset.sizes.get),
        )
    return (timed or long)[0]


def _table(dataset: Any, source: str, options: ReadOptions) -> Table:
    if clock := cf.time_variable(dataset, options.time):
        require_room(source, 8 * BINARY_COPIES * dataset[clock].size)
        dataset, options = cf.with_features(dataset.set_coords(clock)), replace(options, time=clock)
    time = _time_dimension(dataset, source, options)
    moving = cf.positions(dataset, time)
    dataset = dataset.reset_coords([name for name in moving if name in dataset.coords])
    dataset = dataset.squeeze([name for name, size in dataset.sizes.items() if size == 1], drop=True)
    unused = cf.ancillary(dataset).difference(options.states) | {f"{time}_bnds", f"{time}_bounds"}
    found = [
        name
        for name, own in dataset.data_vars.items()
        if time in own.dims and own.dtype.kind in "fiu" and name not in unused
    ]
    if not found:
        raise DataError(f"{source} has no variable of numbers along {time}.")
    if moving and not options.states:
        found = moving
    if any(name in found for name in options.states):
        found = [name for name in found if name in (*options.states, options.time, options.path)]
    if len({frozenset(dataset[name].dims) for name in found if name != options.time}) > 1:
        shapes = ", ".join(f"{name} {dataset[name].dims}" for name in found[:20])
        raise asking(
            f"{source} holds the variables {shapes}. Choose some of one shape with state=...", state=found[:1]
        )
    chosen = dataset[found]
    others = [str(name) for name in chosen.dims if name != time]
    components = [
        name
        for name in others
        if name.casefold() in _COMPONENTS and name not in (options.path, options.particle)
    ][:1]
    labels = [name for name in others if name not in components]
    if len(labels) > 1 and not {options.path, options.particle} >= set(labels):
        raise DataError(
            f"{found[0]} in {source} varies along {', '.join(labels)} besides {time}. Pick a place or an average with "
            "xarray, and pass that to sl.read; or name two dimensions with path=... and particle=... For "
            "a field, use sl.read_frames."
        )
    require_room(source, 8 * BINARY_COPIES * sum(chosen[name].size for name in found) * (1 + len(others)))
    chosen = chosen.assign({name: cf.valid(chosen[name]) for name in found})
    others = [name for name in chosen.coords if name not in (*chosen.dims, options.time, cf.PATH)]
    frame = chosen.drop_vars(others).to_dataframe([*labels, time, *components])
    if clock:
        frame = frame[frame[clock].notna()]
    if components:
        frame = frame.unstack(components[0], sort=False)
        frame.columns = [
            f"{name}_{own}" if len(found) > 1 or not isinstance(own, str) else own
            for name, own in frame.columns
        ]
    table = from_frame(frame, source)
    roles = {"time": options.time or (time if time in chosen.coords else None), "layout": "long"}
    labels += [cf.PATH] * (cf.PATH in chosen.coords)
    if labels and options.path is None and options.particle is None:
        roles["path"] = labels[0]
    if len(found) == 1 and components and options.states == found:
        roles["state"] = None
    counts_samples = time in table.names and roles["time"] != time
    spent = frozenset([table.names.index(time)] if counts_samples else [])
    return replace(table, roles=roles, spent=spent)
