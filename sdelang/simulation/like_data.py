"""Simulating a model at the times of some data, with their inputs and their gaps."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.codegen.loops.recurrence import NotFinite
from sdelang.codegen.runtime.random import key_from
from sdelang.data.columns import match_columns
from sdelang.data.times import padded
from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangWarning, SimulationError
from sdelang.language.inputs import IMPULSE
from sdelang.language.model import Model
from sdelang.language.symbols import t
from sdelang.simulation.dense import Dense, dense_form
from sdelang.simulation.individuals import with_constant_states
from sdelang.simulation.replay import usual_step
from sdelang.simulation.simulate import simulate

_PACE, _CLOCK = sp.Symbol("pace of the clock"), sp.Symbol("time of the clock")
_VALUES_AT_ONCE = 4e6
# Paths that end at a wall get this many times as long as the longest that was seen.
_PATIENCE = 3
# From the starts of so many runs of each path in turn, to their values at the path's times.
_Runner = Callable[[np.ndarray, int], np.ndarray]


def _paced(model: Model, constants: list[sp.Symbol], driving: list[sp.Symbol]) -> Model:
    """Return the model after a change of time that makes every step one unit long.

    The `constants` become states that never move, and the `driving` symbols become further inputs.
    """
    equations = model._template.unstarted.map(lambda e: e.xreplace({t: _CLOCK}))
    quiet = dict.fromkeys(equations.impulses, sp.S.Zero)

    def paced_drift(f: sp.Expr) -> sp.Expr:
        return f.xreplace(quiet) * _PACE + sp.Add(*(f.diff(u) * u for u in quiet))

    paced = replace(
        equations,
        drift=tuple(map(paced_drift, equations.drift)),
        loading=tuple(tuple(g * sp.sqrt(_PACE) for g in row) for row in equations.loading),
    ).with_sources(source._replace(rate=source.rate * _PACE) for source in equations.sources)
    if chain := paced.chain:
        rates = tuple(tuple(rate * _PACE for rate in row) for row in chain.rates)
        paced = replace(paced, regimes=chain._replace(rates=rates).rows)
    return with_constant_states(model._with_equations(paced.with_inputs(driving)), constants)


def _filled(table: np.ndarray) -> np.ndarray:
    """Return the table with each NaN along a row replaced by the value before it."""
    latest = np.maximum.accumulate(np.where(np.isnan(table), 0, np.arange(table.shape[1])), axis=1)
    return np.nan_to_num(np.take_along_axis(table, latest, axis=1))


def _by_matrices(dense: Dense, clock: np.ndarray, substeps: int, random: np.random.Generator) -> _Runner:
    def run(starts: np.ndarray, batch: int) -> np.ndarray:
        try:
            return dense.along(starts, clock.repeat(batch, axis=0), substeps, key_from(random))
        except NotFinite:
            raise SimulationError("A simulation of the fit blew up. Use a lower degree.") from None

    return run


def _by_change_of_time(
    model: Model,
    clock: np.ndarray,
    step: float | None,
    inputs: Mapping[sp.Symbol, np.ndarray],
    by_path: Mapping[str, np.ndarray],
    draws: Sequence[sp.Symbol],
    substeps: int,
    random: np.random.Generator,
) -> _Runner:
    constants = {key: by_path[key.name] for key in model._values if key.name in by_path}
    driving = dict[sp.Symbol, np.ndarray]()
    # An input has a value for every substep of every path, so only what must vary is made one.
    if step is None:
        driving[_PACE] = np.diff(clock, axis=1).repeat(substeps, axis=1)
    else:
        constants[_PACE] = np.full(len(clock), step)
    if any(expression.has(t) for expression in model._template.expressions):
        driving[_CLOCK] = clock
    paced = _paced(model, [*draws, *constants], list(driving))
    fixed = np.reshape(list(constants.values()), (-1, len(clock))).T

    def run(starts: np.ndarray, batch: int) -> np.ndarray:
        first = np.hstack([starts, fixed.repeat(batch, axis=0)])
        tables = {name: values.repeat(batch, axis=0) for name, values in {**inputs, **driving}.items()}
        with warnings.catch_warnings(action="ignore", category=SdelangWarning):
            return simulate(
                paced, first, clock.shape[1] - 1, 1 / substeps, seed=random, save_every=substeps,
                inputs=tables or None,
            ).values  # fmt: skip

    return run


def simulate_like(
    model: Model,
    data: Trajectories,
    first_times: np.ndarray,
    starts: Callable[[int], np.ndarray],
    by_path: Mapping[str, np.ndarray],
    substeps: int,
    count: int,
    random: np.random.Generator,
    draws: Sequence[sp.Symbol] = (),
    patient: bool = True,
) -> Iterator[Trajectories]:
    """Yield `count` simulated data sets, with the model's columns.

    `starts(n)` gives n states for each path in turn, at its first time, each followed by its `draws`.
    `by_path` has the values of the parameters that differ between paths. If `patient`, paths that end at a wall may
    last longer than the data's.
    """
    columns = list(match_columns(model._columns, data))
    seen = len(columns) - model._template.inputs
    times = data._row_times()
    later = times >= first_times.repeat(data._lengths)
    lengths = np.add.reduceat(later, data._starts, dtype=int)
    rows, times = data._rows[later][:, columns], times[later]
    absorbing = bool(model._template.at_walls("absorb").any())
    if patient and absorbing and not model._template.inputs:
        lengths = np.full(len(lengths), _PATIENCE * lengths.max())
        times = (first_times[:, None] + usual_step(data) * np.arange(lengths[0])).ravel()
        rows = np.zeros((lengths.sum(), seen))
    clock = _filled(padded(times, lengths))
    # The change of time would turn a model of matrices into code, which takes minutes to compile.
    if dense := None if draws or by_path else dense_form(model, substeps * (lengths.max() - 1)):
        run = _by_matrices(dense, clock, substeps, random)
    else:
        inputs = {
            u: (np.nan_to_num if kind == IMPULSE else _filled)(padded(rows[:, k], lengths))
            for k, (u, kind) in enumerate(model._template.between_samples.items(), seen)
        }
        run = _by_change_of_time(model, clock, data.dt, inputs, by_path, draws, substeps, random)
    present = np.arange(lengths.max()) < lengths[:, None]
    stamps = replace(data._clock, stamps=times)
    at_once = int(np.clip(_VALUES_AT_ONCE / (substeps * max(present[:, 1:].size, 1)), 1, count))
    for batch in np.diff([*range(0, count, at_once), count]).tolist():
        simulated = run(starts(batch), batch)
        for k in range(batch):
            values = rows.copy()
            values[:, :seen] = np.where(
                np.isnan(rows[:, :seen]), np.nan, simulated[k::batch][present][:, :seen]
            )
            yield Trajectories._unchecked(
                values, lengths, stamps, model._columns, absorbing or data._has_gaps
            )
