"""Variable projection, to find a starting point without a guess from the user.

Whatever enters the drift linearly needs no guess. Each other number is scanned over many orders of
magnitude, on a thinned sample, with the linear ones solved for at every value.
See van Leeuwen and Aravkin, Variable projection for non-smooth problems, SIAM J. Sci. Comput. 43(5), 2021.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand
from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.optimise.closed_form import in_closed_form, rescaled
from sdelang.estimation.optimise.fisher_scoring import Descent, descend
from sdelang.estimation.optimise.relabelled import with_linear_optimum
from sdelang.estimation.problem.initial_values import set_level
from sdelang.estimation.problem.subspace import Subspace
from sdelang.language.spaces.polynomial import Monomials

_NOISE_SAMPLE, _LINEAR_SAMPLE, _NONLINEAR_SAMPLE = 4_096, 32_768, 131_072
_MAGNITUDES = np.concatenate(
    [10.0 ** np.arange(-30, -3), 10 ** np.arange(-3, 3.1, 0.25), 10.0 ** np.arange(4, 31)]
)
_LARGEST_SAMPLE = 1_000_000
_MOST_FREQUENCIES = 2000
_RIVALS, _ROUNDS = 3, 4


class VariableProjection:
    """The search for one objective. Estimands with a guess are not scanned."""

    def __init__(self, objective: Objective, guessed: Iterable[object], thin: bool = True) -> None:
        self._objective, self._problem = objective, objective.problem
        roles, self._guessed = self._problem.roles, set(guessed)
        self._drift = drift = objective.in_drift
        self._linear = [estimand for estimand in drift if estimand in roles.linear_drift]
        self._nonlinear = [estimand for estimand in drift if estimand not in roles.linear_drift]
        # Variances first, so that a correlation never takes the sign that they should not have.
        noise = (estimand for estimand in objective.estimands if estimand not in drift)
        self._noise = sorted(noise, key=lambda estimand: estimand not in roles.variance_of)
        wanted = max(
            _NONLINEAR_SAMPLE if self._nonlinear else _LINEAR_SAMPLE,
            20 * self._problem.size // len(roles.drift),
        )
        # On large data, a sample of a few percent costs little and saves a pass over the whole.
        wanted = max(
            wanted, 0 if self._nonlinear else min(self._problem.increments.count // 30, _LARGEST_SAMPLE)
        )
        self.thinning = self._problem.increments.thinning_for(wanted) if thin or self._nonlinear else 1

    def find(self, theta: np.ndarray) -> np.ndarray:
        """Return a θ near the optimum, in which unknown functions of Σ are still constant."""
        if self._nonlinear:
            theta = self._fit_noise(theta)
        elif (
            solved := in_closed_form(self._objective, theta, self._linear, self._noise, self.thinning)
        ) is not None:
            return solved
        best = self._fit_noise(self._fit_drift(theta))
        for rival in self._power_laws(theta):
            best = min(best, rival, key=lambda point: _rank(self._objective(point, self.thinning)))
        return self._tidy(best)

    def _power_laws(self, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield starts whose variances are powers of a state. Over orders of magnitude, a constant is too far off."""
        problem, state = self._problem, self._problem.model._state
        unknowns = [u for u in problem.unknowns if u in self._noise and u in problem.roles.variance_of]
        for power in (1, 2):
            trial, changed = theta.copy(), False
            for unknown in unknowns:
                basis, x = problem.bases[unknown.index], state[problem.roles.variance_of[unknown]]
                arguments, place = problem.arguments(unknown), problem.places[unknown]
                if (
                    isinstance(basis, Monomials)
                    and x in arguments
                    and not basis.centres[arguments.index(x)]
                    and power <= basis.degree
                ):
                    trial[place] = (
                        np.eye(basis.size)[basis.terms(arguments).index(x**power)] * trial[place][0]
                    )
                    changed = True
            if (
                changed
                and (here := self._objective(trial, self.thinning)).usable
                and here.residuals is not None
            ):
                for unknown in unknowns:
                    trial[problem.places[unknown]] *= (
                        here.residuals.standardised[problem.roles.variance_of[unknown]] / here.count
                    )
                yield self._solve_linear(trial, self._objective(trial, self.thinning), self._linear)[0]

    def _descend(self, theta: np.ndarray, subspace: Subspace, nonlinear: bool, thinning: int) -> Descent:
        return descend(
            self._objective,
            theta,
            subspace,
            tolerance=0.05,
            passes=300,
            thinning=thinning,
            nonlinear=nonlinear,
        )

    def make_defined(self, theta: np.ndarray) -> np.ndarray:
        """Move to where the loss is defined at as many increments as possible."""
        if not (self._problem.roles.nonlinear and (self._noise or self._nonlinear)):
            return theta
        thinning = self._problem.increments.thinning_for(_NOISE_SAMPLE)
        here = self._objective(theta, thinning)
        movable = [estimand for estimand in (*self._nonlinear, *self._noise) if estimand not in self._guessed]
        for group in [*([estimand] for estimand in movable), self._nonlinear, movable] * 2:
            group = [estimand for estimand in group if estimand not in self._guessed]
            for level in self._levels(group[0]) if group and not here.usable else ():
                trial = theta.copy()
                for estimand in group:
                    set_level(self._problem, trial, estimand, level)
                there = self._objective(trial, thinning)
                if _rank(there) < _rank(here):
                    theta, here = trial, there
        return theta

    def _fit_noise(self, theta: np.ndarray) -> np.ndarray:
        problem = self._problem
        estimands = [*self._noise, *self._objective.nuisance]
        if not self._noise:
            return theta
        thinning = problem.increments.thinning_for(max(_NOISE_SAMPLE, 50 * len(estimands)))
        here = self._objective(theta, thinning)
        nonlinear = (
            problem.roles.nonlinear
            and not set(self._noise) <= set(problem.roles.linear_noise) - problem.roles.shared
        )
        if (
            here.usable
            and here.residuals is not None
            and set(self._noise) <= problem.roles.noise_scales.keys()
        ):
            theta = rescaled(problem, theta, self._noise, here.residuals.standardised / here.count)
            here = self._objective(theta, thinning)
            if here.usable and len(estimands) == len(problem.variances) == 1:
                return theta
            if here.usable and not self._is_far_off(here):
                return self._descend(theta, self._level_subspace(estimands), nonlinear, thinning).theta
        if nonlinear or not here.usable or self._is_far_off(here):
            for estimand in (estimand for estimand in self._noise if estimand not in self._guessed):
                theta = self._scaled_or_scanned(theta, estimand, thinning)
        return self._descend(theta, self._level_subspace(estimands), nonlinear, thinning).theta

    def _scaled_or_scanned(self, theta: np.ndarray, estimand: Estimand, thinning: int) -> np.ndarray:
        """Return θ with one estimand of the noise at its best. A plain factor of some variances needs no scan."""
        here = self._objective(theta, thinning)
        if estimand in self._problem.roles.noise_scales and here.usable and here.residuals is not None:
            scaled = rescaled(self._problem, theta, [estimand], here.residuals.standardised / here.count)
            if _rank(self._objective(scaled, thinning)) <= _rank(here):
                return scaled
        return self._scan(theta, estimand, [], thinning)[0]

    def _is_far_off(self, here: Statistics) -> bool:
        """Return whether a variance is a million times too large or too small, which scoring is slow to mend."""
        if here.residuals is None:
            return False
        ratios = np.delete(here.residuals.standardised / here.count, self._problem.noiseless)
        return bool(np.any(abs(np.log10(ratios + 1e-300)) > 6))

    def _level_subspace(self, estimands: Sequence[Estimand]) -> Subspace:
        span = np.zeros((len(estimands), self._problem.size))
        for row, estimand in zip(span, estimands, strict=True):
            set_level(self._problem, row, estimand, 1.0)
        indices = np.flatnonzero(span.any(axis=0))
        return Subspace(indices, span[:, indices].T)

    def _fit_drift(self, theta: np.ndarray) -> np.ndarray:
        subspace = Subspace(self._problem.indices(self._drift))
        if not self._nonlinear:
            return (
                self._solve_linear(theta, self._objective(theta, self.thinning), self._linear)[0]
                if self._linear
                else theta
            )
        scanned = [estimand for estimand in self._nonlinear if estimand not in self._guessed]
        solved, _ = self._solve_linear(theta, self._objective(theta, self.thinning), self._linear)
        best = self._descend(self._relabelled(solved), subspace, True, self.thinning)
        if self._problem.roles.linear_weights and self._is_clear_optimum(best, subspace):
            return best.theta
        # The first round also starts afresh: the descent above may have run off along a ridge.
        origins = [theta, best.theta]
        for _ in range(_ROUNDS):
            before = best.value
            for origin in origins:
                for estimand in scanned:
                    rivals = self._scan(origin, estimand, self._linear, self.thinning)
                    descents = [self._descend(rival, subspace, True, self.thinning) for rival in rivals]
                    leader = min(descents, key=_merit)
                    origin = leader.theta if leader.converged else rivals[0]
                    if _merit(leader) < _merit(best) - 0.01:
                        best = leader
            if len(scanned) < 2 or not best.value < before - 0.01:
                break
            origins = [best.theta]
        return best.theta

    def _relabelled(self, theta: np.ndarray) -> np.ndarray:
        """Return the optimum of a drift that is linear under other names, and for any other this θ."""
        if (
            not self._problem.roles.linear_weights
            or not (here := self._objective(theta, self.thinning)).usable
        ):
            return theta
        found = with_linear_optimum(self._problem, theta, self._solve_linear(theta, here, self._drift)[0])
        return (
            found
            if found is not None and _rank(self._objective(found, self.thinning)) < _rank(here)
            else theta
        )

    def _is_clear_optimum(self, descent: Descent, subspace: Subspace) -> bool:
        """Return whether the descent ended at an optimum, and not on a ridge where the parameters act as one."""
        information = subspace.matrix(descent.statistics.information)
        if not (descent.converged and (information.diagonal() > 0).all()):
            return False
        scales = information.diagonal() ** -0.5
        return bool(np.linalg.eigvalsh(information * scales * scales[:, None])[0] > 1e-4)

    def _solve_linear(
        self, theta: np.ndarray, here: Statistics, linear: Sequence[Estimand]
    ) -> tuple[np.ndarray, float]:
        """Return θ with the `linear` estimands at their best, and the loss there."""
        if not linear or not here.usable:
            return theta, here.value if here.usable else math.inf
        subspace = Subspace(self._problem.indices(linear))
        score = subspace.vector(here.score)
        with np.errstate(all="ignore"):
            step = -ScaledCholesky(subspace.matrix(here.information)).solve(score)
            value = here.value + score @ step / 2
        # A loss this far above the result has lost the result to rounding.
        return subspace.move(theta, step), value if here.value - value < 1e9 * here.count else math.inf

    def _scan(
        self, theta: np.ndarray, estimand: Estimand, linear: Sequence[Estimand], thinning: int
    ) -> list[np.ndarray]:
        """Return the best few local minima along one estimand, best first."""
        base = theta.copy()
        base[self._problem.indices(linear)] = 0
        levels = np.sort(self._levels(estimand))
        trials, ranks = [], []
        for level in (*levels, None):
            trial = base.copy()
            if level is not None:
                set_level(self._problem, trial, estimand, level)
            here = self._objective(trial, thinning)
            solved, value = self._solve_linear(trial, here, linear)
            trials.append(solved)
            # Among equals, positive values near 1 win.
            oddness = 0 if level is None else (level <= 0) + abs(math.log10(abs(level) or 1)) / 100
            ranks.append((here.undefined, value + 1e-3 * oddness))
        dips = [
            k
            for k, rank in enumerate(ranks[:-1])
            if rank <= min(ranks[max(k - 1, 0) : min(k + 2, len(levels))])
        ]
        return [trials[k] for k in sorted([*dips, len(levels)], key=ranks.__getitem__)[:_RIVALS]]

    def _levels(self, estimand: Estimand) -> np.ndarray:
        """Return the values worth trying: all magnitudes, the places where the data lie, and their frequencies."""
        problem = self._problem
        if estimand in problem.roles.phases:
            return np.linspace(-np.pi, np.pi, 12, endpoint=False)
        variables = problem.increments.sampled.variables(problem.system)
        neighbours = [values for v, values in variables.items() if v in problem.roles.neighbours(estimand)]
        levels = [_MAGNITUDES, *(abs(np.quantile(v, np.linspace(0, 1, 13))) for v in neighbours)]
        literals = dict(zip(problem.system.literals, problem.anonymised.literals, strict=True))
        for wave in (wave for wave in problem.roles.frequencies if wave.parameter == estimand):
            # A quarter turn more across the data from one to the next, so that no peak is missed.
            count = min(_MOST_FREQUENCIES, 2 * len(np.unique(variables[wave.variable])))
            rates = np.arange(1, count) * (np.pi / 2) / (np.ptp(variables[wave.variable]) or 1.0)
            levels.append((rates / abs(float(wave.factor.xreplace(literals)))) ** wave.exponent)
        positive = np.unique(np.concatenate(levels))
        symbol = problem.original(estimand) if isinstance(estimand, sp.Symbol) else sp.Dummy()
        if any(wave.parameter == estimand for wave in problem.roles.frequencies):
            # Beyond half a turn per step, aliases fit as well as the truth.
            return positive[(positive >= levels[-1].min() / 10) & (positive <= levels[-1].max())]
        signs = [
            sign for sign, barred in ((1, symbol.is_nonpositive), (-1, symbol.is_nonnegative)) if not barred
        ]
        return np.concatenate([[0.0], *(sign * positive for sign in signs)])

    def _tidy(self, theta: np.ndarray) -> np.ndarray:
        """Among equal fits, prefer a phase within ±π, and a positive s in s*dW."""
        problem, theta = self._problem, theta.copy()
        for estimand in self._objective.parameters:
            place = problem.places[estimand].start
            if estimand in self._guessed or estimand in self._linear:
                continue
            if estimand in problem.roles.phases:
                theta[place] = math.remainder(theta[place], 2 * math.pi)
            elif theta[place] < 0 and not problem.original(estimand).is_nonpositive:
                flipped = theta.copy()
                flipped[place] *= -1
                before, after = (self._objective(point, self.thinning).value for point in (theta, flipped))
                theta = flipped if abs(after - before) <= 1e-12 * abs(before) else theta
        return self._prefer_positive_amplitudes(theta)

    def _prefer_positive_amplitudes(self, theta: np.ndarray) -> np.ndarray:
        """Return θ with positive amplitudes where it can have them: a*sin(u + c) is also -a*sin(u + c + π)."""
        problem = self._problem
        amplitudes = problem.indices(estimand for estimand in self._linear if isinstance(estimand, sp.Symbol))
        for place in problem.indices(problem.roles.phases.intersection(self._nonlinear) - self._guessed):
            turned = theta.copy()
            turned[place] = math.remainder(theta[place] + math.pi, 2 * math.pi)
            turned, after = self._solve_linear(turned, self._objective(turned, self.thinning), self._linear)
            here = self._objective(theta, self.thinning)
            if after <= here.value + 0.01 and np.sum(turned[amplitudes] < 0) < np.sum(theta[amplitudes] < 0):
                theta = turned
        return theta


def _rank(statistics: Statistics) -> tuple[int, float]:
    return statistics.undefined, statistics.value if statistics.usable else math.inf


def _merit(descent: Descent) -> float:
    """Return the loss, raised for a point that still slides along a ridge, so that a true minimum wins ties."""
    return descent.value + (0 if descent.converged else 0.5)
