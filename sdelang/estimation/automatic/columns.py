"""The columns that have no equation: those that drive the others, and those that hold their errors."""

from typing import Any

import numpy as np

from sdelang.data.clocks import rises_evenly
from sdelang.data.columns import symbol_names
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.data.views import with_errors_and_doses
from sdelang.errors import DataError
from sdelang.estimation.automatic.candidates import KNOWN, Plan
from sdelang.estimation.automatic.smooth_columns import smooth_columns
from sdelang.estimation.behaviour import steps_of
from sdelang.estimation.notes import Note

# A column is set by someone if this share of its steps repeat the one before, to this share of its size.
_MOSTLY, _SAME = 0.8, 1e-4
_SLIPS = 0.02


def _switches(data: Trajectories) -> np.ndarray:
    """Return which columns have two values."""
    columns = data._rows.reshape(-1, data.dim).T
    return np.array(
        [np.isin(own[np.isfinite(own)], (np.nanmin(own), np.nanmax(own))).all() for own in columns]
    )


def _evenness(data: Trajectories) -> tuple[np.ndarray, np.ndarray]:
    """Return which columns mostly move evenly, and which of those mostly stand still. A switch does both."""
    steps = steps_of(data._particles_as_paths())
    bends = abs(np.diff(steps, axis=0))
    even = np.sum(bends <= _SAME * abs(steps[1:]), axis=0) > _MOSTLY * np.isfinite(bends).sum(axis=0)
    # A ramp's steps differ by their rounding.
    even |= [
        rises_evenly(own) or rises_evenly(-own) for own in (column[np.isfinite(column)] for column in steps.T)
    ]
    switches = _switches(data)
    still = np.sum(steps == 0, axis=0) > _MOSTLY * np.isfinite(steps).sum(axis=0)
    return even | switches, still | switches


def with_inputs_and_errors(
    plan: Plan, data: Any, names: tuple[str, ...], auto: bool
) -> tuple[Plan, Trajectories]:
    """Return the plan with its inputs and known errors, which `auto` finds, and data with those as the last columns."""
    require_trajectories(data, "inputs= or errors=")
    whole = with_errors_and_doses(data)
    labels = symbol_names(whole.names) if whole.names else names
    beside = tuple(name for name in labels if name not in names)
    # A column of doses is mostly zero, and one of errors never is.
    known = len(beside) == len(plan.columns) and not any(
        (whole._rows[..., labels.index(n)] <= 0).any() for n in beside
    )
    if plan.errors == KNOWN and not known:
        raise DataError('errors="known" needs a column of positive errors for each state, named as in x_err.')
    if known and (plan.errors == KNOWN or (auto and not plan.transform)):
        plan = plan._replace(errors=KNOWN, error_columns=beside)
    even, still = _evenness(data)
    if auto and not (plan.inputs or plan.bounds or plan.errors or plan.homogeneous or even.all()):
        smooth = {names[k] for k, _ in smooth_columns(plan, data)} if even.any() else set()
        driving = tuple(name for name, flag in zip(names, even, strict=True) if flag and name not in smooth)
        plan = plan._replace(columns=tuple(name for name in names if name not in driving), inputs=driving)
    if not (plan.inputs or plan.error_columns):
        return plan, data
    held, switches = (
        tuple(name for name in plan.inputs if flags[names.index(name)]) for flags in (still, _switches(data))
    )
    plan = plan._replace(held=held, switches=switches)
    source, order = (whole, labels) if plan.error_columns else (data, names)
    wanted = (*plan.columns, *plan.inputs, *plan.error_columns)
    return plan, source._changed(
        _rows=source._rows[..., list(map(order.index, wanted))], _names=wanted, _whole=None
    )


def with_single_readings(data: Trajectories) -> tuple[Trajectories, list[Note]]:
    """Return the data with the later of two readings at one time, and a note, if such pairs are rare slips."""
    if not data._clock.repeats or data.particles:
        return data, []
    times = data._row_times()
    seen = ~np.isnan(data._rows).any(axis=1)
    repeats = np.setdiff1d(np.flatnonzero((np.diff(times) == 0) & seen[1:] & seen[:-1]), data._ends - 1)
    if not 0 < len(repeats) <= _SLIPS * len(times):
        return data, []
    lengths = data._lengths - np.bincount(data._path_of(repeats), minlength=len(data))
    clock = data._clock.with_stamps(np.delete(times, repeats), lengths)
    single = data._changed(
        _rows=np.delete(data._rows, repeats, 0), _lengths=lengths, _clock=clock, _whole=None
    )
    return single, [Note(f"{len(repeats):,} times are repeated. The later reading of each was used.")]
