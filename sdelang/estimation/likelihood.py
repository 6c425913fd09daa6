"""The interface of a likelihood: an objective that can also be started, summed path by path, and checked."""

import contextlib
import enum
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from sdelang.derive.model.dependence import Estimand
from sdelang.errors import FitError
from sdelang.estimation.diagnostics.excess import Excess, excess_of
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.objective import Objective
from sdelang.estimation.problem.problem import Problem
from sdelang.language.model import Model

# The user's starting values by estimand, and by the number of a state for a hidden one.
Guesses = Mapping[Any, float]
# What the fit of a simpler model found for each estimand that it shares: a part of θ.
Borrowed = Mapping[Estimand, np.ndarray]


class Loglik(NamedTuple):
    """The log-likelihood at a fixed θ. It means little if any increments are counted here as faulty."""

    value: float
    increments: int
    undefined: int
    not_positive: int = 0  # the increments at which Σ is not


class PathSums(NamedTuple):
    """The loss of each path, with its derivatives by θ. The first axis is the path."""

    value: np.ndarray
    score: np.ndarray
    rows: np.ndarray  # the rows of each path's information for the parameters that differ between paths
    information: np.ndarray  # all of it, summed over the paths

    @classmethod
    def zeros(cls, problem: Problem) -> "PathSums":
        paths, size = len(problem.offsets), problem.size
        shapes = (paths,), (paths, size), (paths, len(problem.varying), size), (size, size)
        return cls(*(np.zeros(shape) for shape in shapes))


class Standing(enum.IntEnum):
    """How the optimum that one start leads to ranks among its rivals."""

    CLEAR = 0  # no other start need be tried
    OPEN = 1
    SPURIOUS = 2  # any other is better, whatever its loss


class Likelihood(Objective):
    """The negative log-likelihood of a problem. Subclasses differ in how they integrate out what is hidden."""

    sample_thinning = 1  # of the sample on which starts are compared

    @abstractmethod
    def on(self, problem: Any) -> Self:
        """Return the same likelihood without priors, for a variant of its problem: other bases, offsets or data."""

    @abstractmethod
    def by_path(self, theta: np.ndarray, estimands: tuple[Estimand, ...]) -> PathSums:
        """Return each path's loss, at its own offsets from θ, with the derivatives by these estimands."""

    @abstractmethod
    def innovations(self, theta: np.ndarray) -> Innovations:
        """Return the one-step prediction errors of a sample, for the checks."""

    def computing(self) -> contextlib.AbstractContextManager[object]:
        """Return the context in which to work with it. Trial points overflow as a matter of course."""
        return np.errstate(all="ignore")

    def sampled(self, theta: np.ndarray) -> float:
        """Return the loss on the sample."""
        return self(theta, self.sample_thinning).value

    def first_states(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the first time at which each path's state is known, and that state."""
        data, moved = self.problem.paths, len(self.problem.model.state)
        states = data._rows[:, list(self.problem.increments.sampled.columns[:moved])]
        rows = data._first_known(states)
        return data._clock.at(rows, data._lengths), states[rows]

    def loglik(self, theta: np.ndarray) -> Loglik:
        """Return the log-likelihood of all the data."""
        here = self(theta)
        return Loglik(here.prior - here.value, here.count, here.undefined)

    def excess(self, theta: np.ndarray) -> Excess | None:
        return excess_of(self.innovations(theta)) if self.problem.roles.noise else None

    def pilot(self, guesses: Guesses) -> tuple[Model, Any] | None:
        """Return a simpler model and its data, whose fit by Euler's likelihood would help to find a start."""
        return None

    def proposals(self, guesses: Guesses, borrowed: Borrowed) -> Iterable[tuple[Self, np.ndarray]]:
        """Return rival starts, each with the likelihood that is tuned to it. A `separable` one needs none."""
        return ()

    def restarts(self, guesses: Guesses, theta: np.ndarray) -> Iterator[np.ndarray]:
        """Yield scattered starts without end, if the loss may have optima that the proposals miss. θ is their best."""
        return iter(())

    def standing(self, theta: np.ndarray, converged: bool) -> Standing:
        """Return how the end of a descent from one of the proposals ranks."""
        return Standing.OPEN

    def canonical(self, theta: np.ndarray) -> np.ndarray:
        """Return the one that is reported of all the θ that differ only in their labels."""
        return theta

    def adapted(self, theta: np.ndarray) -> tuple[Self, np.ndarray]:
        """Return the likelihood made ready for all the data once the start θ is found, and θ in its terms."""
        return self, theta

    def explained(self, error: FitError, theta: np.ndarray) -> FitError:
        """Return a better account of why a fit from θ failed, or else the error itself."""
        return error
