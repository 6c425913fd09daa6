"""The arguments of `simulate`, checked."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdelang.data.times import Clock
from sdelang.derive.model.discontinuities import lead
from sdelang.durations import in_seconds
from sdelang.errors import SimulationError, warn
from sdelang.language.model import Model

# Beyond this, a double cannot tell one step's number from the next.
_MOST_STEPS = 2.0**53


def as_array(values: Any) -> np.ndarray:
    """Floats, also from tensors on any device, or from a list of them."""
    if isinstance(values, list | tuple) and any(hasattr(item, "detach") for item in values):
        values = [as_array(item) for item in values]
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values, dtype=float)


def is_stationary(x0: Any) -> bool:
    return isinstance(x0, str) and x0 == "stationary"


def count_of(value: Any, name: str, alternative: str = "") -> int:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == int(value)  # type: ignore[call-overload]
    if not whole or isinstance(value, bool) or value < 1:
        raise SimulationError(f"{name} must be a whole number, 1 or more{alternative}; got {value!r}.")
    return int(value)


@dataclass(frozen=True)
class Schedule:
    start: float
    step: float
    steps: int
    every: int
    last_only: bool
    lead: float  # by which the coefficients' time is ahead of each step's start

    @property
    def saves(self) -> int:
        return self.steps // self.every + 1

    def time(self, step: int) -> float:
        return self.start + step * self.step

    def model_time(self, step: int) -> float:
        """The time that the coefficients see in this step."""
        return self.start + self.lead + step * self.step

    @property
    def clock(self) -> Clock:
        return Clock(self.step * self.every, self.time(self.steps) if self.last_only else self.start)


@dataclass(frozen=True)
class Request:
    """A simulation that is ready to run."""

    model: Model
    start: np.ndarray  # a state for each path
    schedule: Schedule
    key: int
    increments: np.ndarray | None
    method: str
    backend: str
    device: Any
    # As the user gave them, since they may be tensors to differentiate by.
    x0: Any
    noise: Any
    inputs: np.ndarray | None = None  # (1 or paths, steps + 1, inputs)
    draws: int = 0  # how many of the last states are the draws of effects


def schedule(model: Model, t_start: Any, t_end: Any, dt: Any, save_every: Any) -> Schedule:
    times = [in_seconds(time) for time in (t_start, t_end, dt)]
    try:
        start, end, step = map(float, times)
    except (TypeError, ValueError):
        start = end = step = math.nan
    if not (
        0 < step < math.inf and math.isfinite(end - start) and (exact := (end - start) / step) >= 1 - 1e-9
    ):
        raise SimulationError(
            "dt must be a positive number, and t_end at least one step after t_start; "
            f"got dt={dt!r}, t_end={t_end!r} and t_start={t_start!r}."
        )
    if exact >= _MOST_STEPS:
        raise SimulationError(
            f"From t_start = {start:g} to t_end = {end:g} at dt = {step:g} is {exact:.3g} steps: too many to count, "
            "let alone to take. Use a larger dt or a shorter time, and check that both are in one unit."
        )
    steps = math.floor(exact * (1 + 1e-12) + 1e-6)
    last_only = isinstance(save_every, str) and save_every == "last"
    every = steps if last_only else count_of(save_every, "save_every", ', or "last"')
    if every > steps:
        raise SimulationError(f'save_every={every} is more than the {steps} steps. Use save_every="last".')
    reached = steps - steps % every
    if exact - reached > 1e-6 + 1e-12 * exact:
        warn(
            f"The last saved time is {start + reached * step:.10g}, not t_end = {end:.10g}. "
            "To end there, make t_end - t_start a multiple of dt * save_every."
        )
    return Schedule(start, step, steps, every, last_only, lead(model._template, step, (start, end)))


def initial_states(model: Model, x0: Any) -> np.ndarray:
    """(1, dim) if all paths start alike, and otherwise (paths, dim)."""
    names = [x.name for x in model.state]
    try:
        if isinstance(x0, Mapping):
            by_name = {str(key): value for key, value in x0.items()}
            if set(by_name) != set(names):
                raise ValueError
            x0 = np.column_stack(np.broadcast_arrays(*(as_array(by_name[name]) for name in names)))
        start = as_array(x0)
        if start.ndim < 2:
            start = np.full((1, len(names)), start) if start.ndim == 0 else start[None]
            start = start.T if len(names) == 1 else start
        if start.shape[1:] != (len(names),) or not len(start):
            raise ValueError
    except (TypeError, ValueError):
        given = f"shape {np.shape(x0)}" if isinstance(x0, np.ndarray) else repr(x0)[:80]
        raise SimulationError(
            f'x0 must be a number, ({len(names)},), (paths, {len(names)}), a dict or "stationary", '
            f"for the states {', '.join(names)}; got {given}."
        ) from None
    limits = model._template.limits[: len(names)]
    allowed = np.isfinite(start) & (start >= limits[:, 0]) & (start <= limits[:, 1])
    if len(faults := np.argwhere(~allowed)):
        path, k = faults[0]
        raise SimulationError(
            f"x0 gives {names[k]} = {start[path, k]} for path {path}. It must be finite and "
            f"within the bounds {tuple(limits[k].tolist())}."
        )
    return start


def given_noise(noise: Any, steps: int, axes: Mapping[str, int]) -> np.ndarray:
    """Wiener increments as (paths, steps, *axes). The first axis may be left out, and the last if it is 1."""
    shape = (steps, *axes.values())
    try:
        array = as_array(noise)
    except (TypeError, ValueError):
        raise SimulationError("noise must be an array of Wiener increments.") from None
    forms = [shape, *([shape[:-1]] if shape[-1] == 1 else [])]
    if array.shape not in forms and array.shape[1:] not in forms:
        raise SimulationError(
            f"noise must be (paths, {', '.join(map(str, shape))}): an increment for each path, step and "
            f"{' and '.join(axes)}. Got shape {array.shape}."
        )
    array = array.reshape(1 if array.shape in forms else len(array), *shape)
    if not np.isfinite(array.sum()):
        raise SimulationError("noise holds NaN or infinite values. Give finite increments of variance dt.")
    return np.ascontiguousarray(array)


def path_count(paths: Any, **lengths: int | None) -> int:
    """The number of paths that all arguments agree on."""
    counts = {name: n for name, n in lengths.items() if n is not None}
    if paths is not None:
        counts["paths"] = count_of(paths, "paths")
    if len(set(counts.values())) > 1:
        claims = ", ".join(f"{name} gives {n}" for name, n in counts.items())
        raise SimulationError(f"The arguments disagree on the number of paths: {claims}.")
    return next(iter(counts.values()), 1)


def with_inputs(request: Request, start: np.ndarray) -> np.ndarray:
    """The starting states, and beside them the first values of any inputs."""
    if request.inputs is None:
        return start
    return np.hstack([start, np.broadcast_to(request.inputs[:, 0], (len(start), request.inputs.shape[2]))])
