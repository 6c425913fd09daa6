"""The objective: a loss on the data as a function of θ. Solvers and selection know nothing else of an estimator."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import Estimand
from sdelang.errors import FitError
from sdelang.estimation.diagnostics.excess import Excess
from sdelang.estimation.notes import Note
from sdelang.estimation.problem.problem import Problem
from sdelang.estimation.problem.subspace import Subspace
from sdelang.progress import advance

_PASSES, _NONLINEAR_PASSES = 120, 1500
# With many increments the standard errors are tiny and passes are dear, so more of an error may be left.
_TOLERANCES, _AT_COUNTS = (1e-6, 3e-3, 1e-2), (5e5, 1e6, 5e6)


class ResidualSums(NamedTuple):
    """Further sums of a Gaussian likelihood. All but the first have an entry for each state."""

    negative_loglik: np.ndarray  # without regularisers, priors and the equations that have no noise
    squares: np.ndarray  # of the residuals, over their steps
    standardised: np.ndarray  # the same, over the model's variance
    floored: np.ndarray  # the increments at which that variance was raised to its floor


@dataclass(frozen=True)
class Statistics:
    """The loss, its gradient and its expected Hessian, each summed over `count` increments."""

    value: float
    undefined: int  # increments at which the loss is NaN or infinite
    count: int
    score: np.ndarray
    information: np.ndarray
    score_variance: np.ndarray | None = None  # for sandwich errors, where the loss is no likelihood
    residuals: ResidualSums | None = None
    prior: float = 0.0  # the part of the value that a prior adds
    scatter: float = (
        0.0  # the standard errors by which sampling blurs the step to the minimum, and so the value
    )

    @functools.cached_property
    def usable(self) -> bool:
        return bool(np.isfinite(self.value + self.score.sum() + self.information.trace()))


class Objective(ABC):
    """Call it with θ, and with a `thinning` n to sum over about one part in n of the data.

    Only `_sum` is needed. The other methods let an objective tell the one driver what it cannot know.
    """

    mixing: np.ndarray | None = None  # if given, derivatives by the parameters are taken along its columns
    nuisance: tuple[Estimand, ...] = ()  # what moves with the estimands, but is not reported
    regularisers: tuple[float, ...] = ()  # strengths to try in turn, if the loss has no minimum without
    separable = (
        False  # whether it is least squares in a linear drift, so that variable projection finds a start
    )
    dear_derivatives = False  # whether each direction costs a pass, so that a whole library is never fitted
    stalls_within = (
        0.0  # if the loss has kinks, a descent that stops within so many standard errors has arrived
    )

    def __init__(self, problem: Problem, estimands: tuple[Estimand, ...]) -> None:
        self.problem, self.estimands = problem, estimands
        self.parameters = [estimand for estimand in estimands if isinstance(estimand, sp.Symbol)]
        # The loss sees these through the drift alone, so a search finds them before the noise.
        self.in_drift = [estimand for estimand in estimands if estimand in problem.roles.drift_only]
        self.penalty: np.ndarray | None = None
        self._last: tuple[object, Statistics] | None = None

    @abstractmethod
    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics: ...

    @property
    def nonlinear(self) -> bool:
        """Whether the loss may be far from quadratic."""
        return self.problem.roles.nonlinear

    @property
    def passes(self) -> int:
        """The most passes over the data that a descent may take."""
        return _NONLINEAR_PASSES if self.nonlinear else _PASSES

    @property
    def is_dear(self) -> bool:
        """Whether a pass takes so long that a profile must wait until it is asked for."""
        return False

    def tolerance(self, count: int) -> float:
        """Return the error, in standard errors, that a descent may leave on so many increments."""
        return float(np.interp(count, _AT_COUNTS, _TOLERANCES))

    def descending(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which a trial that is far worse than the last may be given up as undefined."""
        return contextlib.nullcontext()

    def within(self, subspace: Subspace) -> Self:
        """Return an objective whose derivatives need hold only in this subspace."""
        return self

    def with_mixing(self, mixing: np.ndarray) -> "Objective | None":
        """Return the objective with derivatives along these columns, if it can mix them before it sums."""
        return None

    def regularise(self, strength: float, theta: np.ndarray) -> None:  # noqa: B027
        """Apply one of `regularisers`, scaled to the residuals at θ. A strength of zero removes it."""

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        """Return a finer approximation of the loss if θ needs one, and else this one. A `rough` one is for a sample."""
        return self

    def start_among(self, thetas: Sequence[np.ndarray]) -> tuple[Self, np.ndarray] | None:
        """Return one of these starts at which the loss is defined, with the objective for which it is."""
        return next(((self, theta) for theta in thetas if self(theta).usable), None)

    def undefined(self, theta: np.ndarray, place: str | None = None) -> FitError:
        """Return the error for a loss that is not defined at θ."""
        guess = ", or give starting values with initial={...}" if self.parameters else ""
        return FitError(
            f"The likelihood is not defined at {place or 'the data'}: there the noise is zero or negative, or a root, "
            "power or logarithm is outside its domain. Leave such points out with "
            f"SDE(..., bounds={{{self.problem.model._state[0]}: (low, high)}}), change the model{guess}."
        )

    def require_sound(self, theta: np.ndarray, converged: bool, rough: bool = False) -> None:  # noqa: B027
        """Raise a FitError if a descent, or a `rough` one on a sample, has ended where no estimate can be."""

    def losses(self, thetas: np.ndarray) -> np.ndarray:
        """Return the loss at each row, without its derivatives if those are dear."""
        return np.array([self(theta).value for theta in thetas])

    def notes(self, theta: np.ndarray) -> Iterable[Note]:
        """Return what a reader should know of an estimate."""
        return ()

    def excess(self, theta: np.ndarray) -> Excess | None:
        """Return by how much heavy tails make the scores vary beyond what the information says, if they do."""
        return None

    def __call__(self, theta: np.ndarray, thinning: int = 1) -> Statistics:
        key = (theta.tobytes(), thinning)
        if self._last is None or self._last[0] != key:
            self._last = key, self._penalised(self._sum(theta, thinning), theta)
            advance("passes")
        return self._last[1]

    def remember(self, theta: np.ndarray, plain: Statistics) -> None:
        """Take these for the sums over all the data at θ, which are known without a pass."""
        self._last = (theta.tobytes(), 1), self._penalised(plain, theta)

    def penalise(self, penalty: np.ndarray, theta: np.ndarray) -> None:
        """Add ½ θᵀ penalty θ from now on, without another pass over the data at this θ."""
        plain, self.penalty = self(theta), penalty
        assert self._last is not None
        self._last = self._last[0], self._penalised(plain, theta)

    def _penalised(self, plain: Statistics, theta: np.ndarray) -> Statistics:
        if self.penalty is None:
            return plain
        gradient = np.einsum("ij,j->i", self.penalty, theta)
        return replace(
            plain,
            value=plain.value + theta @ gradient / 2,
            prior=theta @ gradient / 2,
            score=plain.score + gradient,
            information=plain.information + self.penalty,
        )
