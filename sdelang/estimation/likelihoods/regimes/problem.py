"""A model with regimes and its data, made ready for the forward recursion."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import LANES, Filter
from sdelang.codegen.loops.filter import compile_filter, run_filter
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.start import at_its_values
from sdelang.estimation.likelihoods.kalman.laws import InnovationLaw
from sdelang.estimation.likelihoods.kalman.likelihood import KalmanLikelihood
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.running import Runner, Trials, packed_places
from sdelang.estimation.likelihoods.kalman.tapes import Piece
from sdelang.estimation.likelihoods.regimes.kernels import regime_kernels, switching_kernel
from sdelang.language.inputs import HOLD
from sdelang.language.model import Model
from sdelang.language.regimes import Choice, in_regime

_UNKNOWN = 100.0  # times a usual change, the doubt about a state before its first reading
_FORGOTTEN = 1e-6


class RecordedLosses(InnovationLaw):
    """For a filter that records each row's loss itself. The information is then the outer product of the scores."""

    def losses(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        return values

    def scoring(self, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = np.zeros_like(recorded)
        weights[..., 0, :] = 1
        return weights, weights


@dataclass(frozen=True, eq=False)
class RegimeRunner(Runner):
    continuous: bool = False  # whether it follows the states through a step, or takes one of Euler's
    even: bool = False  # whether all the steps are the usual one

    def _kernels(self, detailed: bool) -> Filter:
        return regime_kernels(self.system, self.shapes, self.continuous, self.even, detailed)

    def compile(self) -> None:
        compile_filter(self._kernels(False))

    def start(self, piece: Piece, trials: Trials, smoothing: bool = False) -> np.ndarray:
        space, count, (groups, dim, _) = (
            self.space,
            len(self.system.equations.regimes) - 2,
            piece.starts.shape,
        )
        means = np.where(np.isnan(piece.starts), trials.levels[:, None, :, None], piece.starts)
        spreads = trials.spreads * [1 if k in space.needs_initial_value else _UNKNOWN for k in range(dim)]
        each = np.zeros((len(means), groups, count, 1 + dim + dim * (dim + 1) // 2, LANES))
        each[..., 1 : 1 + dim, :] = means[:, :, None]
        each[..., 1 + dim + packed_places(dim).diagonal(), :] = spreads[:, None, None, :, None] ** 2
        points = [
            *means.transpose(2, 0, 1, 3),
            *(given.reshape(groups, LANES) for given in piece.first_inputs),
        ]
        shares = numpy_function(switching_kernel(space))(
            points, trials.constants.T[..., None, None], trials.tables[0]
        )
        for k, share in enumerate(shares[-count:]):
            each[:, :, k, 0] = np.where(share >= 0, share, np.nan)
        skipped = np.full((len(means), groups, 1, LANES), max(dim, self.tuning.skipped))
        return np.concatenate([each.reshape(len(means), groups, -1, LANES), skipped], axis=2)

    def run(
        self,
        piece: Piece,
        trials: Trials,
        reference: tuple[np.ndarray, ...] = (),
        smoothing: bool = False,
        carry: np.ndarray | None = None,
    ) -> Iterator[tuple[slice, np.ndarray]]:
        kernels, constants = (
            self._kernels(smoothing),
            np.insert(trials.constants, trials.constants.shape[1], self.usual_step, 1),
        )
        arguments = compile_filter(kernels).arguments_of_runs(constants, trials.tables)
        return run_filter(kernels, arguments, piece.tape, self.start(piece, trials), *reference)


class Details(NamedTuple):
    """What the recursion found at each row of some data. A regime there is that of the step to the row."""

    before: np.ndarray  # the chances of the regimes, given the earlier rows
    joint: np.ndarray  # of that regime and the next, given this row too
    innovations: np.ndarray  # (rows, regimes, columns)
    variances: np.ndarray  # likewise, and zero for what does not count


class RegimeProblem(FilterProblem):
    guessed = False  # whether the user's guesses say which regime is which
    alike: np.ndarray  # the θ about which a search scatters its starts

    def __init__(self, model: Model, data: Any, client: Any, continuous: bool) -> None:
        super().__init__(model, data, client)
        self.continuous = continuous
        substep = self.usual_step / self.fewest_substeps if continuous else np.inf
        self.tuning = replace(self.tuning, substep=substep, law=RecordedLosses())

    @property
    def regimes(self) -> int:
        return len(self.system.equations.regimes) - 2

    @property
    def runner(self) -> Runner:
        plain, even = super().runner, isinstance(self.records, InMemory) and self.records.data.dt is not None
        return RegimeRunner(*(getattr(plain, field.name) for field in fields(plain)), self.continuous, even)  # type: ignore[call-arg]

    def conditioned(self, given: int, tails: float) -> Self:
        return super().conditioned(given, tails).tuned(law=self.tuning.law)

    def in_regime(self, number: int) -> Self:
        """Return the problem whose coefficients, wherever they are tabulated, are those of one regime."""
        problem = copy.copy(self)
        problem._model_constants = self._model_constants | {
            self.system.equations.regimes[0][0]: float(number)
        }
        return problem

    def rates_at(self, theta: np.ndarray) -> np.ndarray:
        """Return the matrix of the rates, averaged over some rough states."""
        trials, points = self.trials(theta[None]), self.sampled_points(100)
        values = numpy_function(switching_kernel(self.space))(points, trials.constants[0], trials.tables[0])
        return np.reshape([np.nanmean(value) for value in values[: self.regimes**2]], (self.regimes, -1))

    def details(self, theta: np.ndarray, part: InMemory) -> Details:
        trials, count = self.trials(theta[None]), self.regimes

        def work(runner: Runner, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
            chosen, rows = piece.counted()
            return rows, runner.recorded(piece, trials, True).swapaxes(2, 3)[chosen]

        table = np.full((len(part.data._rows), count * (1 + count + 2 * len(self.observed))), np.nan)
        for rows, recorded in part.over(self.runner, work):
            table[rows] = recorded
        before, joint, columns = np.split(table, [count, count + count**2], axis=1)
        columns = np.nan_to_num(columns).reshape(len(table), count, -1)
        return Details(before, joint.reshape(-1, count, count), columns[..., ::2], columns[..., 1::2])

    @np.errstate(all="ignore")
    def smoothed_regimes(self, theta: np.ndarray, part: InMemory) -> np.ndarray:
        """Return the chances of the regimes in the step to each row, given all the rows, by Kim's backward recursion.

        Each row's are a linear map of the next row's. Those maps are composed in pairs, until they forget.
        """
        joint = self.details(theta, part).joint
        filtered, maps = joint.sum(axis=2), joint / joint.sum(axis=1, keepdims=True).clip(1e-300)
        last = np.isnan(np.append(filtered[1:, 0], np.nan))
        last[part.data._ends - 1] = True
        maps[last] = filtered[last, :, None]
        maps, reach = np.nan_to_num(maps), 1
        while reach < len(maps) and len(
            open_ := np.flatnonzero(np.ptp(maps[:-reach], axis=2).max(axis=1) > _FORGOTTEN)
        ):
            maps[open_], reach = maps[open_] @ maps[open_ + reach], 2 * reach
        return np.where(np.isnan(filtered), np.nan, maps.mean(axis=2))

    def smoothed(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray]:
        return self.smoothed_with_regimes(theta, part)[:2]

    def smoothed_with_regimes(self, theta: np.ndarray, part: InMemory) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return the states as the model smooths them whose coefficients are averaged with the regimes' chances."""
        chances, data, dim = self.smoothed_regimes(theta, part), part.data, len(self.model.state)
        equations = self.model._template
        if sp.Tuple(*equations.drift, *itertools.chain(*equations.covariance)).has(Choice):
            # The regime at a time is that of the step from it.
            following = np.append(chances[1:], chances[:1], axis=0)
            ends = np.isnan(following[:, 0]) | np.isin(np.arange(len(chances)), data._ends - 1)
            chances = np.where(ends[:, None] | np.isnan(chances), chances, following)
        rows = data._rows[:, list(self.columns)]
        if not equations.observed and not np.isnan(rows).any():
            return rows[:, :dim], np.zeros((len(rows), dim, dim)), chances
        model = _averaged(self.model_at(theta))
        rows = np.hstack([rows, np.nan_to_num(chances, nan=1 / self.regimes)])
        likelihood, none = at_its_values(
            KalmanLikelihood.of(
                model, data._changed(_rows=rows, _names=model._columns, _whole=None), Options()
            )
        )
        assert isinstance(likelihood, KalmanLikelihood)
        return *likelihood.problem.smoothed(none, likelihood.problem.in_memory), chances


def _averaged(model: Model) -> Model:
    """Return the model whose drift, Σ and observations are averaged over the regimes, with their chances as inputs."""
    equations = model._template
    each = [in_regime(equations, k) for k in range(len(equations.regimes) - 2)]
    shares = sp.symbols(f"the_chance_of_regime:{len(each)}")

    def mean(values: Iterable[sp.Expr]) -> sp.Expr:
        return sp.Add(*map(sp.Mul, shares, listed)) if len(set(listed := list(values))) > 1 else listed[0]

    dim = len(equations.state)
    unit = tuple(tuple(sp.Integer(i == j) for j in range(dim)) for i in range(dim))
    covariance = tuple(
        tuple(mean(own.covariance[i][j] for own in each) for j in range(dim)) for i in range(dim)
    )
    averaged = replace(
        each[0].with_noises(unit, covariance),
        drift=tuple(map(mean, zip(*(own.drift for own in each), strict=True))),
        observations=tuple(map(mean, zip(*(own.observations for own in each), strict=True))),
    )
    kinds = (*equations.between_samples.values(), *[HOLD] * len(shares))
    return model._with_equations(replace(averaged.with_inputs(shares), input_kinds=kinds))
