"""The likelihood by a continuous–discrete Gaussian filter: the prediction-error method.

It is Kalman's filter for a linear model, and exact. Otherwise the states are taken as Gaussian between observations.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import sympy as sp

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.errors import FitError
from sdelang.estimation.combinations import Options, has_skewed_law
from sdelang.estimation.driver.resolution import carried_over
from sdelang.estimation.driver.start import borrowed_from
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.likelihood import Borrowed, Guesses, Likelihood, PathSums, Standing
from sdelang.estimation.likelihoods.kalman import accuracy
from sdelang.estimation.likelihoods.kalman.accuracy import divergence, loss_at
from sdelang.estimation.likelihoods.kalman.differences import Differences
from sdelang.estimation.likelihoods.kalman.innovations import filter_innovations
from sdelang.estimation.likelihoods.kalman.laws import HEAVY, NORMAL, has_heavy_tails
from sdelang.estimation.likelihoods.kalman.observability import (
    require_observable,
    require_seen,
    require_stable,
    unstable,
)
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory
from sdelang.estimation.likelihoods.kalman.scan import aliased
from sdelang.estimation.likelihoods.kalman.starting import (
    needs_better_bases,
    scanned_starts,
    scattered_starts,
    with_starts,
)
from sdelang.estimation.notes import CAUTION, NOT_POSITIVE, Note
from sdelang.estimation.objective import Statistics
from sdelang.estimation.optimise.cholesky import unit_scales
from sdelang.estimation.optimise.identifiability import refuse_dependent
from sdelang.estimation.problem.subspace import Subspace, subspace_without
from sdelang.language.model import Model

# The error left, in standard errors, at these numbers of points.
_TOLERANCES, _AT_COUNTS = (1e-5, 3e-3), (1e3, 5e3)
_UPHILL = 5.0  # a step that loses this much may still be bent back into a curved valley
_MOST_SUBSTEPS = 32  # on a sample
_SETTLED, _ROUGHLY_SETTLED = 0.02, 0.1  # the log-likelihood that moving the hidden starts may still change
_UNSEEN = 4.0  # time scales in a step
_NOTICEABLE = 0.03  # standard deviations of error in a prediction, which 1,000 points resolve
_NEGATIVE = 0.01  # the share of the data on which a variance may be


class KalmanLikelihood(Likelihood):
    """It has derivatives only within its subspace, since each direction costs a run of the filter."""

    problem: FilterProblem
    nonlinear, dear_derivatives, passes = True, True, 80
    stalls_within = 0.5  # floors and bounds put kinks in the loss
    sample_thinning = 3  # any thinning stands for the problem's one sample

    def __init__(
        self, problem: FilterProblem, robust: bool = False, subspace: Subspace | None = None
    ) -> None:
        super().__init__(problem, problem.roles.free)
        self._robust, self._ceiling = robust, math.nan
        self._subspace = subspace or subspace_without(problem, self.estimands, problem.left_out)

    @classmethod
    def of(cls, model: Model, data: Any, options: Options) -> Self:
        require_seen(problem := FilterProblem(model, data, options.client))
        problem.most_substeps = options.most_substeps or problem.most_substeps
        return cls(problem, options.robust)

    def on(self, problem: FilterProblem) -> Self:
        return type(self)(problem, self._robust)

    def within(self, subspace: Subspace) -> Self:
        return self._variant(self.problem, subspace)

    def _variant(self, problem: FilterProblem, subspace: Subspace | None = None) -> Self:
        variant = type(self)(problem, self._robust, subspace or self._subspace)
        variant.penalty = self.penalty
        return variant

    @functools.cached_property
    def _differences(self) -> Differences:
        return Differences(self.problem, self._subspace)

    def tolerance(self, count: int) -> float:
        return float(np.interp(self.problem.increments.count, _AT_COUNTS, _TOLERANCES))

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        with np.errstate(all="ignore"), ONE_BLAS_THREAD:
            yield

    @contextlib.contextmanager
    def descending(self) -> Iterator[None]:
        self._ceiling = math.inf
        try:
            yield
        finally:
            self._ceiling, self._last = math.nan, self._last if self._last and self._last[1].usable else None

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        records = self.problem.records if thinning == 1 else self.problem.sample
        # A trial that is no better needs no derivatives, which cost a run each.
        limited = self._ceiling < math.inf and self._subspace.size > 4
        if limited and not loss_at(self.problem, theta, records) <= self._ceiling + 1e-9 * abs(self._ceiling):
            return Statistics(math.inf, 1, 0, 0 * theta, np.zeros((len(theta),) * 2))
        here = self._differences.statistics(theta, records)
        if here.usable and not math.isnan(self._ceiling):
            self._ceiling = self._penalised(here, theta).value + _UPHILL
        return here

    def sampled(self, theta: np.ndarray) -> float:
        return loss_at(self.problem, theta, self.problem.sample)

    def by_path(self, theta: np.ndarray, estimands: tuple[Estimand, ...]) -> PathSums:
        problem = self.problem
        assert isinstance(problem.records, InMemory)
        subspace = subspace_without(problem, estimands, problem.left_out)
        return Differences(problem, subspace).by_path(theta, problem.records)

    def innovations(self, theta: np.ndarray) -> Innovations:
        return filter_innovations(self.problem, theta)

    def excess(self, theta: np.ndarray) -> None:
        """Return nothing: the library is judged from small fits, whose tails may only show the terms that they lack."""

    def first_states(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = self.problem.records
        assert isinstance(part, InMemory)
        means = self.problem.smoothed(theta, part)[0]
        rows = part.data._first_known(means)
        return part.data._clock.at(rows, part.data._lengths), means[rows]

    def pilot(self, guesses: Guesses) -> tuple[Model, Any] | None:
        """Return the model on rough states, if they can all be read off the data and its likelihood may be rugged.

        A model without noise is given some, which is shooting afresh from every point.
        """
        problem, roles = self.problem, self.problem.roles
        nonlinear = estimands_in(roles.drift).intersection(roles.free) - {*roles.linear_drift, *guesses}
        model, dim = problem.model._latent, len(problem.space.state)
        if problem.space.unreadable or (model.noises and not nonlinear):
            return None
        if not model.noises:
            sizes = sp.diag(*sp.symbols(f"noise_of_the_pilot:{dim}"), sp.zeros(model._template.inputs, 0))
            rows = (tuple(map(tuple, matrix.tolist())) for matrix in (sizes, sp.eye(dim)))
            model = model._with_equations(model._template.with_noises(*rows))
        return model, problem.increments.sampled.data

    def proposals(self, guesses: Guesses, borrowed: Borrowed) -> list[tuple[Self, np.ndarray]]:
        # A θ that leaves a state undetermined spends fewer values on it, and all must be judged on the same.
        space = self.problem.space
        problem = self.problem.tuned(skipped=max(self.problem.given, len(space.state) - len(space.starts)))
        found = [(self.on(tuned), theta) for tuned, theta in scanned_starts(problem, guesses, borrowed)]
        likelihood, theta = found[0]
        if accuracy.collapses(likelihood.problem, theta):
            # Without its start the model has no such pole, and its estimate lies near the sound optimum.
            model, theta = problem.model._with_equations(problem.model._template.unstarted), theta.copy()
            drift = {
                p: theta[problem.places[p].start]
                for p in problem.roles.drift_only
                if isinstance(p, sp.Symbol)
            }
            parts = borrowed_from(
                lambda: self.of(model, problem.data, Options()), problem, {**drift, **guesses}
            )
            for estimand, part in parts.items():
                theta[problem.places[estimand]] = part
            found.append((likelihood, theta))
        return found

    def restarts(self, guesses: Guesses, theta: np.ndarray) -> Iterator[np.ndarray]:
        return scattered_starts(self.problem, guesses, theta)

    def standing(self, theta: np.ndarray, converged: bool) -> Standing:
        trials = self.problem.trials(theta[None])
        spurious = aliased(self.problem, trials) | unstable(self.problem, trials)
        return Standing.SPURIOUS if spurious[0] or accuracy.collapses(self.problem, theta) else Standing.OPEN

    def adapted(self, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        problem = self.problem
        if needs_better_bases(problem):
            better = problem.with_states(problem.smoothed(theta, InMemory(problem.excerpt))[0])
            theta = carried_over(problem, theta[:, None], better)[:, 0]
            problem = with_starts(better.tuned(anchor=None), theta) if better.tuning.anchor else better
        problem = accuracy.with_floors(problem.tuned(skipped=problem.given), theta)
        require_observable(problem, theta)
        if self._robust and has_heavy_tails(*accuracy.innovations_at(problem, theta, problem.sample)):
            problem = problem.tuned(law=HEAVY)
        problem = accuracy.with_enough_overlap(
            accuracy.with_enough_substeps(problem, theta), theta, problem.sample
        )
        return self.on(problem), theta

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        """Return the filter with the substeps, the overlap, the law and the hidden starts that θ asks for."""
        problem, count = self.problem, round(self.problem.usual_step / self.problem.tuning.substep)
        records = problem.sample if rough else problem.records
        finer = accuracy.with_enough_substeps(problem, theta, count, _MOST_SUBSTEPS if rough else None)
        if not rough:
            finer = accuracy.with_enough_overlap(finer, theta, records)
            # A noise that varies with the state may have explained the tails.
            if self._robust and finer.tuning.law == HEAVY:
                heavy = has_heavy_tails(*accuracy.innovations_at(finer, theta, finer.sample))
                finer = finer if heavy else finer.tuned(law=NORMAL)
        settled = all(
            getattr(finer.tuning, name) == getattr(problem.tuning, name)
            for name in ("substep", "overlap", "law")
        )
        if problem.space.needs_initial_value and (problem.size or rough):
            finer = with_starts(finer, theta)
            change = abs(loss_at(finer, theta, records) - loss_at(problem, theta, records))
            settled &= change < (_ROUGHLY_SETTLED if rough else _SETTLED)
        return (
            self
            if settled or not (rough or np.isfinite(loss_at(finer, theta, records)))
            else self._variant(finer)
        )

    def start_among(self, thetas: Sequence[np.ndarray]) -> tuple[Self, np.ndarray] | None:
        """Return the best start. What suits a sample may fail on all the data, so flatter functions are tried too."""
        problem = self.problem
        for share in (1.0, 0.5, 0.1, 0.0) if problem.unknowns else (1.0,):
            flatter = [_flattened(problem, theta, share) for theta in thetas]
            for finer in (problem, problem.tuned(substep=problem.tuning.substep / 4)):
                values = np.nan_to_num(
                    [loss_at(finer, theta, problem.records) for theta in flatter], nan=np.inf, posinf=np.inf
                )
                if values.min() < np.inf:
                    return self._variant(finer), flatter[int(np.argmin(values))]
        raise self.undefined(thetas[0])

    def undefined(self, theta: np.ndarray, place: str | None = None) -> FitError:
        return divergence(self.problem, theta)

    def require_sound(self, theta: np.ndarray, converged: bool, rough: bool = False) -> None:
        problem, subspace = self.problem, self._subspace
        lost = rough and not converged and problem.hidden and problem.unknowns
        if lost and accuracy.fastest_rate(problem, theta) * problem.usual_step > _UNSEEN:
            raise FitError(
                "The hidden states relax too fast to be seen at this step: the best time scale keeps shrinking. "
                "Leave them out, or sample more finely."
            )
        if problem.space.stationary and not rough:
            require_stable(problem, theta)
        has_priors = self.penalty is not None or problem.model._knowledge.priors
        if rough or has_priors or (problem.unknowns and not converged):
            return
        # Differences blur an exact dependence, so the test is coarser than for exact derivatives.
        self(theta)
        fisher = self._differences.fisher
        scales = unit_scales(fisher)
        sizes, directions = np.linalg.eigh(fisher * scales * scales[:, None])
        if (null := sizes < 100 * self._differences.size**2).any():
            if accuracy.collapses(problem, theta):
                raise FitError(
                    "The fitted start sits on the first reading, and the error of measurement has shrunk to nothing. "
                    "The likelihood has no bound there. Leave start out, or give it a law with a fixed spread."
                )
            refuse_dependent(
                problem, subspace, fisher, subspace.displacement(scales[:, None] * directions[:, null])
            )

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        problem = self.problem
        return problem.losses(thetas, problem.trials(thetas), problem.records)

    def notes(self, theta: np.ndarray) -> Iterator[Note]:
        problem = self.problem
        if has_skewed_law(problem.model, problem.data):
            yield Note(
                "The filter took each law by its mean and variance, which is rough for small counts or a skewed law. "
                "Leave method out to use a particle filter.",
                CAUTION,
            )
        if problem.tuning.law == HEAVY:
            yield Note(
                "The innovations have heavy tails, and were given Student's law of 4 degrees of freedom."
            )
        if (error := accuracy.unsettled_error(problem, theta)) > _NOTICEABLE:
            yield Note(
                f"The filter's substeps did not settle: its predictions may be off by {error:.2g} standard deviations. "
                "Smooth any sharp switch or pulse in the model, or sample more finely.",
                CAUTION,
            )
        if problem.space.learned_noise:
            # The filter holds a variance above its floor, and so would not notice.
            shares = np.mean(problem.variances_at(theta, problem.sampled_points(2000)) < 0, axis=1)
            if shares.max() > _NEGATIVE:
                yield Note(
                    f"The fitted variance of {problem.model.state[int(np.argmax(shares))]} is negative on "
                    f"{shares.max():.0%} of the data, where a simulation takes it as zero. A smaller space for the "
                    "noise avoids this.",
                    NOT_POSITIVE,
                )


def _flattened(problem: FilterProblem, theta: np.ndarray, share: float) -> np.ndarray:
    """Return θ with only this share of how each unknown varies."""
    theta = theta.copy()
    for unknown in problem.unknowns:
        weights, one = theta[problem.places[unknown]], problem.bases[unknown.index].one
        weights[:] = share * weights + (1 - share) * one * (one @ weights) / (one @ one)
    return theta
