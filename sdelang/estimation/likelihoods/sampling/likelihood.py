"""The likelihood by a particle filter. With common random numbers and sorted samples, scoring can maximise it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp
from scipy import special

from sdelang.codegen.runtime.random import key_from
from sdelang.derive.model.dependence import Estimand
from sdelang.derive.observations import observation_of
from sdelang.errors import FitError
from sdelang.estimation.combinations import Options
from sdelang.estimation.driver.start import borrowed_from
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Borrowed, Guesses, Likelihood, Loglik, PathSums
from sdelang.estimation.likelihoods.kalman.innovations import filter_innovations
from sdelang.estimation.likelihoods.kalman.likelihood import KalmanLikelihood
from sdelang.estimation.likelihoods.kalman.observability import require_seen
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.scan import Scan
from sdelang.estimation.likelihoods.kalman.starting import scattered_starts
from sdelang.estimation.likelihoods.mixture.likelihood import MixtureLikelihood
from sdelang.estimation.likelihoods.regimes.likelihood import RegimeLikelihood
from sdelang.estimation.likelihoods.sampling import accuracy
from sdelang.estimation.likelihoods.sampling.differences import statistics
from sdelang.estimation.likelihoods.sampling.problem import SampledProblem
from sdelang.estimation.likelihoods.sampling.starts import with_every_start
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.objective import Statistics
from sdelang.estimation.problem.subspace import Subspace, subspace_without
from sdelang.language.equations import Equations
from sdelang.language.model import Model
from sdelang.language.observations import Exposure
from sdelang.language.regimes import in_regime

_USUAL_SAMPLES, _SAMPLES_OF_A_SEARCH = 1024, 256
_STEPS_OF_A_SEARCH, _STEPS_OF_A_PROFILE = 2**19, 2e7
# The passes behind a reported log-likelihood: the fewest, and more up to the most while their steps are this few.
_FEWEST_PASSES, _MOST_PASSES, _STEPS_OF_A_REPORT = 8, 64, 10**7
_COLLAPSED = 3.0  # effective samples, below which a row's likelihood rests on one or two


class SampledLikelihood(Likelihood):
    """It has derivatives only within its subspace, since each direction costs two runs."""

    problem: SampledProblem
    nonlinear, dear_derivatives, passes = True, True, 25
    stalls_within, sample_thinning = 3.0, 3

    def __init__(self, problem: SampledProblem, options: Options, subspace: Subspace | None = None) -> None:
        super().__init__(problem, problem.roles.free)
        self._options = options
        self._subspace = subspace or subspace_without(problem, self.estimands, problem.left_out)

    @classmethod
    def of(cls, model: Model, data: Any, options: Options) -> Self:
        equations = with_every_start(model._template, len(data._particles_as_paths()))
        # The samples draw the effects themselves, so these values only keep them out of θ.
        model = model._with_equations(equations)._with(
            {effect.symbol: 1.0 for effect in equations.random_effects}
        )
        key = key_from(options.seed or 0)
        require_seen(
            problem := SampledProblem(model, data, options.samples or _USUAL_SAMPLES, key, options.substep),
            True,
        )
        return cls(problem, options)

    def on(self, problem: SampledProblem) -> Self:
        return type(self)(problem, self._options)

    def within(self, subspace: Subspace) -> Self:
        return self._variant(self.problem, subspace)

    def _variant(self, problem: SampledProblem, subspace: Subspace | None = None) -> Self:
        variant = type(self)(problem, self._options, subspace or self._subspace)
        variant.penalty = self.penalty
        return variant

    @property
    def _rough(self) -> SampledProblem:
        """The problem of a search, with fewer samples unless the data are so short that those cost little."""
        problem = self.problem
        return problem.with_samples(
            min(problem.samples, max(_SAMPLES_OF_A_SEARCH, _STEPS_OF_A_SEARCH // problem.steps))
        )

    @property
    def is_dear(self) -> bool:
        return self.problem.samples * self.problem.steps * self._subspace.size > _STEPS_OF_A_PROFILE

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        if thinning > 1:
            return statistics(self._rough, self._subspace, theta, self.problem.sample, 1)
        return statistics(self.problem, self._subspace, theta, self.problem.records, 2)

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        runs = self.problem.runs(thetas.repeat(2, axis=0), [0, 1] * len(thetas), self.problem.records)
        return runs.losses.sum(axis=1).reshape(-1, 2).mean(axis=1)

    def sampled(self, theta: np.ndarray) -> float:
        return float(self._rough.runs(np.array([theta] * 2), [2, 3], self.problem.sample).softened.sum() / 2)

    def loglik(self, theta: np.ndarray) -> Loglik:
        """Return the log-likelihood by a single pass."""
        runs = self.problem.runs(theta[None], [0], self.problem.records)
        if not np.isfinite(value := -runs.losses.sum()):
            raise self.undefined(theta)
        return Loglik(float(value), int(runs.counts.sum()), 0)

    def replicated(self, theta: np.ndarray) -> tuple[float, float, list[Note]]:
        """Return the log-likelihood by seeds that the fit has not used, its standard error, and any warning."""
        problem = self.problem
        affordable = _STEPS_OF_A_REPORT // (problem.samples * problem.steps)
        passes = min(max(affordable, _FEWEST_PASSES), _MOST_PASSES)
        runs = problem.runs(np.array([theta] * passes), range(2, 2 + passes), problem.records)
        logliks, notes = -runs.losses.sum(axis=1), []
        if not np.isfinite(logliks).any():
            raise self.undefined(theta)
        # The likelihood is unbiased, and its logarithm is not.
        value = special.logsumexp(logliks) - math.log(passes)
        spread = float(np.std(logliks[np.isfinite(logliks)], ddof=np.isfinite(logliks).sum() > 1))
        effective = np.where(runs.counts, np.median(runs.effective, axis=0), np.inf)
        if effective.min() < _COLLAPSED:
            place = problem.in_memory.data._locate(runs.rows[np.argmin(effective)])
            text = (
                f"The weights collapse at {np.sum(effective < _COLLAPSED):,} observation(s), most at {place}: "
                "the model hardly explains those. Look at them, give the observations a wider law, raise samples=, "
                "or try other starting values with initial={...}."
            )
            notes.append(Note(text, CAUTION))
        return float(value), spread * math.hypot(passes**-0.5, spread / passes), notes

    def by_path(self, theta: np.ndarray, estimands: tuple[Estimand, ...]) -> PathSums:
        raise AssertionError("the samples draw the effects, and per_path is refused")

    def innovations(self, theta: np.ndarray) -> Innovations:
        problem = self.problem
        part = InMemory(problem.sample.data)
        found = filter_innovations(problem, theta, accuracy.predictions(problem, theta, part))
        # It assumes no law between the observations, so no step is too long for it.
        return replace(found, step_limit=found.step_limit._replace(ratio=math.inf))

    def excess(self, theta: np.ndarray) -> None:
        """Return nothing: the information is that of the scores themselves."""

    def proposals(self, guesses: Guesses, borrowed: Borrowed) -> list[tuple[Self, np.ndarray]]:
        """Return the guess if it is whole, the estimate of simpler likelihoods if those run, and else a scan's."""
        problem = self.problem
        scan, rough = Scan(problem, guesses), not self._options.repeated
        origin = scan.origin()
        thetas = [origin.theta] if set(problem.roles.free) <= set(guesses) else []
        parts = self._from_pilots(guesses) if problem.size and (rough or not thetas) else {}
        if parts or not thetas:
            point = origin._replace(theta=origin.theta.copy())
            for estimand, part in parts.items():
                point.theta[problem.places[estimand]] = part
            if not set(problem.roles.free) <= {*parts, *guesses}:
                # What the pilots lack has shown in their noise.
                held = {
                    p: part[0]
                    for p, part in parts.items()
                    if isinstance(p, sp.Symbol) and p not in scan.noises
                }
                tuned = accuracy.with_enough_substeps(problem, point.theta, True) if parts else problem
                if slow := {p: rate for p, rate in _resolved_rates(problem).items() if p not in guesses}:
                    rival = Scan(tuned, {**guesses, **slow})
                    thetas.append(rival.improve(rival.origin()).theta)
                point = Scan(tuned, {**held, **guesses}).improve(point)
            thetas.append(point.theta)
            # A pilot's values mean nothing where it cannot see a hidden state, and may leave no sample near the data.
            if parts and (self._is_short or not np.isfinite(self.losses(np.array(thetas))).any()):
                thetas.append(scan.improve(origin).theta)
        elif rough and problem.size:
            # A guess that is off leaves few samples near the data. Wider noises mend that, and shrink on the way.
            others = {p: guess for p, guess in guesses.items() if p not in scan.noises}
            thetas = [Scan(problem, others).improve(origin, only_noise=True).theta]
        return [
            (self.on(accuracy.with_enough_substeps(problem, theta, bool(problem.size))), theta)
            for theta in thetas
        ]

    @property
    def _is_short(self) -> bool:
        """Whether the data are so few that a search is cheap. Such data often have several optima."""
        return self.problem.steps * _SAMPLES_OF_A_SEARCH < _STEPS_OF_A_SEARCH

    def restarts(self, guesses: Guesses, theta: np.ndarray) -> Iterator[np.ndarray]:
        return scattered_starts(self.problem, guesses, theta) if self._is_short else iter(())

    def _from_pilots(self, guesses: Guesses) -> Borrowed:
        """Return what a Gaussian filter finds for a typical path without jumps, and then a mixture without errors."""
        problem, model = self.problem, self.problem.model
        model = model._without({effect.symbol.name for effect in model._template.random_effects})._individual
        equations = replace(model._template, walls=())

        def pilot(kind: Any, equations: Equations) -> Borrowed:
            simpler = model._with_equations(equations)
            return borrowed_from(lambda: kind.of(simpler, problem.data, Options()), problem, guesses)

        if equations.regimes:
            seen = (y.replace(Exposure, lambda value, _: value) for y in equations.observations)
            parts = pilot(
                RegimeLikelihood,
                replace(equations.unstarted.with_sources(()), observations=tuple(seen), laws=()),
            )
            equations = in_regime(equations, 0)
        else:
            parts = pilot(KalmanLikelihood, equations.with_sources(()))
        if not equations.jumps or list(observation_of(equations).means) != list(equations.moved):
            return parts
        data = problem.in_memory.data._changed(
            _rows=problem.in_memory.data._rows[:, list(problem.columns)], _names=model._names, _whole=None
        )
        exact = model._with_equations(equations.unstarted.observing((), ()))
        return {
            **parts,
            **borrowed_from(lambda: MixtureLikelihood.of(exact, data, Options()), problem, guesses),
        }

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        """Return the filter with the substeps and the samples that θ asks for."""
        finer = accuracy.with_enough_substeps(self.problem, theta, rough)
        if not rough and not self._options.samples:
            finer = accuracy.with_enough_samples(finer, theta)
        return self if finer is self.problem else self._variant(finer)

    def adapted(self, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        return self.on(self.refined(theta).problem), theta

    def start_among(self, thetas: Sequence[np.ndarray]) -> tuple[Self, np.ndarray] | None:
        values = np.nan_to_num(self.losses(np.array(thetas)), nan=np.inf, posinf=np.inf)
        if values.min() == np.inf:
            raise self.undefined(thetas[0])
        return self, thetas[int(np.argmin(values))]

    def undefined(self, theta: np.ndarray, place: str | None = None) -> FitError:
        runs = self.problem.runs(np.array([theta] * 2), [0, 1], self.problem.records)
        faults = runs.rows[~np.isfinite(runs.losses).all(axis=0)]
        where = f" at {self.problem.in_memory.data._locate(faults[0])}" if len(faults) else ""
        return FitError(
            f"No sample can explain the observation{where}: under the model it is impossible, or a coefficient is not "
            "defined there. Check that value, add a small background to the law's mean, keep the states in their "
            "domain with bounds=, or give starting values with initial={...}."
        )

    def notes(self, theta: np.ndarray) -> Iterator[Note]:
        if self.problem.model._template.at_walls("absorb").any():
            yield Note(
                "The end of a path is not counted as its absorption, so a pull to that wall is too weak.",
                CAUTION,
            )


def _resolved_rates(problem: SampledProblem) -> Guesses:
    """Return a guess for each rate at which a hidden volatility reverts, midway between a step and the sample's span.

    The data can show only such rates. A scan tends to a slower one, since a wide start explains any early outlier.
    """
    roles, state = problem.roles, problem.space.state
    hidden = problem.space.unreadable
    noises = sp.Tuple(*(roles.covariance[k][k] for k in range(len(state)) if k not in hidden))
    slopes = (-roles.drift[k].diff(state[k]) for k in hidden if noises.has(state[k]))
    rate = 1 / (problem.usual_step * math.sqrt(len(problem.sample.data._rows) / len(problem.sample.data)))
    return {slope: rate for slope in slopes if slope in roles.free}
