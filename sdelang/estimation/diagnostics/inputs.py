"""Columns that drive the system otherwise than the model says."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sdelang.data.columns import match_columns, symbol_names
from sdelang.data.trajectories import Trajectories
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.record import Finding
from sdelang.language.model import Model


def undeclared_inputs(model: Model, data: Any) -> Iterator[Finding]:
    """Yield each parameter that is named like a column."""
    for p in model.parameters:
        if data.names and p.name not in model._columns and p.name in (*data.names, *symbol_names(data.names)):
            yield Finding(
                "input",
                f"The data have a column {p}, but {p} is fitted as a constant. If that column drives the system, "
                f"declare it with sl.SDE(..., inputs=[{p}]).",
            )


def switched_inputs(model: Model, data: Any) -> Iterator[Finding]:
    """Yield each input of the drift that moves only by leaps between plateaus, unless its kind was declared."""
    equations = model._template
    if not equations.inputs or equations.input_kinds or not isinstance(data, Trajectories):
        return
    columns = match_columns(model._columns, data)[-equations.inputs :]
    for u, column in zip(equations.between_samples, columns, strict=True):
        if not any(f.has(u) for f in equations.drift):
            continue
        values = data._rows[: thresholds.ROWS_OF_AN_INPUT, column]
        within = ~np.isin(np.arange(1, len(values)), data._starts)
        changes = np.nan_to_num(np.diff(values))[within]
        leaps = np.abs(changes[changes != 0])
        still = 1 - len(leaps) / max(len(changes), 1)
        levels = len(np.unique(values[np.isfinite(values)]))
        # A smooth input that was rounded has plateaus too, but it passes through all its levels in small leaps.
        sudden = len(leaps) and leaps.mean() > np.nanstd(values[values != 0]) * thresholds.LEAP
        if sudden and (still > thresholds.PLATEAUS or levels == 2):
            yield Finding(
                "input",
                f"The input {u} moves by leaps, so the fit depends on what it does between its samples. Declare "
                f'inputs={{{u}: "hold"}} for a switch, "impulse" for doses, or "linear".',
            )
