"""The marginal likelihood of a model with random effects: an objective that wraps any likelihood."""

import copy
import functools
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.trajectories import Trajectories
from sdelang.derive.model.canonical import System
from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.notes import Note
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.parameters.effects import with_offsets
from sdelang.estimation.parameters.quadrature import MOST_NODES, Integral, Posterior, integrate
from sdelang.estimation.problem.problem import Problem

# From a function of some whole paths, to its results on all the parts of the data. The function must pickle.
Parts = Callable[[Callable[[Trajectories], Any]], list[Any]]
_FEWEST_NODES, _MOST_NODES_EACH = 3, 15
_ACCURATE = 0.1  # the standard errors by which more nodes may move an estimate


@functools.lru_cache(maxsize=64)
def _spreads(system: System) -> Callable[..., list[Any]]:
    """Return a function of the parameters and literals: the spreads, and their slopes by the parameters."""
    spreads = sp.Matrix([effect.spread for effect in system.equations.random_effects])
    real = spreads.jacobian(system.parameters).replace(sp.DiracDelta, lambda *_: 0)
    return sp.lambdify([*system.parameters, *system.literals], [spreads, real], ["scipy", "numpy"])


def spreads_at(problem: Problem, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the spread of each effect, and its slopes by θ."""
    system, constants = problem.system, problem.constants(theta)
    spreads, by_parameters = _spreads(system)(*(constants[p] for p in (*system.parameters, *system.literals)))
    slopes = np.zeros((len(spreads), problem.size))
    for parameter, column in zip(system.parameters, by_parameters.T, strict=True):
        if parameter in problem.places:
            slopes[:, problem.places[parameter].start] = column
    return spreads.ravel().astype(float), slopes


class Pass(NamedTuple):
    """The integrals at one θ."""

    theta: np.ndarray
    statistics: Statistics
    parts: dict[int, Posterior]  # by a checksum of their data
    posterior: Posterior  # of all the paths, with responses to θ alone
    firsts: np.ndarray  # each path's first value in each of the model's columns


class Marginal(Objective):
    """Its problem has the laws' parameters free, and no deviations. The `likelihood` has it the other way round.

    That is on all the data, or with `parts` on a few paths, which then serve for the checks.
    """

    nonlinear, stalls_within = True, 0.5

    def __init__(
        self, problem: Problem, likelihood: Likelihood, count: int, parts: Parts | None = None
    ) -> None:
        super().__init__(problem, problem.roles.free)
        self.likelihood, self.nuisance, self._count, self._parts = (
            likelihood,
            likelihood.nuisance,
            count,
            parts,
        )
        self._ours, self._theirs = problem.shared_with(likelihood.problem)
        self._order = _FEWEST_NODES
        self._best: Pass | None = None
        self._guide: Pass | None = None  # the same, or else that of a rougher objective

    def inner(self, theta: np.ndarray) -> np.ndarray:
        """Return the likelihood's θ, in which the deviations are zero."""
        inner = np.zeros(self.likelihood.problem.size)
        inner[self._theirs] = theta[self._ours]
        return inner

    def over_paths(self, theta: np.ndarray) -> Pass:
        """Return the pass at θ. Each path's mode is sought from where the best pass so far points."""
        if self._best and np.array_equal(theta, self._best.theta):
            return self._best
        spreads, slopes = spreads_at(self.problem, theta)
        chain = np.vstack([np.zeros((self.likelihood.problem.size, len(theta))), slopes])
        chain[self._theirs, self._ours] = 1
        guide = self._guide
        starts = (
            {key: _moved(part, theta - guide.theta) for key, part in guide.parts.items()} if guide else {}
        )
        # The problem that is sent to workers has computed nothing, so it holds no compiled code.
        sent = self.likelihood if self._parts is None else _on(self.likelihood, self.problem.paths[:2])
        task = functools.partial(_of_part, sent, self.inner(theta), spreads, self._order, starts)
        keys, integrals, firsts = zip(*(self._parts(task) if self._parts else [task(None)]), strict=True)
        value, score, information = map(sum, list(zip(*integrals, strict=True))[:3])
        parts = [part._replace(responses=part.responses @ chain) for *_, part in integrals]
        statistics = Statistics(
            value, int(not np.isfinite(value)), self._count, score @ chain, chain.T @ information @ chain
        )
        posterior = Posterior(*map(np.concatenate, zip(*parts, strict=True)))
        current = Pass(
            theta.copy(), statistics, dict(zip(keys, parts, strict=True)), posterior, np.vstack(firsts)
        )
        if statistics.usable and not (self._best and value > self._best.statistics.value):
            self._best = self._guide = current
        return current

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        return self.over_paths(theta).statistics

    def tolerance(self, count: int) -> float:
        return _ACCURATE / 10

    def at(self, theta: np.ndarray, random: np.random.Generator | None = None) -> Likelihood:
        """Return the likelihood with the deviations at their modes, or drawn from what the data say of them."""
        count = len(self.likelihood.problem.offsets)
        modes, means, covariances, _ = (field[:count] for field in self.over_paths(theta).posterior)
        if random is not None:
            modes = means + (root_of(covariances) @ random.normal(size=(*means.shape, 1)))[..., 0]
        return with_offsets(self.likelihood, modes)

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        """Return the objective with the likelihood and the number of nodes that θ asks for."""
        if (finer := (current := self.at(theta)).refined(self.inner(theta), rough)) is not current:
            return self._variant(finer, self._order)
        order, dim = self._order + 2, len(self.likelihood.problem.varying)
        if order > _MOST_NODES_EACH or order**dim > MOST_NODES:
            return self
        more = self._variant(self.likelihood, order)
        here, there = self(theta), more(theta)
        change = there.score - here.score
        moved = change @ ScaledCholesky(here.information, 1e-9).solve(change) if len(change) else 0.0
        return more if there.usable and max(moved**0.5, abs(there.value - here.value)) > _ACCURATE else self

    def _variant(self, likelihood: Likelihood, order: int) -> Self:
        variant = copy.copy(self)
        variant.likelihood, variant._order, variant._last, variant._best = likelihood, order, None, None
        return variant

    def notes(self, theta: np.ndarray) -> Iterable[Note]:
        return self.at(theta).notes(self.inner(theta))


def root_of(covariances: np.ndarray) -> np.ndarray:
    """Return a root R of each covariance R Rᵀ, which may be singular."""
    sizes, axes = np.linalg.eigh(covariances)
    return axes * np.sqrt(sizes.clip(0))[..., None, :]


def _moved(part: Posterior, change: np.ndarray) -> np.ndarray:
    return np.nan_to_num(part.modes + part.responses @ change)


def _on(likelihood: Likelihood, data: Trajectories) -> Likelihood:
    problem, data = likelihood.problem, data._particles_as_paths()
    zeros = np.zeros((len(data), len(problem.varying)))
    return likelihood.on(problem.with_data(data).with_offsets(problem.varying, zeros))


def _of_part(
    likelihood: Likelihood,
    theta: np.ndarray,
    spreads: np.ndarray,
    order: int,
    starts: Mapping[int, np.ndarray],
    data: Trajectories | None,
) -> tuple[int, Integral, np.ndarray]:
    """Return a checksum of these paths, their integral and their first values. None stands for the likelihood's own."""
    key = 0 if data is None else zlib.crc32(data._rows.tobytes())
    with likelihood.computing():
        likelihood = likelihood if data is None else _on(likelihood, data)
        integral = integrate(
            likelihood, theta, spreads, order, starts.get(key, 0 * likelihood.problem.offsets)
        )
    paths = likelihood.problem.paths
    return key, integral, first_values(paths, match_columns(likelihood.problem.model._columns, paths))


def first_values(data: Trajectories, columns: Sequence[int]) -> np.ndarray:
    """Return each path's first value in these columns, or NaN if it has none."""
    firsts = np.full((len(data), len(columns)), np.nan)
    for k, column in enumerate(columns):
        rows = data._first_known(data._rows[:, [column]])
        firsts[data._path_of(rows), k] = data._rows[rows, column]
    return firsts
