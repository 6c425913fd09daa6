"""Fisher scoring: Newton's method with the expected Hessian, refined by L-BFGS secants.

A step that fails is halved, or for a nonlinear model damped as by Levenberg and Marquardt.
See https://en.wikipedia.org/wiki/Scoring_algorithm and https://mathworld.wolfram.com/Levenberg-MarquardtMethod.html.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdelang.estimation.objective import Objective, Statistics
from sdelang.estimation.optimise.cholesky import ScaledCholesky
from sdelang.estimation.optimise.constraints import Boxed, Constrained
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.subspace import Subspace

Evaluate = Callable[[np.ndarray], Statistics]
Secant = tuple[np.ndarray, np.ndarray]  # a step, and the change of the score over it

_SECANTS = 8
_RETRIES, _SAMPLED_RETRIES, _STALLED_RETRIES = 30, 5, 2
# A damping is not worth a pass until it changes the step by this share.
_TELLING = 0.05
# In standard errors. Within this distance, rounding may be all that stops further progress.
_NEAR = 0.02
# In standard errors. A shorter step is not worth a pass of a sampled loss.
_WORTHWHILE = 2.0


@dataclass(frozen=True)
class Descent:
    theta: np.ndarray
    statistics: Statistics  # at the last point evaluated, a negligible step before `theta`
    converged: bool
    gain: float = 0.0  # by how much that last step lowers the loss
    pending: np.ndarray | None = None  # if not converged, the step that was wanted next
    last: np.ndarray | None = None  # that point, if it is not `theta`
    factor: ScaledCholesky | None = None  # of the information there, if it was needed
    secants: tuple[Secant, ...] = ()  # what the last steps showed of the curvature

    @property
    def evaluated(self) -> np.ndarray:
        return self.theta if self.last is None else self.last

    @property
    def value(self) -> float:
        return self.statistics.value - self.gain if self.statistics.usable else math.inf

    @property
    def bare_value(self) -> float:
        """For a likelihood, the part of the loss that is one: no regulariser, prior or noiseless state."""
        here = self.statistics
        bare = here.value - here.prior if here.residuals is None else here.residuals.negative_loglik[0]
        return float(bare) - self.gain


def descend(
    objective: Objective,
    theta: np.ndarray,
    subspace: Subspace,
    *,
    tolerance: float,
    passes: int,
    thinning: int = 1,
    nonlinear: bool | None = None,
    near: float = 0.0,
    known: Sequence[Secant] = (),
) -> Descent:
    """Minimise until the error left is about `tolerance` standard errors, in about `passes` at most.

    A step is shortened until the loss is defined and lower, so Σ stays positive on the data. It stays within
    the model's bounds, and the loss includes the model's priors.
    A step of under `near` standard errors is the last, and is taken on trust.
    """
    evaluate: Evaluate = functools.partial(objective, thinning=thinning)
    if subspace.mixing is None and (declared := Declared.of(objective.problem, subspace.indices)):
        evaluate, theta = Constrained(evaluate, declared), declared.inside(theta)
        subspace = Boxed(subspace.indices, subspace.span, None, declared)
    nonlinear = objective.nonlinear if nonlinear is None else nonlinear
    with objective.descending():
        descent = _descend(
            evaluate, theta, subspace, nonlinear, tolerance, passes, near, known, objective.stalls_within
        )
    if descent.pending is not None and objective.stalls_within:
        score = subspace.vector(descent.statistics.score)
        square = score @ ScaledCholesky(subspace.matrix(descent.statistics.information)).solve(score)
        descent = replace(descent, converged=descent.converged or bool(square < objective.stalls_within**2))
    if isinstance(evaluate, Constrained) and len(declared.held(descent.evaluated, descent.statistics.score)):
        # The errors are those that the curvature gives with every parameter free.
        descent = replace(descent, statistics=evaluate.whole(descent.evaluated), factor=None)
    return descent


def _descend(
    evaluate: Evaluate,
    theta: np.ndarray,
    subspace: Subspace,
    nonlinear: bool,
    tolerance: float,
    passes: int,
    near: float,
    known: Sequence[Secant],
    stalls_within: float,
) -> Descent:
    here = evaluate(theta)
    if not here.usable or not subspace.size:
        return Descent(theta, here, here.usable)
    secants = list(known)
    damping, previous = 0.0, 0.0
    counted = _Counted(evaluate)
    while counted.calls < passes:
        score, information = subspace.vector(here.score), subspace.matrix(here.information)
        factor = ScaledCholesky(information)
        newton = -factor.solve(score)
        distance = math.sqrt(max(-score @ newton, 0.0))
        step = _with_secants(factor, score, secants)
        rate = min(distance / previous, 1.0) if previous else 1.0
        if distance < here.scatter:
            return _polished(evaluate, theta, subspace, here, passes - counted.calls)
        if distance < near or (
            distance * rate < tolerance and distance < min(max(_NEAR, 300 * tolerance), 0.5)
        ):
            # This step is not checked, so it must be as small as the distance says.
            step = step if step @ information @ step < 9 * distance**2 else newton
            return Descent(
                subspace.move(theta, step),
                here,
                True,
                distance**2 / 2,
                last=theta,
                factor=factor,
                secants=tuple(secants),
            )

        # This near, the score of an approximate loss may disagree with its values, and no shorter step helps.
        retries = (
            _STALLED_RETRIES if distance < stalls_within else _SAMPLED_RETRIES if here.scatter else _RETRIES
        )
        outcome = _Search(counted, subspace, theta, here, nonlinear, retries).run(step, newton, damping)
        if outcome is None or (
            distance < _NEAR and rate == 1 and previous and outcome[1].value >= here.value
        ):
            return Descent(theta, here, distance < _NEAR, pending=newton)
        taken, there, damping = outcome
        change = subspace.vector(there.score) - score
        # A secant corrects for a model that is wrong, but misleads where the loss is far from quadratic.
        # Near the optimum it is always sound, and one outlier can make the loss far steeper than expected.
        steepness = taken @ change / (taken @ information @ taken)
        near_optimum = distance < 5 and not nonlinear
        plausible = 0.02 < steepness < (1e8 if near_optimum else 50) and (near_optimum or taken is step)
        secants = [*secants[1 - _SECANTS :], (taken, change)] if plausible and distance < 100 else []
        theta, here, previous = subspace.move(theta, taken), there, distance
    return Descent(theta, here, False, pending=taken)


def _polished(
    evaluate: Evaluate, theta: np.ndarray, subspace: Subspace, here: Statistics, passes: int
) -> Descent:
    """Finish a descent whose steps may be half noise, by half steps for as long as the loss falls.

    That noise grows with the number of parameters, so with many of them it hides a large gain.
    """
    while True:
        score, factor = subspace.vector(here.score), ScaledCholesky(subspace.matrix(here.information))
        newton, finished = -factor.solve(score), Descent(theta, here, True, factor=factor)
        if passes <= 0 or -score @ newton < _WORTHWHILE**2:
            return finished
        there = evaluate(theta := subspace.move(theta, newton / 2))
        if not there.usable or there.value >= here.value:
            return finished
        here, passes = there, passes - 1


@dataclass
class _Counted:
    evaluate: Evaluate
    calls: int = 0

    def __call__(self, theta: np.ndarray) -> Statistics:
        self.calls += 1
        return self.evaluate(theta)


def _with_secants(factor: ScaledCholesky, score: np.ndarray, secants: list[Secant]) -> np.ndarray:
    """Return the L-BFGS step, starting from the information. Scoring alone crawls on heavy-tailed data."""
    shares = []
    for step, change in reversed(secants):
        shares.append(step @ score / (step @ change))
        score = score - shares[-1] * change
    direction = factor.solve(score)
    for (step, change), share in zip(secants, reversed(shares), strict=True):
        direction = direction + (share - change @ direction / (step @ change)) * step
    return -direction


@dataclass(frozen=True)
class _Search:
    evaluate: Evaluate
    subspace: Subspace
    theta: np.ndarray
    here: Statistics
    nonlinear: bool
    retries: int

    def run(
        self, step: np.ndarray, newton: np.ndarray, damping: float
    ) -> tuple[np.ndarray, Statistics, float] | None:
        """Return a step that lowers the loss, the statistics after it, and the damping to try next."""
        score = self.subspace.vector(self.here.score)
        information = self.subspace.matrix(self.here.information)
        # Sampled values are dear, and too rough to show what a slight damping or a bend would gain.
        wanted, sampled, failed = step, bool(self.here.scatter), None
        for attempt in range(self.retries):
            if damping:
                step = -ScaledCholesky(information, damping).solve(score)
            while (
                failed is not None and self.nonlinear and np.all(abs(step - failed) < _TELLING * abs(failed))
            ):
                step = -ScaledCholesky(information, damping := 8 * damping).solve(score)
            there = self._at(failed := step)
            if self.nonlinear and not sampled and there.usable and not self._lowers(there, score @ step):
                corrected = self._corrected(step, there, damping)
                if self._lowers(again := self._at(corrected), score @ step):
                    step, there = corrected, again
            if self._lowers(there, score @ step):
                return step, there, damping / 10 if damping > 1e-9 else 0.0
            if self.nonlinear:
                damping = max(8 * damping, 0.1 if sampled else 1e-8)
            else:
                step = (wanted if attempt < 3 else newton) * 0.5 ** (attempt + 1)
        return None

    def _corrected(self, step: np.ndarray, there: Statistics, damping: float) -> np.ndarray:
        """Return a step to try in place of one that failed."""
        score = self.subspace.vector(there.score)
        down, up = self.subspace.vector(self.here.score) @ step, score @ step
        # If the slopes at both ends account for the rise, the loss is a parabola, only steeper than was expected.
        if up > 0 and abs(there.value - self.here.value - (down + up) / 2) < -_TELLING * down:
            return step * down / (down - up)
        # A straight step leaves a curved valley, so a corrector step brings it back.
        return step - ScaledCholesky(self.subspace.matrix(there.information), max(damping, 1e-4)).solve(score)

    def _at(self, step: np.ndarray) -> Statistics:
        return self.evaluate(self.subspace.move(self.theta, step))

    def _lowers(self, there: Statistics, slope: float) -> bool:
        rounding = 1e-13 * (abs(self.here.value) + self.here.count) + self.here.scatter
        return there.usable and there.value <= self.here.value + 0.05 * min(slope, 0) + rounding
