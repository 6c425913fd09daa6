"""From the arrays and lists that users give to paths that lie end to end."""

from typing import Any

import numpy as np

from sdelang.errors import DataError

_LARGEST_COPY = 16 << 20


def as_floats(values: Any) -> np.ndarray:
    if hasattr(values, "columns"):
        raise DataError("For a DataFrame use sl.read(frame), which tells times and states apart by name.")
    if hasattr(values, "detach"):
        values = values.detach().cpu()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"they are of type {array.dtype}")
        return np.asarray(array, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"The values must be real numbers ({error}). For a file, use sl.read.") from None


def _is_list_of_paths(values: Any, names: tuple[str, ...] | None) -> bool:
    if not isinstance(values, list | tuple) or not values or not all(map(np.iterable, values)):
        return False
    lengths = {len(item) for item in values}
    if len(lengths) > 1 or np.ndim(values[0]) > 1:
        return True
    length = lengths.pop()
    if names:
        return len(names) == 1 and length > 1
    if len(values) <= length:
        return True
    if isinstance(values[0], list | tuple) or length == 1:
        return False
    raise DataError(
        f"A list of {len(values)} arrays of length {length} could be as many paths, or as many points. "
        "Pass np.array(values) for (times, dim), or np.array(values)[:, :, None] for paths."
    )


def stacked(values: Any, names: tuple[str, ...] | None) -> tuple[np.ndarray, np.ndarray]:
    """All paths end to end as (rows, dim), and the length of each."""
    if _is_list_of_paths(values, names):
        paths = [path[:, None] if path.ndim == 1 else path for path in map(as_floats, values)]
        if all(path.ndim == 3 for path in paths):
            most = max(path.shape[1] for path in paths)
            paths = [
                np.pad(p, ((0, 0), (0, most - p.shape[1]), (0, 0)), constant_values=np.nan) for p in paths
            ]
        for k, path in enumerate(paths):
            if path.shape[1:] != paths[0].shape[1:] or not len(path):
                raise DataError(
                    f"Path {k} has shape {path.shape}, and path 0 has {paths[0].shape}. "
                    "Each path must be (times, dim), with one dim for all and at least one time."
                )
        rows, lengths = np.concatenate(paths), np.array([len(path) for path in paths])
    else:
        array = as_floats(values)
        if array.ndim == 0 or array.size == 0:
            raise DataError(f"There are no points in values of shape {array.shape}.")
        array = array.reshape(1, len(array), -1) if array.ndim < 3 else array
        rows, lengths = array.reshape(-1, *array.shape[2:]), np.full(len(array), array.shape[1])
        rows = rows.copy() if rows.nbytes <= _LARGEST_COPY else rows
    if rows.ndim > 3:
        raise DataError(f"values must be at most (paths, times, particles, dim); got {rows.ndim + 1} axes.")
    return rows, lengths
