"""Looking over whole trajectories: in words, as a table, and for gaps."""

import math
from typing import TYPE_CHECKING

import numpy as np

from sdelang.data.labels import default_names
from sdelang.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from sdelang.data.trajectories import Trajectories

_VALUES_AT_ONCE = 1 << 16


def description(data: "Trajectories") -> str:
    """Return what the data hold, and how they were read."""
    shortest, longest = data._lengths.min(), data._lengths.max()
    points = f"{longest:,}" if shortest == longest else f"{shortest:,} to {longest:,}"
    shown = data._names or () if data.dim < 13 else (*(data._names or ())[:3], "…", *(data._names or ())[-1:])
    columns = ", ".join(shown) if data._names else f"{data.dim} unnamed column(s)"
    columns += f" ({data.dim:,} states)" if "…" in shown else ""
    missing = int(np.isnan(data._rows).any(axis=-1).sum()) if data._has_gaps else 0
    columns += f" for {data.particles:,} particles" if data.particles else ""
    longer = data._clock.longer_steps(data._lengths)
    gaps = " and ".join(
        f"{count:,} {what}" for count, what in ((missing, "missing"), (longer, "longer step(s)")) if count
    )
    return (
        f"Trajectories of {columns}: {len(data):,} path{'s' if len(data) != 1 else ''} of {points} points, "
        f"{data._clock.describe(data._lengths)}, {gaps or 'no gaps'}"
    ) + (f"\n{data._origin}" if data._origin else "")


def as_frame(data: "Trajectories") -> "pd.DataFrame":
    """Return a row for each observation."""
    # Imported here, since a simulation can do without it.
    import pandas as pd

    names, members = data.names or default_names(data.dim), data.particles or 1
    leading = {"path": np.arange(len(data)).repeat(data._lengths * members)}
    if data.particles:
        leading["particle"] = np.tile(np.arange(members), len(data._rows))
    leading["time"] = data._row_times().repeat(members)
    if taken := [name for name in names if name in leading]:
        raise DataError(
            f"A state is named {taken[0]!r}, as is the table's own column for that. Rename the state."
        )
    return pd.DataFrame(leading | dict(zip(names, data._rows.reshape(-1, data.dim).T, strict=True)))


def has_gaps(data: "Trajectories") -> bool:
    """Return whether any values are missing, and refuse infinite ones."""
    flat, gaps = data._rows.reshape(-1), False
    for start in range(0, len(flat), _VALUES_AT_ONCE):
        chunk = flat[start : start + _VALUES_AT_ONCE]
        if not np.isfinite(chunk).all():
            gaps = True
            if np.isinf(chunk).any():
                index = start + int(np.argmax(np.isinf(chunk)))
                raise DataError(
                    f"{data._column_name(index % data.dim)} is infinite at "
                    f"{data._locate(index // math.prod(data._rows.shape[1:]))}. "
                    "Replace infinite values by NaN to treat them as missing."
                )
    return gaps


def with_errors_and_doses(data: "Trajectories") -> "Trajectories":
    """Return the data with the columns beside their states, but for those that are constant along each path."""
    if (whole := data._whole) is None:
        return data
    if whole.names is None:
        return whole._changed(_names=(*default_names(data.dim), "error"))
    steps = np.delete(np.diff(whole._rows, axis=0), whole._ends[:-1] - 1, axis=0).reshape(-1, whole.dim)
    kept = [k for k, name in enumerate(whole.names) if name in (data.names or ()) or steps[:, k].any()]
    return whole._changed(_rows=whole._rows[..., kept], _names=tuple(whole.names[k] for k in kept))
