"""The data as the filter reads them: stretches side by side in the vector lanes."""

from typing import NamedTuple

import numpy as np

from sdelang.codegen.kernel import LANES
from sdelang.codegen.loops.filter import Tape
from sdelang.data.trajectories import Trajectories
from sdelang.derive.filtering.prediction import STAGES, phase_starts
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.estimation.likelihoods.kalman.kernels import fields_of
from sdelang.estimation.likelihoods.kalman.stretches import Stretches
from sdelang.language.inputs import IMPULSE

_MOST_SUBSTEPS, _INSTANT = 100_000, 1e-12


class Piece(NamedTuple):
    """Some stretches that are filtered together."""

    stretches: Stretches
    tape: Tape
    steps: np.ndarray  # the different lengths of its steps, if the tape refers to their transitions
    starts: np.ndarray  # (groups, states, LANES): each lane's starting mean, or NaN
    first_inputs: list[np.ndarray]  # each input at the first row of every lane, and then the time

    def counted(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which places of (steps, groups, LANES) count, and the data's rows there."""
        starts, firsts, stops = in_lanes(self.stretches)
        rows = starts + np.arange(len(self.tape.repeats))[:, None, None]
        return (chosen := (rows >= firsts) & (rows < stops)), rows[chosen]


def in_lanes(stretches: Stretches) -> Stretches:
    """Return the stretches as (groups, LANES). Spare lanes copy the first stretch, and never count."""
    count = len(stretches.starts)
    padded = stretches.take(np.append(np.arange(count), np.zeros(-count % LANES, dtype=int)))
    padded.firsts[count:] = padded.stops[count:]
    return Stretches(*(rows.reshape(-1, LANES) for rows in padded))


def pack(
    space: StateSpace,
    data: Trajectories,
    columns: tuple[int, ...],
    stretches: Stretches,
    substep: float,
    usual: float,
) -> Piece:
    """Return the tape of these stretches. `columns` end with the inputs, and `substep` is the longest allowed."""
    (starts, firsts, stops), fields, seen = in_lanes(stretches), fields_of(space), len(space.means)
    rows = starts + np.arange((stops - starts).max())[:, None, None]
    inside = rows < stops
    taped: dict[str, list[np.ndarray]] = {"counts": [inside & (rows >= firsts)]}
    rows = np.minimum(rows, stops - 1)
    values = [data._rows[rows, column] for column in columns]
    taped["seen"], taped["inputs"] = [np.where(inside, y, np.nan) for y in values[:seen]], values[seen:]
    # An impulse has acted before the step begins.
    taped["inputs before"] = [
        np.concatenate([u[:1], u[:-1]]) * (kind != IMPULSE)
        for u, kind in zip(values[seen:], space.equations.between_samples.values(), strict=True)
    ]
    if data.dt is None or fields["end"]:
        taped["end"] = [data._clock.at(rows, data._lengths)]
    steps = np.diff(taped["end"][0], axis=0, prepend=0) if data.dt is None else np.full(rows.shape, data.dt)
    # The first exposure needs a step to lie in.
    steps[0] = steps[~inside] = usual if space.shares else 0.0
    if space.shares and len(space.starts) > len(space.stationary):
        # Nothing precedes a declared start, so the first exposure is that of an instant, as in a simulation.
        steps[0] = _INSTANT * usual
    lengths, repeats = np.empty(0), np.ones(rows.shape[:2], dtype=np.int64)
    if space.has_transition_matrix:
        lengths = np.unique(
            steps if data.dt is None else [steps[0, 0, 0], data.dt, usual * bool(space.shares)]
        )
        size, dim = len(space.variables), len(space.state)
        entries = size * (dim + 1 + 2 * len(space.inputs)) + size * (size + 1) // 2
        taped["transition"] = [np.searchsorted(lengths, steps) * entries]
    else:
        substeps = np.ceil(steps / substep * (1 - 1e-6)).clip(1, _MOST_SUBSTEPS)
        taped["step"] = [steps, substeps]
        repeats *= (1 if space.switching else STAGES * len(phase_starts(space))) * substeps.max(
            axis=2
        ).astype(np.int64)
    tape = np.stack(
        [field for name, symbols in fields.items() if symbols for field in taped[name]], axis=2, dtype=float
    )
    means = np.full((len(starts), len(space.state), LANES), np.nan)
    for state, column in space.direct.items():
        y = taped["seen"][column]
        means[:, state] = np.take_along_axis(y, np.argmin(np.isnan(y), axis=0)[None], axis=0)[0]
    first_inputs = [u[0].ravel() for u in (*values[seen:], data._clock.at(rows[:1], data._lengths))]
    return Piece(stretches, Tape(np.ascontiguousarray(tape), repeats), lengths, means, first_inputs)
