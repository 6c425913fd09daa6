"""The CF conventions that xarray leaves undecoded: valid ranges, default fills, and discrete sampling geometries.

See https://cfconventions.org/cf-conventions/cf-conventions.html, sections 2.5.1 and 9.
"""

from typing import Any

import numpy as np

from sdelang.data.clocks import is_time

PATH = "feature"
# NetCDF fills what was never written with these. Bytes have no such value.
_DEFAULT_FILLS: dict[str, float] = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9.969209968386869e36)
_POSITIONS = (
    ("longitude", "projection_x_coordinate", "lon", "x"),
    ("latitude", "projection_y_coordinate", "lat", "y"),
)


def valid(variable: Any) -> Any:
    """Return a decoded variable with NaN outside its valid range, and where it was never written."""
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale, offset = (
        float(variable.encoding.get(key, usual)) for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    packed, facts = (variable.values.astype(float) - offset) / scale, variable.attrs
    packed = packed.round() if stored.kind in "iu" else packed
    keep = np.ones(packed.shape, dtype=bool)
    if "_FillValue" not in variable.encoding and "dtype" in variable.encoding:
        keep &= packed != _DEFAULT_FILLS.get(stored.str[1:], np.nan)
    limits = facts.get("valid_range", (facts.get("valid_min"), facts.get("valid_max")))
    for limit, side in zip(np.ravel(limits), (1, -1), strict=False):
        if isinstance(limit, int | float | np.number):
            # The limits of packed integers are packed too, unless they are written as real numbers.
            unpacked = stored.kind in "iu" and isinstance(limit, float | np.floating)
            keep &= ~(side * ((variable.values if unpacked else packed) - limit) < 0)
    return variable if keep.all() else variable.where(keep)


def ancillary(dataset: Any) -> set[str]:
    """Return the variables that only describe others: cell bounds, quality flags, counts and errors."""
    facts = {str(name): variable.attrs for name, variable in dataset.variables.items()}
    named = (
        str(own.get(key, "")).split() for own in facts.values() for key in ("bounds", "ancillary_variables")
    )
    return {name for name, own in facts.items() if "flag_meanings" in own}.union(*named)


def time_variable(dataset: Any, given: Any) -> str | None:
    """Return the variable that holds the times, if it is not simply a dimension's own coordinate."""
    if given is not None:
        return given if given in dataset.variables and given not in dataset.dims else None
    timed = [
        str(name)
        for name, variable in dataset.variables.items()
        if variable.size > 1
        and (
            is_time(str(name)) or variable.attrs.get("standard_name") == "time" or variable.dtype.kind == "M"
        )
    ]
    if not timed or any(name in dataset.dims for name in timed):
        return None
    return max(timed, key=lambda name: (dataset[name].size, is_time(name)))


def with_features(dataset: Any) -> Any:
    """Return ragged arrays with a coordinate that says which feature each sample belongs to."""
    for name, variable in dataset.variables.items():
        if (samples := variable.attrs.get("sample_dimension")) in dataset.dims:
            counts, places = np.nan_to_num(variable.values).astype(int), np.arange(dataset.sizes[samples])
            features = np.searchsorted(np.cumsum(counts), places, side="right")
            instances = variable.dims[0]
        elif (instances := variable.attrs.get("instance_dimension")) in dataset.dims:
            samples, features = variable.dims[0], np.nan_to_num(variable.values, nan=-1).astype(int)
        else:
            continue
        used = (features >= 0) & (features < dataset.sizes[instances])
        labels = labels_along(dataset, instances)[features[used]]
        samples_alone = dataset.drop_vars(name).drop_dims(instances, errors="ignore").isel({samples: used})
        return samples_alone.assign_coords({PATH: (samples, labels)})
    return dataset


def labels_along(dataset: Any, dimension: str) -> np.ndarray:
    """Return the identifiers of the features along a dimension, or else their numbers."""
    for variable in dataset.variables.values():
        named = "cf_role" in variable.attrs and variable.dims == (dimension,)
        if named and len(np.unique(variable.values)) == variable.size:
            return np.asarray(variable.values)
    return np.arange(dataset.sizes[dimension])


def positions(dataset: Any, time: str) -> list[str]:
    """Return the horizontal coordinates of trajectories, or nothing if the file holds something else."""
    roles = {variable.attrs.get("cf_role") for variable in dataset.variables.values()}
    if str(dataset.attrs.get("featureType", "")).casefold() != "trajectory" and "trajectory_id" not in roles:
        return []
    names = {
        str(spelling).casefold(): str(name)
        for name, variable in dataset.variables.items()
        if time in variable.dims
        for spelling in (name, variable.attrs.get("standard_name"))
    }
    axes = [next((names[spelling] for spelling in axis if spelling in names), "") for axis in _POSITIONS]
    return axes if all(axes) else []
