"""A model and data made ready for the filter."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.data.columns import match_columns
from sdelang.data.times import steps_within
from sdelang.data.trajectories import Trajectories
from sdelang.derive.assignments import reals
from sdelang.derive.filtering.state_space import StateSpace, state_space
from sdelang.derive.model.canonical import System, is_timed
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.model.forcing import forcing_of, substeps_to_see
from sdelang.derive.observations import observation_of
from sdelang.errors import DataError
from sdelang.estimation.increments.paths import Increments, IncrementSource
from sdelang.estimation.likelihoods.kalman.declared_starts import require_linear_if_stationary
from sdelang.estimation.likelihoods.kalman.kernels import coefficient_kernel
from sdelang.estimation.likelihoods.kalman.laws import InnovationLaw
from sdelang.estimation.likelihoods.kalman.records import InFiles, InMemory, Records, for_filtering
from sdelang.estimation.likelihoods.kalman.rough_states import bridged, usual_change, velocity_of
from sdelang.estimation.likelihoods.kalman.running import Runner, Trials, Tuning
from sdelang.estimation.likelihoods.kalman.smoother import smoothed
from sdelang.estimation.likelihoods.kalman.stretches import excerpt
from sdelang.estimation.likelihoods.kalman.sums import losses
from sdelang.estimation.problem.problem import Problem
from sdelang.language.laws import Law
from sdelang.language.model import Model
from sdelang.language.observations import Exposure

_EXCERPT, _SAMPLE, _PROBE = 32_768, 3072, 192
_LARGE = 40  # coefficients, from which a search starts without substeps


def _tally(columns: Sequence[int], given: int, part: InMemory) -> np.ndarray:
    """Return the frames with an observation, less those `given` in each path; and then each column's observations."""
    if not part.data._has_gaps:
        return np.array(
            [len(part.data._rows) - given * len(part.data), *[len(part.data._rows)] * len(columns)]
        )
    seen = np.array([~np.isnan(part.data._rows[:, column]) for column in columns])
    frames = np.add.reduceat(seen.any(axis=0), part.data._starts, dtype=int)
    return np.array([np.maximum(frames - given, 0).sum(), *seen.sum(axis=1)])


def _require_possible(
    laws: Mapping[int, Law], names: Sequence[str], columns: Sequence[int], part: InMemory
) -> None:
    """Refuse a value that its column's law never gives."""
    for k, law in laws.items():
        values = part.data._rows[:, columns[k]]
        wrong = (values < 0) | (values % 1 > 0) if law._counts else values <= law._lowest
        if len(rows := np.flatnonzero(wrong)):
            kind = "whole numbers from 0" if law._counts else "positive numbers"
            raise DataError(
                f"{names[k]} is {values[rows[0]]:g} at {part.data._locate(rows[0])}, but a {type(law).__name__} law "
                f"gives only {kind}. Set a missing value to NaN, undo any scaling, or use another law."
            )


@functools.lru_cache(maxsize=64)
def _with_offsets(system: System, varying: tuple[sp.Symbol, ...]) -> System:
    """Return the system with a further input added to each of these parameters."""
    if not varying:
        return system
    offsets = reals("offset", len(varying))
    shifted = {p: p + offset for p, offset in zip(varying, offsets, strict=True)}
    return replace(system, equations=system.equations.map(lambda e: e.xreplace(shifted)).with_inputs(offsets))


class FilterProblem(Problem):
    """Its `increments` are those of an estimate of the states on an excerpt. The filter itself reads the `records`."""

    most_substeps = 1024

    given = 0  # the fewest values at the start of each path that the likelihood is conditional on

    def __init__(self, model: Model, data: Any, client: Any = None, any_substep: bool = True) -> None:
        """Without `any_substep` the user has set its length, so the forcing is not searched."""
        super().__init__(model, data, client=client)
        space, states = self.space, self.increments.sampled.data._rows
        require_linear_if_stationary(model, space)
        spreads = states.std(axis=0)[: len(space.state)]
        for k in space.direct:
            spreads[k] = 3 * usual_change(self.excerpt, states[:, k])
        levels = np.array(
            [states[:, k].mean() if k in space.velocities else 0.0 for k in range(len(spreads))]
        )
        times, forcing = self.excerpt._row_times(), forcing_of(model) if any_substep else None
        # Fewer substeps could step over a pulse, and then twice as many would seem to change nothing.
        self.fewest_substeps = substeps_to_see(forcing, times.min(), times.max(), self.usual_step)
        substeps = self.fewest_substeps * (2 if self.size < _LARGE else 1)
        self.tuning = Tuning(levels, spreads, np.zeros(len(spreads)), self.usual_step / substeps)
        self.differences: dict[
            bytes, np.ndarray
        ] = {}  # their lengths for sums by path, for each set of directions
        self.hidden = {x.name: k for k, x in enumerate(model.state) if k not in space.direct}

    def _read(self, data: Any, modes: Any, client: Any) -> tuple[IncrementSource, tuple[int, ...]]:
        model = self.model
        self.columns = match_columns(model._columns, data)
        self.observed = self.columns[: len(self.columns) - model._template.inputs]
        exposed = bool(exposures_in(model._template))
        prepare = functools.partial(
            for_filtering,
            model._template.start_time,
            self.columns,
            [*model._template.between_samples.values()],
            exposed,
        )
        self._use(
            InMemory(prepare(data)) if isinstance(data, Trajectories) else InFiles(data, client, prepare)
        )
        if laws := model._template.observation_laws:
            self.records.each(
                functools.partial(_require_possible, laws, model._columns, self.columns), lambda *_: None
            )
        given = int(len(model._template.started) < len(model.state))
        self._count, *seen = self.records.each(functools.partial(_tally, self.observed, given)).tolist()
        steps = steps_within(self.excerpt._row_times(), self.excerpt._lengths)
        if min(*seen, self._count) < 1 + given or not len(steps := steps[steps > 0]):
            raise DataError(
                f"Too few points: {model._columns[int(np.argmin(seen))]} has {min(seen)} value(s), in paths that "
                f"have {self._count} usable step(s). Use more data, or leave that column out."
            )
        self.usual_step = self.excerpt.dt or float(np.median(steps))
        self.shortest_step = float(np.quantile(steps, 0.05))
        return self._increments_of(self._rough_states()), ()

    def _use(self, records: Records) -> None:
        self.records, self._samples = records, dict[str, Any]()

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        """Return a sample of the records, which is made once for all the copies of this problem."""
        if name not in self._samples:
            self._samples[name] = make()
        return self._samples[name]

    @property
    def in_memory(self) -> InMemory:
        """The records, for whatever takes no files."""
        assert isinstance(self.records, InMemory)
        return self.records

    @property
    def is_started(self) -> bool:
        """Whether its paths have declared starts, and so cannot be entered midway."""
        return bool(self.model._template.starts)

    @property
    def excerpt(self) -> Trajectories:
        """The points that give scales, and are checked."""
        return self._kept(
            "excerpt", lambda: self.records.excerpt(self.observed, _EXCERPT, False, self.is_started)
        )

    @property
    def sample(self) -> InMemory:
        """The points on which a start is searched for. If hidden states need one, they begin the paths."""

        def make() -> InMemory:
            beginnings = bool(self.space.needs_initial_value)
            first = (
                self.records.excerpt(self.observed, _SAMPLE, True, self.is_started)
                if beginnings
                else self.excerpt
            )
            return InMemory(
                excerpt(first, self.observed, max(_SAMPLE, 20 * self.size), beginnings, self.is_started)
            )

        return self._kept("sample", make)

    @property
    def probe(self) -> InMemory:
        """A few hundred points, to rule out most trials."""
        return self._kept(
            "probe", lambda: InMemory(excerpt(self.sample.data, self.observed, _PROBE, True, self.is_started))
        )

    def steps_by_path(self) -> np.ndarray:
        seen = ~np.isnan(self.paths._rows[:, list(self.observed)]).all(axis=1)
        return (np.add.reduceat(seen, self.paths._starts, dtype=int) - len(self.space.state)).clip(0)

    def with_offsets(self, varying: tuple[sp.Symbol, ...], offsets: np.ndarray) -> Self:
        """Return the problem in which the offsets are further inputs, so that every lane has its own."""
        problem, kept = super().with_offsets(varying, offsets), len(self.model._columns)
        assert isinstance(self.records, InMemory)
        data = self.records.data
        rows = np.hstack([data._rows[:, list(self.columns[:kept])], offsets.repeat(data._lengths, axis=0)])
        problem.columns, problem.observed = tuple(range(rows.shape[1])), tuple(range(len(self.observed)))
        problem._use(self.records.with_rows(rows))
        return problem

    def conditioned(self, given: int, tails: float) -> Self:
        problem = self.tuned(skipped=given, law=InnovationLaw(tails))
        problem.given = given
        return problem

    @property
    def tails(self) -> float:
        return self.tuning.law.tails

    def losses(self, thetas: np.ndarray, trials: Trials, records: Records) -> np.ndarray:
        """Return the loss at each θ, whose numbers are the `trials`."""
        return records.total(self.runner, functools.partial(losses, trials))

    def smoothed(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of the states at each row of these data."""
        pieces = part.over(self.runner, lambda runner, piece: piece)
        return smoothed(self.runner, pieces, self.trials(theta[None]), len(part.data._rows))

    def smoothed_with_regimes(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the same, and the chances of any regimes as (rows, regimes)."""
        return *self.smoothed(theta, part), None

    def _rough_states(self) -> np.ndarray:
        """Return the states as read off the excerpt. Those that it says nothing of are standard normal."""
        equations, data = self.model._template, self.excerpt
        means = [y.args[0] if isinstance(y, Exposure) else y for y in observation_of(equations).means]
        given = {
            x: bridged(data, self.columns[k])
            for k, x in enumerate([*means, *equations.state[len(equations.moved) :]])
        }
        for x, f in zip(equations.moved, equations.drift, strict=False):
            if x in given and f in equations.moved and f not in given:
                given[f] = velocity_of(data, given[x])
        normal = functools.partial(np.random.default_rng(0).normal, size=len(data._rows))
        return np.column_stack([given[x] if x in given else normal() for x in equations.state])

    def _increments_of(self, states: np.ndarray) -> Increments:
        data, dim = self.excerpt, states.shape[1]
        paths = Trajectories._unchecked(
            states, data._lengths, data._clock, self.model._names, bool(np.isnan(states).any())
        )
        increments = Increments(
            paths, range(dim), np.full((dim, 2), (-np.inf, np.inf)), is_timed(self.system)
        )
        # The sample is drawn first, while the count is still that of the excerpt.
        assert len(increments.sample.rows)
        increments.count = self._count
        return increments

    @property
    def values(self) -> int:
        return self._count * len(self.observed)

    @property
    def space(self) -> StateSpace:
        return state_space(_with_offsets(self.system, self.varying), self.shapes)

    @property
    def runner(self) -> Runner:
        system, limits = _with_offsets(self.system, self.varying), self.model._template.limits
        return Runner(system, self.shapes, self.columns, self.usual_step, limits, self.tuning)

    def tuned(self, **changes: Any) -> Self:
        problem = copy.copy(self)
        problem.tuning = replace(self.tuning, **changes)
        return problem

    def with_states(self, states: np.ndarray) -> Self:
        """Return the problem with its bases fitted to a better estimate of the states on the excerpt."""
        problem, known = copy.copy(self), self.increments.sampled.data._rows
        problem.increments = self._increments_of(np.hstack([states, known[:, states.shape[1] :]]))
        problem._arguments = {}
        problem._bind()
        return problem

    def trials(self, thetas: np.ndarray) -> Trials:
        """Return the numbers of one run for each row of `thetas`."""
        space, tuning, runs = self.space, self.tuning, len(thetas)
        tables = np.hstack([thetas, np.broadcast_to(self._known_weights, (runs, len(self._known_weights)))])
        named: dict[Any, Any] = self._model_constants | dict(zip(self.scalars, thetas.T, strict=False))
        named |= {symbol: tables[:, self.starts[index] + k] for symbol, (index, k) in space.weights.items()}
        constants = np.empty((runs, len(space.constants) + len(tuning.floors)))
        for k, value in enumerate([*map(named.__getitem__, space.constants), *tuning.floors]):
            constants[:, k] = value
        return Trials(
            constants, tables, *(np.tile(row, (runs, 1)) for row in (tuning.levels, tuning.spreads))
        )

    def sampled_points(self, count: int) -> list[np.ndarray]:
        """Return the filter's variables, the inputs and the time, at some rough states."""
        sample, space = self.increments.sampled.sample, self.space
        some = slice(None, None, len(sample.rows) // count + 1)
        states, dim = list(sample.states[some].T), len(space.state)
        offsets = [
            np.full(len(states[0]), offset) for offset in self.offsets.sum(axis=0) / max(len(self.offsets), 1)
        ]
        return [*states[:dim], *[states[0]] * len(space.shares), *states[dim:], *offsets, sample.times[some]]

    def variances_at(self, theta: np.ndarray, points: list[np.ndarray]) -> np.ndarray:
        """Return the diagonal of Σ as (states, points)."""
        trials, space = self.trials(theta[None]), self.space
        values = numpy_function(coefficient_kernel(space))(points, trials.constants[0], trials.tables[0])
        first, dim = len(space.variables) + len(space.means), len(space.state)
        return np.array(np.broadcast_arrays(points[0], *values[first : first + dim * dim : dim + 1])[1:])
