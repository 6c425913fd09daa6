"""Where each path of some data ends, and what is known of its state by then."""

from typing import NamedTuple

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.errors import warn
from sdelang.estimation.context import Context
from sdelang.estimation.measured import as_measured, states_at_an_end
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.smooth import smoothed_moments
from sdelang.language.inputs import IMPULSE
from sdelang.language.model import Model
from sdelang.simulation.replay import usual_step

# In root mean squares of a step. From farther away, fewer than one step in ten thousand reaches a wall.
_WITHIN_REACH = 4.0


class Ends(NamedTuple):
    """The first axis of each array is the path."""

    times: np.ndarray
    lags: np.ndarray  # how long before that the state was last known, as when the last point is stray
    states: np.ndarray
    roots: np.ndarray | None  # of their covariances, if they are hidden
    inputs: np.ndarray  # the last values
    by_path: dict[str, np.ndarray]
    doubts: (
        np.ndarray | None
    )  # for effects: how the states and those values move together, as (paths, both, effects)
    regimes: np.ndarray | None  # the chance of each
    absorbed: np.ndarray
    step: float | None  # the data's usual one

    @classmethod
    def of(cls, given: Model | Fit, context: Context, measured: Trajectories) -> "Ends":
        """Return the ends of the context's data. `measured` are the same with their stray points."""
        model, data = as_measured(context.model, given), context.data
        measured = measured._for(model._columns)
        if model._kind != "particles":
            data, measured = data._particles_as_paths(), measured._particles_as_paths()
        known, states, roots = states_at_an_end(
            context := context._replace(model=model, data=data), True, "forecast"
        )
        columns = list(match_columns(model._columns, data))
        seen = len(columns) - model._template.inputs
        absent = np.isnan(measured._rows[..., columns[:seen]]).all(axis=-1, keepdims=True)
        rows = data._first_known(np.where(absent, np.nan, 0.0), last=True)
        absorbed = _absorbed(model, data, columns, states, rows)
        times = data._clock.at(np.where(absorbed, data._ends - 1, rows), data._lengths)
        step = usual_step(data) if data.dt or data._lengths.max() > 1 else None
        lags = np.where(absorbed, 0, times - known)
        inputs = data._rows[rows][..., columns[seen:]]
        for k, (u, kind) in enumerate(model._template.between_samples.items()):
            if kind == IMPULSE:
                inputs[..., k], later = 0, data._row_times() >= known.repeat(data._lengths)
                if np.nan_to_num(data._rows[later, columns[seen + k]]).any():
                    warn(
                        f"The data have an impulse of {u} from the last reading on. It acts only if inputs= gives it."
                    )
        return cls(
            times,
            lags,
            states,
            roots,
            inputs,
            context.by_path,
            _doubts(context),
            _regimes(context),
            absorbed,
            step,
        )


def _regimes(context: Context) -> np.ndarray | None:
    if not context.model._template.regimes:
        return None
    *_, data, chances = smoothed_moments(context, "forecast")
    assert chances is not None
    return chances[data._first_known(chances, last=True)]


def _doubts(context: Context) -> np.ndarray | None:
    """Return the changes of the last states and of the effects, for one standard error in each direction."""
    if context.roots is None:
        return None

    def states(change: np.ndarray) -> np.ndarray:
        by_path = {
            name: values + own for (name, values), own in zip(context.by_path.items(), change.T, strict=True)
        }
        return states_at_an_end(context._replace(by_path=by_path), True, "forecast")[1]

    slopes = [(states(change) - states(-change)) / 2 for change in context.roots.transpose(2, 0, 1)]
    return np.concatenate([np.stack(slopes, axis=-1), context.roots], axis=1)


def _absorbed(
    model: Model, data: Trajectories, columns: list[int], states: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return which paths lie on an absorbing wall, or break off within a step's reach of one."""
    absorbed, equations = np.zeros(len(data), dtype=bool), model._template
    if not equations.walls or equations.observed:
        return absorbed
    elapsed = np.diff(data._clock.at(np.stack([data._starts, rows]), data._lengths), axis=0)[0]
    early = (rows < data._ends - 1) | (elapsed < elapsed.max())
    for k, end in np.argwhere(equations.at_walls("absorb")):
        steps = np.delete(np.diff(data._rows[:, columns[k]]), data._starts[1:] - 1)
        reach = _WITHIN_REACH * np.sqrt(np.nansum(steps**2) / max(np.isfinite(steps).sum(), 1))
        absorbed |= (states[:, k] - equations.limits[k, end]) * (1 - 2 * end) <= reach * early
    return absorbed
