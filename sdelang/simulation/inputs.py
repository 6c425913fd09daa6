"""The `inputs=` of `simulate`, as a value for every step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import SimulationError
from sdelang.language.discontinuities import SWITCHES
from sdelang.language.inputs import IMPULSE, resampled
from sdelang.language.model import Model
from sdelang.language.symbols import t
from sdelang.simulation.arguments import Schedule, as_array


def input_values(model: Model, inputs: Any, schedule: Schedule) -> np.ndarray | None:
    """(1 or paths, steps + 1, inputs)."""
    names = model._names[len(model.state) :] if model._template.inputs else ()
    given = {str(key): value for key, value in inputs.items()} if isinstance(inputs, Mapping) else {}
    if not names and not (given if isinstance(inputs, Mapping) else inputs is not None):
        return None
    if not names:
        raise SimulationError("This model has no inputs. Declare them with sl.SDE(..., inputs=[u]).")
    if set(given) != set(names):
        raise SimulationError(
            f"inputs must give {', '.join(names)}, and nothing else: each as a number, an expression in sl.t, or "
            f"an array over the times. For example, inputs={{{names[0]}: sympy.sin(sl.t)}}."
        )
    columns = [
        _at_each_step(u.name, kind, given[u.name], schedule)
        for u, kind in model._template.between_samples.items()
    ]
    if len({len(column) for column in columns} - {1}) > 1:
        raise SimulationError(
            "The inputs disagree on the number of paths. Give one row, or one for each path."
        )
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def with_impulses_as_rates(model: Model, step: float) -> Model:
    """Return the model in which each impulse acts evenly over one step."""
    rates = {u: u / step for u in model._template.impulses}
    return model._with_equations(model._template.map(lambda e: e.xreplace(rates))) if rates else model


def _at_each_step(name: str, kind: str, value: Any, schedule: Schedule) -> np.ndarray:
    steps = np.arange(schedule.steps + 1)
    if isinstance(value, Mapping):
        value = resampled(kind, schedule.start + steps * schedule.step, *_samples(name, value or {0: 0}))
    elif kind == IMPULSE and not np.ndim(value) and value != 0:
        raise SimulationError(
            f"Give the impulse {name} as amounts at times, as in inputs={{{name}: {{0: 100, 12: 50}}}}."
        )
    if isinstance(value, sp.Basic):
        if others := sorted({symbol.name for symbol in value.free_symbols} - {t.name}):
            raise SimulationError(f"The input {name} may depend on the time only, not on {others[0]}.")
        function = sp.lambdify([next(iter(value.free_symbols), t)], value, ["scipy", "numpy"], dummify=True)
        with np.errstate(all="ignore"):
            # A switch that falls on a step counts from that step.
            value = function(schedule.start + (steps + (1e-9 if value.has(*SWITCHES) else 0)) * schedule.step)
    try:
        array = as_array(value)
    except (TypeError, ValueError):
        raise SimulationError(
            f"The input {name} must be a number, an expression in sl.t, or an array."
        ) from None
    array = array[..., 0] if array.ndim > 1 and array.shape[-1] == 1 else array
    array = np.atleast_2d(np.full(len(steps), array) if array.ndim == 0 else array)
    if array.ndim > 2 or array.shape[1] not in (len(steps), schedule.steps, schedule.saves):
        raise SimulationError(
            f"The input {name} has shape {np.shape(value)}. Give a value for each of the {len(steps):,} times "
            f"of the steps, or the {schedule.saves:,} that are saved: one row, or one for each path."
        )
    if not np.isfinite(array).all():
        raise SimulationError(
            f"The input {name} has gaps or infinite values. Fill them first, for example with numpy.interp."
        )
    if array.shape[1] == len(steps):
        return array
    known = steps[:: schedule.every] if array.shape[1] == schedule.saves else steps[:-1]
    return np.array([resampled(kind, steps, known, row) for row in array])


def _samples(name: str, values: Mapping[Any, Any]) -> np.ndarray:
    """Return the times in order, and their values."""
    try:
        table = np.array(sorted(values.items()), dtype=float)
    except (TypeError, ValueError):
        table = np.array(np.nan)
    if not np.isfinite(table).all():
        raise SimulationError(f"A dict for the input {name} goes from times to finite numbers.")
    return table.T
