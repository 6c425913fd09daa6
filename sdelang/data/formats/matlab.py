"""MATLAB files, old and v7.3: matrices, and the cells and structs that hold them."""

import math
import re
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sdelang.data.arrays import STEPS, Arrays, Tracks, choose
from sdelang.data.clocks import is_time
from sdelang.data.files import BINARY_COPIES, require_room
from sdelang.data.formats.hdf5 import as_text, loaded, opened
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError

_DEEPEST = 6
_NUMBERS = ("double", "single", "int", "uint")


def read_old(file: Path, options: ReadOptions) -> Arrays:
    return _arrays(old_variables(file, options), file, options)


def read_hdf5(file: Path, options: ReadOptions) -> Arrays:
    return _arrays(hdf5_variables(file, options), file, options)


def old_variables(file: Path, options: ReadOptions) -> dict[str, Any]:
    from scipy.io import matlab

    try:
        with warnings.catch_warnings(action="ignore"):
            sizes = {name: math.prod(shape) for name, shape, _ in matlab.whosmat(file)}
            names = _needed(sizes, options)
            stored = file.stat().st_size if len(names) == len(sizes) else 0
            require_room(file, BINARY_COPIES * max(8 * sum(sizes[name] for name in names), stored))
            variables = matlab.loadmat(file, simplify_cells=True, variable_names=names)
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    return {name: own for name, own in variables.items() if not name.startswith("__")}


def hdf5_variables(file: Path, options: ReadOptions) -> dict[str, Any]:
    with opened(file) as root:
        sizes = {name: getattr(item, "size", 0) for name, item in _fields_of(root).items()}
        return {name: _value(root[name], 1) for name in _needed(sizes, options)}


def is_version_4(head: bytes) -> bool:
    """Return whether a file starts like the oldest format, which has no mark: a type, a shape, and then a name."""
    for order in "<>" if len(head) > 84 else "":
        kind, rows, columns, imaginary, length = struct.unpack(order + "5I", head[:20])
        if kind < 1060 and max(rows, columns) < 2**31 and imaginary < 2 and 1 < length <= 64:
            return bool(re.fullmatch(rb"[A-Za-z]\w*\0", head[20 : 20 + length]))
    return False


def _needed(sizes: dict[str, int], options: ReadOptions) -> list[str]:
    """Return the variables to load. If state= names some, others are loaded only if they have another role."""
    named = {str(key).strip("/").split("/")[0] for key in options.states}
    if not named & sizes.keys():
        return list(sizes)
    named |= {str(options.time), str(options.path), str(options.particle), "names", *STEPS}
    return [name for name in sizes if name in named or is_time(name)]


def _fields_of(group: Any) -> dict[str, Any]:
    inside = (name for name in group if type(group.get(name, getlink=True)).__name__ == "HardLink")
    return {name: group[name] for name in inside if not name.startswith("#")}


def _value(item: Any, depth: int) -> Any:
    """As scipy gives it for an old file."""
    kind = as_text(item.attrs.get("MATLAB_class", ""))
    if depth > _DEEPEST or item.attrs.get("MATLAB_empty"):
        return None
    if hasattr(item, "keys"):
        fields = {name: _value(field, depth + 1) for name, field in _fields_of(item).items()}
        # An array of structs is stored as a struct of lists.
        lists = [item[name] for name in fields if "MATLAB_class" not in item[name].attrs]
        if kind == "struct" and fields and len(lists) == len(fields):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
        return fields
    if item.dtype.kind == "O":
        return [_value(item.file[reference], depth + 1) for reference in loaded(item).ravel()]
    return np.squeeze(loaded(item).T) if kind.startswith(_NUMBERS) else None


def _arrays(variables: dict[str, Any], file: Path, options: ReadOptions) -> Arrays:
    if not (found := dict(_flattened("", variables))):
        raise DataError(
            f"{file} holds no matrix of numbers. A table or timetable is an object that only MATLAB can read: "
            "save it with writetable."
        )
    return choose(found, str(file), options)


def _numbers(value: Any) -> np.ndarray | None:
    if isinstance(value, int | float | np.number) or (
        type(value) is np.ndarray and value.dtype.kind in "fiu"
    ):
        return np.asarray(value)
    return None


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, own in value.items():
            yield from _flattened(f"{name}/{key}" if name else key, own)
    elif (array := _numbers(value)) is not None:
        yield name, array
    elif isinstance(value, list) or (type(value) is np.ndarray and value.dtype.kind == "O"):
        items = list(value.ravel(order="F") if isinstance(value, np.ndarray) else value)
        if items and all(isinstance(item, dict) for item in items):
            yield from _fields(name, items)
        elif tracks := Tracks.of([_numbers(item) for item in items]):
            yield name, tracks


def _fields(name: str, structs: list[dict[str, Any]]) -> Iterator[tuple[str, Tracks]]:
    """Fields that are vectors of one length are the columns of each track."""
    fields = {key: [_numbers(own.get(key)) for own in structs] for key in structs[0]}
    found = {key: tracks for key, own in fields.items() if (tracks := Tracks.of(own))}
    lengths = {tuple(map(len, own.paths)) for own in found.values()}
    if len(lengths) == 1 and all(own.shape[-1] == 1 for own in found.values()):
        columns = zip(*(own.paths for own in found.values()), strict=True)
        yield name, Tracks([np.hstack(own) for own in columns], list(found))
    else:
        yield from ((f"{name}/{key}", own) for key, own in found.items())
