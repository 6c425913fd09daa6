"""Plain HDF5 files: their datasets of numbers, by name."""

import contextlib
import importlib
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sdelang.data.arrays import STEPS, Arrays, choose
from sdelang.data.files import BINARY_COPIES, require_room
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError, require_extra

_DEEPEST = 64


@contextlib.contextmanager
def opened(file: Path) -> Iterator[Any]:
    require_extra("h5py", "hdf5", f"Reading {file}")
    import h5py

    with h5py.File(file, "r") as root:
        yield root


def members(root: Any) -> Iterator[tuple[str, Any]]:
    """Yield each group and dataset once, with its path. Links are not followed, so nothing leads out of the file."""
    import h5py

    waiting, seen = deque([("", root)]), {root.id}
    while waiting:
        path, group = waiting.popleft()
        if path.count("/") > _DEEPEST:
            raise DataError(
                f"{root.file.filename} nests its groups more than {_DEEPEST} deep. Save the arrays higher up."
            )
        for name in group:
            if (
                isinstance(group.get(name, getlink=True), h5py.HardLink)
                and (item := group[name]).id not in seen
            ):
                seen.add(item.id)
                yield path + name, item
                if isinstance(item, h5py.Group):
                    waiting.append((f"{path}{name}/", item))


def datasets(group: Any) -> dict[str, Any]:
    return {name: item for name, item in members(group) if getattr(item, "shape", None) is not None}


def require_inside(dataset: Any) -> None:
    """Refuse a dataset whose values lie in other files."""
    if dataset.is_virtual or dataset.external:
        raise DataError(
            f"{dataset.file.filename} keeps {dataset.name} in other files, which are not opened. Read those themselves."
        )


def require_readable(dataset: Any) -> None:
    """Refuse a dataset that is elsewhere, too large for the memory, or cannot be unpacked."""
    require_inside(dataset)
    require_room(dataset.file.filename, BINARY_COPIES * max(dataset.dtype.itemsize, 8) * dataset.size)
    require_decodable(dataset)


def require_decodable(dataset: Any) -> None:
    """Refuse a dataset that was compressed by a plug-in which is absent."""
    import h5py

    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            raise DataError(
                f"{dataset.file.filename} is compressed with {as_text(name)[:20] or f'filter {code}'}, which is not "
                "supported without a plug-in. Install it with: pip install hdf5plugin. Or save the file with gzip."
            )


def loaded(dataset: Any) -> np.ndarray:
    require_readable(dataset)
    return np.asarray(dataset[()])


def as_text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def recognises(root: Any) -> bool:
    return True


def read(root: Any, source: str, options: ReadOptions) -> Arrays:
    if {"frames", "instances", "pred_points"} <= root.keys():
        raise DataError(f"{source} is a SLEAP project. Export it as an analysis HDF5 file.")
    found = {name: own for name, own in datasets(root).items() if own.dtype.kind in "fiu" or own.dtype.names}
    steps = {name: np.asarray(root.attrs[name]) for name in STEPS if name in root.attrs}
    return {
        name: own if name in steps else loaded(own)
        for name, own in choose(found | steps, source, options).items()
    }
