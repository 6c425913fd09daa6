"""The GMM objective: half the squared length of the moment conditions, in units of their own variance.

That variance is a HAC estimate (Newey and West, NBER Technical Working Paper 55, 1986), cut off at the
residuals' known order. The information is then the inverse of the sandwich covariance, and differences of
the loss are Wald statistics. So the solver, the errors and the selection are those of a likelihood.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from sdelang.derive.moments.conditions import Correction
from sdelang.estimation.estimator import Estimate
from sdelang.estimation.objective import Objective, Statistics

# Sums over a few lags need not make a variance. In units of its diagonal, none is taken to be less.
_LEAST_VARIANCE = 0.02


class Sums(NamedTuple):
    equations: np.ndarray
    jacobian: np.ndarray
    windows: int
    measurement: np.ndarray  # the estimate of Λ


def undamped(measurement: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Return the Λ that shows as `measurement` once the drift has damped it, unless too little of it would show."""
    # Beside far larger entries, an eigenvalue is lost in rounding.
    least = max(0.1, 1e-14 * abs(damping).max())
    if np.isfinite(damping + measurement).all() and np.linalg.eigvals(damping).real.min() > least:
        measurement = scipy.linalg.solve_continuous_lyapunov(damping / 2, measurement)
    return (measurement + measurement.T) / 2


class MomentConditions(Objective):
    """The instruments are those of `pilot`, an ordinary fit."""

    def __init__(self, pilot: Estimate, correction: Correction) -> None:
        super().__init__(pilot.problem, pilot.problem.roles.free)
        self.correction = correction
        self._pilot = pilot.theta
        self._prior = pilot.solutions[-1].objective.penalty
        self.windows: Any = pilot.problem.increments.windows(correction.window_length)
        self.measurement: np.ndarray | None = None  # the Λ that the residuals allow for
        covariance_factor = pilot.solutions[-1].covariance_factor.copy()
        covariance_factor[self.problem.indices(self.problem.nuisance)] = 0
        self._whitening = covariance_factor[:, covariance_factor.any(axis=0)].T
        self._known: tuple[np.ndarray, int, Sums] | None = None

    @abstractmethod
    def _sums(self, theta: np.ndarray, thinning: int) -> Sums: ...

    @abstractmethod
    def _variance(self, theta: np.ndarray, thinning: int) -> np.ndarray:
        """The variance of the equations over all the data, estimated from this thinning of it."""

    @abstractmethod
    def reported(self, measurement: np.ndarray) -> tuple[np.ndarray, str]:
        """Λ as a matrix, and its standard deviations in words."""

    def sums(self, theta: np.ndarray, thinning: int = 1) -> Sums:
        if self._known is not None and self._known[1] == thinning:
            centre, _, known = self._known
            if self._is_affine() or np.array_equal(centre, theta):
                return known._replace(equations=known.equations + known.jacobian @ (theta - centre))
        self._known = theta.copy(), thinning, self._sums(theta, thinning)
        return self._known[2]

    def _is_affine(self) -> bool:
        """Whether one pass gives the sums at every θ. With noise alone, that holds once θ is near the solution."""
        near = self.measurement is not None and not self.correction.coarse
        return not self.problem.roles.nonlinear and (near or not self.correction.noisy)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        equations, jacobian, count, _ = self.sums(theta, thinning)
        share = max(count, 1) / self.windows.count
        if self._prior is not None:
            equations = equations + share * self._prior @ theta
            jacobian = jacobian + share * self._prior
        misfit, slopes = (self._whitening @ part / math.sqrt(share) for part in (equations, jacobian))
        return Statistics(misfit @ misfit / 2, 0, count, misfit @ slopes, slopes.T @ slopes)

    def allow_for(self, measurement: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(measurement) if measurement.ndim == 2 else (measurement, None)
        values = np.maximum(values, 0)
        self.measurement = values if vectors is None else vectors * values @ vectors.T
        self._known = None
        self._last = None

    def weigh_by_variance(self, theta: np.ndarray, thinning: int) -> None:
        variance = self._variance(theta, thinning) + (0 if self._prior is None else self._prior)
        white = self._whitening @ variance @ self._whitening.T
        scales = 1 / np.sqrt(np.maximum(abs(white.diagonal()), 1e-300))
        values, vectors = np.linalg.eigh(white * scales * scales[:, None])
        self._whitening = (
            (vectors / np.sqrt(np.maximum(abs(values), _LEAST_VARIANCE))).T * scales @ self._whitening
        )
        self._last = None
