"""The likelihood of a model with regimes. It is a filter too, so it takes the Gaussian one's tapes and derivatives."""

import functools
import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp
from scipy import optimize, special

from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.errors import FitError
from sdelang.estimation.combinations import FILTER, HELD, OBSERVE, Options, features_of
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.remedies import SWITCHING_LIMIT
from sdelang.estimation.driver.start import borrowed_from
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Borrowed, Guesses, Likelihood, Standing
from sdelang.estimation.likelihoods.euler.kinds import euler_likelihood
from sdelang.estimation.likelihoods.kalman import accuracy
from sdelang.estimation.likelihoods.kalman.innovations import Predictions, filter_innovations
from sdelang.estimation.likelihoods.kalman.likelihood import KalmanLikelihood
from sdelang.estimation.likelihoods.kalman.observability import require_seen
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.scan import Scan
from sdelang.estimation.likelihoods.regimes.labels import in_fixed_order, own_estimands, relabelled
from sdelang.estimation.likelihoods.regimes.problem import RegimeProblem
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.objective import Statistics
from sdelang.estimation.optimise.constraints import curvature_of_logarithms
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.problem import Problem
from sdelang.language.knowledge import Knowledge
from sdelang.language.model import Model
from sdelang.language.regimes import in_regime

_DISTINCT = 20.0  # a gain in log-likelihood that is far beyond BIC's price of a regime
_SWITCHES = (0.02, 0.2, 0.003)  # in a step, with which the starts of a search begin in turn
_APART = 0.6  # the standard deviations of one observation by which a start sets the regimes apart
_RATIO, _MOST_SUBSTEPS = 0.15, 64  # as in a particle filter, whose step is of the same order


class RegimeLikelihood(KalmanLikelihood):
    problem: RegimeProblem

    @classmethod
    def of(cls, model: Model, data: Any, options: Options) -> Self:
        continuous = not features_of(model, options).isdisjoint({OBSERVE, FILTER, HELD})
        require_seen(problem := RegimeProblem(model, data, options.client, continuous))
        return cls(problem)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        """Return the sums with the curvature that a rate has in its logarithm, so that no step takes it to zero."""
        here, places = super()._sum(theta, thinning), self.problem.indices(self._bare)
        return replace(
            here, information=here.information + curvature_of_logarithms(theta, here.score, places)
        )

    @functools.cached_property
    def _bare(self) -> list[sp.Symbol]:
        """The parameters that are a rate or a share themselves."""
        return [p for p in self.parameters if any(p in row for row in self.problem.system.equations.regimes)]

    def pilot(self, guesses: Guesses) -> None:
        """Return nothing, since each regime has a pilot of its own."""

    def proposals(self, guesses: Guesses, borrowed: Borrowed) -> list[tuple[Self, np.ndarray]]:
        """Return starts about the point at which each regime has the fit that it would have alone."""
        problem, parts = self.problem, dict[Estimand, np.ndarray]()
        problem.guessed = any(estimand in guesses for estimand in own_estimands(problem.roles))
        for k in range(problem.regimes if problem.size else 0):
            parts |= borrowed_from(functools.partial(self._alone, k), problem, guesses)
        point = Scan(problem, guesses).origin()
        for estimand in parts.keys() - guesses.keys():
            point.theta[problem.places[estimand]] = parts[estimand]
        point = point._replace(theta=self._with_switches(point.theta, guesses, _SWITCHES[0]))
        if problem.space.needs_initial_value or set(self.estimands) - {*parts, *guesses, *self._of_the_chain}:
            held = {e: point.theta[problem.places[e].start] for e in (*self._of_the_chain, *parts)}
            point = Scan(problem, {**held, **guesses}).improve(point)
        problem.alike = point.theta
        tuned = self.on(problem.tuned(levels=point.levels, spreads=point.spreads))
        if not np.isfinite(tuned.sampled(point.theta)):
            raise tuned.undefined(point.theta)
        others = list(itertools.islice(tuned.restarts(guesses, point.theta), len(_SWITCHES)))
        return [(tuned, theta) for theta in [point.theta] * (problem.guessed or not others) + others]

    def _alone(self, regime: int) -> Likelihood:
        """Return the likelihood of a sample, were it all in one regime."""
        problem = self.problem
        model = problem.model._with_equations(in_regime(problem.model._template, regime))
        if model._template.observed or model._template.impulses:
            return KalmanLikelihood.of(model, problem.sample.data, Options())
        return euler_likelihood(Problem(model, problem.sample.data))

    @property
    def _of_the_chain(self) -> list[sp.Symbol]:
        """The parameters that are in the rates or the shares alone."""
        roles, entries = self.problem.roles, list(itertools.chain(*self.problem.system.equations.regimes[1:]))
        elsewhere = estimands_in(roles.expressions[: -len(entries)])
        return [p for p in self.parameters if p in estimands_in(entries) and p not in elsewhere]

    def _with_switches(self, theta: np.ndarray, guesses: Guesses, switches: float) -> np.ndarray:
        """Return θ with equal shares, and with rates that make about so many switches in a step."""
        problem, theta, chain = self.problem, theta.copy(), self.problem.system.equations.chain
        assert chain is not None
        wanted, open_ = switches / problem.usual_step / (problem.regimes - 1), np.array(chain.rates) != 0
        for share in set(chain.declared_shares).intersection(self._of_the_chain) - set(guesses):
            theta[problem.places[share]] = 1 / problem.regimes
        in_rates = estimands_in(itertools.chain(*chain.rates)) - set(guesses)
        for unknown in in_rates.intersection(problem.unknowns):
            theta[problem.places[unknown]] = wanted * problem.bases[unknown.index].one
        places = problem.indices(in_rates.intersection(self._of_the_chain))
        bare = np.isin(
            places, problem.indices(in_rates.intersection(itertools.chain(*chain.rates), problem.scalars))
        )

        def misfit(values: np.ndarray) -> np.ndarray:
            theta[places] = values
            return np.nan_to_num(
                np.log(problem.rates_at(theta)[open_] / wanted), nan=100, neginf=-100, posinf=100
            )

        if len(places):
            misfit(
                optimize.least_squares(
                    misfit, np.where(bare, wanted, theta[places] + 0.1 * (theta[places] == 0)), x_scale="jac"
                ).x
            )
        return Declared.of(problem).inside(theta)

    def restarts(self, guesses: Guesses, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the point at which the regimes are alike, with them set apart at random, and with various rates."""
        problem, theta, random = (
            self.problem,
            self.problem.alike,
            np.random.default_rng(zlib.crc32(theta.tobytes())),
        )
        if not len(places := problem.indices(set(own_estimands(problem.roles)) - set(guesses))):
            return
        ranks = np.zeros(len(theta))
        for k, rank in enumerate(np.linspace(-1, 1, problem.regimes)):
            ranks[problem.indices(own_estimands(problem.roles, k))] = rank
        here, scales = (
            self(theta, self.sample_thinning),
            np.isin(places, problem.indices(problem.roles.noise)),
        )
        # The regimes share the information that one alone would have.
        sizes = np.nan_to_num(
            np.sqrt(here.count / len(places) / problem.regimes / here.information.diagonal()[places]),
            posinf=0,
        )
        for switches in itertools.cycle(_SWITCHES):
            moved, draws = (
                self._with_switches(theta, guesses, switches),
                _APART * random.normal(size=len(places)),
            )
            # A noise is scaled, so that it stays positive.
            moved[places] += np.where(
                scales, theta[places] * np.expm1(_APART * ranks[places] + draws / 3), sizes * draws
            )
            yield Declared.of(problem).inside(moved)

    def standing(self, theta: np.ndarray, converged: bool) -> Standing:
        problem = self.problem
        if self._spiked(theta):
            return Standing.SPURIOUS
        # Two sizes of a noise have one optimum, if they differ at all.
        simple = problem.regimes == 2 and set(own_estimands(problem.roles)) <= set(problem.roles.noise)
        clear = simple and converged and self.sampled(theta) < self.sampled(problem.alike) - _DISTINCT
        return Standing.CLEAR if clear else Standing.OPEN

    def _spiked(self, theta: np.ndarray) -> bool:
        """Return whether a regime's variance has shrunk onto a few values, where the likelihood has no maximum."""
        variances = [
            self.problem.in_regime(k).variances_at(theta, self.problem.sampled_points(50))
            for k in range(self.problem.regimes)
        ]
        sizes = np.nanmean(variances, axis=(1, 2))
        return not self.problem.model._template.observed and bool(sizes.min() < 1e-8 * sizes.max())

    def canonical(self, theta: np.ndarray) -> np.ndarray:
        """Return θ with the regimes in their fixed order, unless guesses, bounds or priors say which is which."""
        problem = self.problem
        declared = (problem.model._declared or Knowledge()).about(map(problem.original, self.parameters))
        ordered = theta if problem.guessed else in_fixed_order(problem, theta)
        moved = {
            problem.original(p).name
            for p in self.parameters
            if any(ordered[problem.places[p]] != theta[problem.places[p]])
        }
        return theta if moved & {row[0] for row in (*declared.bounds, *declared.priors)} else ordered

    def adapted(self, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        problem, theta = self.problem, self.canonical(theta)
        problem = accuracy.with_floors(problem, theta)
        return self.on(accuracy.with_enough_overlap(problem, theta, problem.sample)), theta

    def _fastest_rate(self, theta: np.ndarray) -> float:
        return max(
            accuracy.fastest_rate(self.problem.in_regime(k), theta) for k in range(self.problem.regimes)
        )

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        problem = finer = self.problem
        if problem.continuous:
            needed = min(self._fastest_rate(theta) * problem.usual_step / _RATIO, _MOST_SUBSTEPS)
            if needed > 1.25 * problem.usual_step / problem.tuning.substep:
                finer = problem.tuned(substep=problem.usual_step / math.ceil(needed))
        finer = finer if rough else accuracy.with_enough_overlap(finer, theta, problem.records)
        return self if finer is problem else self._variant(finer)

    @np.errstate(all="ignore")
    def innovations(self, theta: np.ndarray) -> Innovations:
        """Return each column's probability integral transform under the mixture, given the columns before it."""
        problem = self.problem
        weights, _, values, variances = problem.details(theta, part := InMemory(problem.excerpt))
        scaled, table = np.nan_to_num(values / np.sqrt(variances)), np.zeros((3, *values[:, 0].shape))
        for k in range(values.shape[2]):
            sides = [
                np.sum(weights * special.ndtr(sign * scaled[..., k]), axis=1).clip(1e-300) for sign in (1, -1)
            ]
            mean = np.sum(weights * values[..., k], axis=1)
            variance = np.sum(weights * (variances[..., k] + (values[..., k] - mean[:, None]) ** 2), axis=1)
            table[..., k] = (
                np.where(sides[0] < 0.5, special.ndtri(sides[0]), -special.ndtri(sides[1])),
                mean,
                variance,
            )
            logs = np.where(variances[..., k] > 0, -(scaled[..., k] ** 2 + np.log(variances[..., k])) / 2, 0)
            weights = special.softmax(np.log(weights + 1e-300) + logs, axis=1)
        scores, gaps, variances = np.nan_to_num(table)
        means = part.data._rows[:, list(problem.observed)] - gaps
        found = filter_innovations(
            problem, theta, Predictions(part.data, scores, means, variances, self._fastest_rate(theta))
        )
        return found if problem.continuous else replace(found, step_limit=SWITCHING_LIMIT)

    def _too_many(self, theta: np.ndarray) -> str:
        """Return a sentence if two regimes could be merged at less than BIC's price of what sets them apart."""
        problem, count = self.problem, self.problem.regimes
        shares = np.nanmean(problem.details(theta, InMemory(problem.excerpt)).joint.sum(axis=2), axis=0)
        for i, j in itertools.combinations(range(count), 2):
            swapped = relabelled(problem, theta, [{i: j, j: i}.get(k, k) for k in range(count)])
            if swapped is None:
                continue
            places = problem.indices(own_estimands(problem.roles))
            signs = np.where(
                np.isin(places, problem.indices(problem.roles.signless)), np.sign(theta * swapped)[places], 1
            )
            mine = np.isin(
                places,
                problem.indices(own_estimands(problem.roles, i)),
            )
            kept = np.where(mine, shares[i], shares[j]) / (shares[i] + shares[j])
            merged = theta.copy()
            merged[places] = kept * theta[places] + (1 - kept) * signs * swapped[places]
            price = (
                (np.count_nonzero(theta[places] != swapped[places]) / 2 + 1)
                * math.log(problem.increments.count)
                / 2
            )
            if np.diff(self.losses(np.array([theta, merged])))[0] < price:
                return (
                    f"The data show fewer than {count} regimes: {i} and {j} explain them no better than one would. "
                    "Their own estimates and rates mean little. Use one regime less."
                )
        return ""

    def explained(self, error: FitError, theta: np.ndarray) -> FitError:
        if self._spiked(theta):
            return FitError(
                "One regime's noise shrinks to nothing on values that are tied, where the likelihood has no maximum. "
                "Give the columns an error with observe=, as wide as their rounding."
            )
        return FitError(text) if (text := self._too_many(theta)) else error

    def notes(self, theta: np.ndarray) -> Iterator[Note]:
        problem = self.problem
        if problem.size and (text := self._too_many(theta)):
            yield Note(text, CAUTION)
        elif (
            switches := problem.rates_at(theta).sum(axis=1).max() * problem.usual_step
        ) > thresholds.FAST_SWITCHES:
            yield Note(
                f"A regime lasts only {1 / switches:.2g} steps, and the fit holds it fixed within each. So "
                'the regimes look too alike. Use method="monte-carlo", which lets them switch at any time.',
                CAUTION,
            )
