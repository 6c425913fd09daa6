"""A start for the filter without a guess from the user: coordinate scans over many orders of magnitude.

All the values of one scan are runs of one call, on a sample. Unknown functions start as no drift and a constant noise.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.estimation.likelihood import Guesses
from sdelang.estimation.likelihoods.kalman.observability import unstable
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.running import Trials
from sdelang.estimation.likelihoods.kalman.stretches import excerpt, observed_spans
from sdelang.estimation.likelihoods.kalman.transitions import linear_coefficients
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.initial_values import set_level

_WIDE, _NEAR = 10.0 ** np.arange(-30, 31), 10 ** np.linspace(-1.5, 1.5, 13)
_SAMPLE = 1024
_UNSTABLE = 1e6  # ranks a drift that has no stationary start after all that have one, but among its like
_SWEEPS, _TIE, _CLEAR_GAIN, _MOST_ORIGINS, _MOST_RIVALS = 4, 0.5, 10.0, 27, 20


class Point(NamedTuple):
    theta: np.ndarray
    levels: np.ndarray
    spreads: np.ndarray
    loss: float = math.inf


class Scan:
    """Estimands and states in `fixed` keep the values that they come with."""

    def __init__(self, problem: FilterProblem, fixed: Guesses) -> None:
        self._problem, self._fixed, roles = problem, fixed, problem.roles
        self._sample = InMemory(
            excerpt(problem.sample.data, problem.observed, _SAMPLE, True, problem.is_started)
        )
        self._scales, self._declared = roles.signless, Declared.of(problem)
        # Numbers in the model, such as the size of a population, are likely levels of a state.
        numbers = abs(np.array([*problem._literals, *problem.known.values(), 1.0]))
        numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
        self._sizes = np.unique([numbers, 1 / numbers])
        # A level must be found to within the data's own scatter, which may be far finer than any scan.
        self._centres = np.nanmean(problem.excerpt._rows[:, list(problem.observed)], axis=0).tolist()
        dim, seen = len(problem.space.state), len(problem.space.means)
        errors = roles.measured[seen :: seen + 1]
        variances = estimands_in(
            [*(roles.covariance[i][i] for i in range(dim)), *errors, *roles.starts[1::2]]
            + [entry for source in roles.jumps for entry in (source.rate, source.std)]
        )
        self.noises = [e for e in roles.free if e in variances and e not in roles.shared]
        # Correlations start at zero, and are left to the descent.
        scanned = (variances | roles.shared | set(roles.drift_only)) - set(self.noises)
        self.others = [p for p in roles.free if isinstance(p, sp.Symbol) and p in scanned]

    def origin(self) -> Point:
        """Return the point with no drift, and with every other estimand at its guess or at one."""
        problem, theta = self._problem, np.zeros(self._problem.size)
        curved = {*self.others, *problem.roles.drift_only} - set(problem.roles.linear_drift)
        for estimand in problem.roles.free:
            level = float(estimand in self.noises or estimand in curved)
            negative = isinstance(estimand, sp.Symbol) and problem.original(estimand).is_nonpositive
            set_level(problem, theta, estimand, self._fixed.get(estimand, -level if negative else level))
        firsts = problem.increments.sampled.data
        for k, start in problem.system.equations.started.items():
            if (
                start.centre in problem.roles.free
                and start.centre not in self._fixed
                and k not in problem.space.unreadable
            ):
                set_level(problem, theta, start.centre, float(np.nanmean(firsts._rows[firsts._starts, k])))
        point = Point(self._declared.inside(theta), problem.tuning.levels, problem.tuning.spreads)
        for state in problem.space.needs_initial_value:
            point = self._with_start(point, [state], self._fixed.get(state, 1.0))
        return point

    def origins(self) -> list[Point]:
        """Return origins whose hidden states are as small as the first observations, or as large as any in sight."""
        problem = self._problem
        hidden = [k for k in self._problem.space.needs_initial_value if k not in self._fixed]
        data = problem.sample.data
        seen = abs(data._rows[:, list(problem.observed)])
        small = np.nanmean(seen[observed_spans(data, problem.observed)[0]]) or 1.0
        large = self._sizes[self._sizes > np.nanmax(seen)].min(initial=np.inf)
        sizes = dict.fromkeys([small, 1.0, large if np.isfinite(large) else 10 * np.nanmax(seen)])
        points = []
        for levels in itertools.islice(itertools.product(sizes, repeat=len(hidden)), _MOST_ORIGINS):
            points.append(self.origin())
            for state, level in zip(hidden, levels, strict=True):
                points[-1] = self._with_start(points[-1], [state], level)
        return points

    def improve(self, point: Point, only_noise: bool = False, backwards: bool = False) -> Point:
        noises = [estimand for estimand in self.noises if estimand not in self._fixed]
        others = [] if only_noise else [p for p in self.others if p not in self._fixed]
        others = others[::-1] if backwards else others
        hidden = [k for k in self._problem.space.needs_initial_value if k not in self._fixed]
        point = self._best(point._replace(loss=math.inf), [point])
        for sweep in range(_SWEEPS):
            before, wide = point.loss, sweep < 2
            rates = [p for p in others if point.theta[self._problem.places[p]].any()]
            for group in (noises, rates, noises + rates):
                if len(group) > 1 and (not sweep or not math.isfinite(point.loss)):
                    point = self._best(point, [self.scaled(point, group, factor) for factor in _WIDE])
            for estimand in (*noises, *others):
                point = self._best(point, self._values(point, estimand, wide))
            for state in [] if only_noise else hidden:
                moved = self._best(
                    point, self._starts(point, state, sweep == 1 or not math.isfinite(point.loss))
                )
                # The first observations may undo any start, and then an absurd one gains a little by chance.
                point = moved if moved.loss < point.loss - _CLEAR_GAIN else point
            if sweep and not point.loss < before - 1:
                break
        return point

    def scaled(self, point: Point, group: Sequence[Estimand], factor: float) -> Point:
        theta = point.theta.copy()
        for estimand in group:
            theta[self._problem.places[estimand]] *= math.sqrt(factor) if estimand in self._scales else factor
        return point._replace(theta=theta)

    def _values(self, point: Point, estimand: Estimand, wide: bool) -> list[Point]:
        problem = self._problem
        near = [self.scaled(point, [estimand], factor) for factor in _NEAR]
        symbol = problem.original(estimand) if isinstance(estimand, sp.Symbol) else None
        signs = [-1] if symbol is not None and symbol.is_nonpositive else [1]
        if (
            symbol is not None
            and estimand not in (*self._scales, *problem.roles.noise)
            and not (symbol.is_nonnegative or symbol.is_nonpositive)
        ):
            signs = [1, -1]
        low, high = problem.model._knowledge.limits(symbol) if symbol is not None else (-math.inf, math.inf)
        levels = np.linspace(low, high, 21)[1:-1] if high - low < math.inf else np.empty(0)
        for level in (
            [*np.outer(signs, _WIDE).ravel(), *levels, *self._centres * (estimand in self.others)]
            if wide
            else ()
        ):
            near.append(point._replace(theta=point.theta.copy()))
            set_level(problem, near[-1].theta, estimand, level)
        return near

    def _with_start(self, point: Point, states: list[int], level: float, spread: float = 0.0) -> Point:
        levels, spreads = point.levels.copy(), point.spreads.copy()
        levels[states] = np.clip(level, *self._problem.model._template.limits[states].T)
        spreads[states] = spread or abs(level) / 4 or 1.0
        return point._replace(levels=levels, spreads=spreads)

    def _starts(self, point: Point, state: int, wide: bool) -> list[Point]:
        level = point.levels[state]
        choices = [(level * factor, 0.0) for factor in _NEAR]
        for size in (abs(level) or point.spreads[state]) * _WIDE[abs(np.log10(_WIDE)) < 9] if wide else ():
            choices += [(size, 0.0), (-size, 0.0), (0.0, size)]
        low, high = self._problem.model._template.limits[state]
        return [self._with_start(point, [state], *choice) for choice in choices if low < choice[0] <= high]

    def _losses(self, points: Sequence[Point], part: InMemory) -> np.ndarray:
        thetas, levels, spreads, _ = map(np.array, zip(*points, strict=True))
        trials = self._problem.trials(thetas)._replace(levels=levels, spreads=spreads)
        values = self._problem.losses(thetas, trials, part) + _UNSTABLE * unstable(self._problem, trials)
        allowed = (
            [np.array_equal(self._declared.clipped(theta), theta) for theta in thetas]
            if self._declared
            else True
        )
        return np.where(np.isfinite(values) & ~aliased(self._problem, trials) & allowed, values, np.inf)

    def _best(self, point: Point, rivals: Sequence[Point]) -> Point:
        """Return the best of the point and its rivals. Break ties at the edge of a plateau, where scoring can move."""
        if not rivals:
            return point
        if len(rivals) > _MOST_RIVALS:
            # A few hundred points rule out most. The best stay, and those at the edge of their plateau.
            rough = self._losses(rivals, self._problem.probe)
            order, edge = np.argsort(rough, kind="stable"), np.count_nonzero(rough <= rough.min() + _TIE)
            rivals = [rivals[k] for k in np.union1d(order[:5], order[max(edge - 3, 0) : edge + 4])]
        values = self._losses(rivals, self._sample)
        chosen = int(np.argmax(np.where(values <= values.min() + _TIE, values, -np.inf)))
        on_plateau = (
            np.count_nonzero(abs(values - point.loss) < 1e-3) > 2
            and point.loss < values[chosen] < point.loss + _TIE
        )
        return (
            rivals[chosen]._replace(loss=values[chosen])
            if values[chosen] < point.loss or on_plateau
            else point
        )


def aliased(problem: FilterProblem, trials: Trials) -> np.ndarray:
    """Return which trials oscillate by over half a turn in a step, and so fit as well as a slower one."""
    space = problem.space
    if not space.has_transition_matrix:
        return np.zeros(len(trials.constants), dtype=bool)
    matrices = linear_coefficients(space, trials.constants)[0][:, : len(space.state), : len(space.state)]
    turns = abs(np.linalg.eigvals(np.nan_to_num(matrices).clip(-1e100, 1e100)).imag).max(axis=1)
    return turns * problem.shortest_step > math.pi
