"""Stepping the modes of fields in NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sdelang.codegen.loops.recurrence import NotFinite
from sdelang.codegen.runtime import random
from sdelang.derive.fields.exponential import Stepper
from sdelang.progress import advance

_DRAWS_AT_ONCE, _MOST_STEPS = 1 << 16, 64


def draws(
    noise: Any, shape: tuple[int, int], first: int, count: int, step: float, convert: Callable[[Any], Any]
) -> Any:
    """Standard normals as (steps, paths, modes), from a key or from given increments."""
    if not isinstance(noise, int):
        return noise[:, first : first + count].swapaxes(0, 1) / step**0.5
    paths, modes = shape
    drawn = random.normals(noise, paths, first * modes, count * modes)
    return convert(drawn.reshape(count, modes, paths).swapaxes(1, 2))


def run_modes(
    stepper: Stepper,
    start: np.ndarray,
    noise: int | np.ndarray,
    width: int,
    t_start: float,
    steps: int,
    every: int,
) -> np.ndarray:
    """The saved states, as (paths, saves, states). Each step takes `width` draws, which is 0 without noise."""
    saved = np.empty((len(start), steps // every + 1, start.shape[1]))
    saved[:, 0] = state = np.array(start)
    chunk = min(max(_DRAWS_AT_ONCE // start.size, 1), _MOST_STEPS)
    for first in range(0, steps, chunk):
        count, states = min(chunk, steps - first), []
        kicks = [stepper.offset] * count
        if width:
            kicks = stepper.kicks(
                draws(noise, (len(start), width), first, count, stepper.dt, np.ascontiguousarray)
            )
        for step, kick in enumerate(kicks, first):
            states.append(state := stepper.advance(state, t_start + step * stepper.dt, kick))
            if (step + 1) % every == 0:
                saved[:, (step + 1) // every] = state
        if not np.isfinite(state).all():
            step, path, mode = np.argwhere(~np.isfinite(states))[0].tolist()
            raise NotFinite(path, first + step + 1, mode, state[path])
        advance("steps", len(start) * count)
    return saved
