"""The interface of an estimator: what it is given, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from sdelang.data.trajectories import OnDisk, Trajectories
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.record import Finding
from sdelang.estimation.innovations import Innovations, Reported
from sdelang.estimation.notes import Note
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.problem.problem import Problem
from sdelang.language.fitted import Expansion
from sdelang.language.model import Model

Data = Trajectories | OnDisk
Outcome = TypeVar("Outcome")


class TrainedNetwork(NamedTuple):
    """A function that was estimated outside θ, and so has no standard errors."""

    expansion: Expansion
    arguments: tuple[sp.Expr, ...]
    sample: np.ndarray  # of its arguments on the data


@dataclass(frozen=True)
class Estimate:
    """What an estimator found, still in the coordinates of the computation."""

    options: Options
    solutions: tuple[Solution, ...]  # one for each group of estimands that was solved for in turn
    loglik: float
    notes: tuple[Note, ...] = ()
    measurement_covariance: np.ndarray | None = None
    increments: int = 0  # how many the likelihood is of, if it is known to count them itself
    networks: tuple[TrainedNetwork, ...] = ()
    network_weights: int = 0
    per_path: tuple[Any, ...] = ()  # a `PerPathEstimate` for each such parameter
    others: tuple[np.ndarray, ...] = ()  # values of θ at which the search found the loss about as low
    intervals: Mapping[str, tuple[float, float]] = field(
        default_factory=dict
    )  # at 95%, where a ± would mislead

    @property
    def problem(self) -> Problem:
        return self.solutions[-1].objective.problem

    @property
    def theta(self) -> np.ndarray:
        return self.solutions[-1].descent.theta

    @property
    def left_out(self) -> np.ndarray:
        """Which of the user's terms are held at zero."""
        return self.solutions[-1].left_out

    @property
    def degrees_of_freedom(self) -> float:
        return sum(solution.degrees_of_freedom for solution in self.solutions)


class Summary(NamedTuple):
    """An estimate in the user's terms."""

    model: Model  # with no unknowns left
    estimates: dict[str, Any]
    loglik: float
    increments: int
    degrees_of_freedom: float
    variance_inflation: float
    notes: tuple[Note, ...]
    extras: Mapping[str, Any]  # the fields of a `Fit` that only some estimators fill


@dataclass(frozen=True)
class Allowance(Generic[Outcome]):
    """An estimate whose errors allow for its innovations, with what the checks need to know of it."""

    estimate: Outcome
    widened: bool = False
    reported: Reported | None = None
    findings: tuple[Finding, ...] = ()


class Estimator(ABC, Generic[Outcome]):
    """One way to estimate a model. `fit` knows nothing else of it."""

    @abstractmethod
    def estimate(self, model: Model, data: Data, options: Options) -> Outcome:
        """Return a frozen record of what was found, such as an `Estimate`."""

    @abstractmethod
    def innovations(self, estimate: Outcome) -> Innovations:
        """Return the one-step prediction errors at the estimate, for the checks."""

    def allowing_for(self, estimate: Outcome, innovations: Innovations) -> Allowance[Outcome]:
        """Return the estimate with errors that allow for heavy tails and clusters among these innovations."""
        return Allowance(estimate)

    @abstractmethod
    def summarise(self, estimate: Outcome) -> Summary:
        """Return the estimate in the user's terms."""
