"""Innovations: a fit's one-step prediction errors along some runs of the data. The diagnostics see nothing else.

Arrays are (runs, steps, members, dim). The members of a frame are its particles or a field's modes; a path has one.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdelang.estimation.combinations import Remedy
from sdelang.estimation.increments.paths import IncrementSource
from sdelang.estimation.small_arrays import pairs_below

# The checks that only some estimators need. The others are always made.
OPTIONAL_CHECKS = frozenset(
    {
        "measurement noise",
        "changing noise",
        "drift form",
        "noise form",
        "variance",
        "strays",
        "step bias",
        "paths",
        "walls",
    }
)


class Runs(NamedTuple):
    """The data and the model at each sampled increment."""

    states: np.ndarray
    changes: np.ndarray
    drift: np.ndarray
    responses: np.ndarray  # the drift's change from each point to the next, but for switches in time
    times: np.ndarray  # with one member and one dim
    steps: np.ndarray  # likewise
    keep: np.ndarray  # with one dim
    whitening: np.ndarray  # Σ's inverse root at each point; its rows are those of the states with noise

    @np.errstate(all="ignore")
    def whitened(
        self, residuals: np.ndarray, length: np.ndarray, keep: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return residuals over this length of time in units of the noise, and which count. The others are zero."""
        values = np.einsum("...ij,...j->...i", self.whitening[:, : keep.shape[1]], residuals) / np.sqrt(
            length
        )
        keep = keep & np.isfinite(values).all(axis=-1, keepdims=True)
        return np.where(keep, values, 0.0), keep


class Series(NamedTuple):
    """The data at each innovation."""

    states: np.ndarray  # just before it
    changes: np.ndarray
    times: np.ndarray  # with one member and one dim
    steps: np.ndarray  # likewise


class StepLimit(NamedTuple):
    """The step, over the fastest time scale, beyond which an estimator is biased."""

    ratio: float
    effect: str  # ends the sentence that gives a step's own ratio; it may use the field {bias}
    remedies: tuple[Remedy, ...] = ()


@dataclass(frozen=True)
class Innovations:
    values: np.ndarray  # standard normal if the model holds, for the states with noise
    keep: np.ndarray
    series: Series
    source: IncrementSource  # the data that the runs were taken from
    names: Sequence[object]  # of the states
    covariates: Mapping[str, np.ndarray]  # what the values must not depend on, each with one dim
    arguments: Mapping[str, np.ndarray]  # a sample of each variable over which the fit should be trusted
    step_limit: StepLimit
    # A likelihood of increments gives the model along the runs. Any other gives the change that it predicted.
    runs: Runs | None = None
    predicted: np.ndarray | None = None  # in units of the values
    noise_free: Sequence[int] = ()  # the states whose equations have no noise at all
    by_mode: bool = False  # whether the members are modes, which each have a time scale of their own
    checks: frozenset[str] = OPTIONAL_CHECKS
    steps_spanned: int = 1  # by each value
    first_free_lag: int = 1  # from which the values should be uncorrelated
    robust_errors: bool = False  # whether the standard errors allow for heavy tails
    fitted_errors: bool = False  # whether every column has an error of measurement whose size was estimated
    rate: float = 0.0  # the fastest, if there are no runs to show it
    resolution: float | None = None  # the shortest steps, for a method that is right over the longer ones too
    paths: np.ndarray | None = None  # (runs, steps): the path of each, if that is known
    # For some changes of θ and some of the counted points: how much each would raise the mean of the `residuals`.
    derivatives: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    jump_probability: Callable[[], np.ndarray] | None = None  # of each increment, if the model has jumps

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, ...]:
        """The run, the step and the member of each point that counts."""
        return np.nonzero(self.keep[..., 0])

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The values there: (states with noise, points)."""
        return self.at_places(self.values)

    def at_places(self, array: np.ndarray) -> np.ndarray:
        """Return any array along the runs, as (dim, points)."""
        full = array[:, : self.keep.shape[1]]
        if full.shape[:3] != self.keep.shape[:3]:
            full = np.broadcast_to(full, (*self.keep.shape[:3], array.shape[-1]))
        return full.transpose(3, 0, 1, 2).reshape(array.shape[-1], self.keep.size).take(self._flat, axis=1)

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        return np.flatnonzero(self.keep)

    @functools.cached_property
    def expected(self) -> np.ndarray:
        """The change that the model expects over each counted step, in units of the noise."""
        if self.runs is None:
            assert self.predicted is not None
            return self.at_places(self.predicted)
        roots = np.sqrt(self.at_places(self.runs.steps) * self.steps_spanned)
        return self.at_places(np.einsum("...ij,...j->...i", self.runs.whitening, self.runs.drift)) * roots


def residuals(values: np.ndarray) -> np.ndarray:
    """Return z, (z² − 1)/√2 and the products of pairs, for (states, points). Each should be of unit variance."""
    first, second = pairs_below(len(values))
    return np.concatenate([values, (values * values - 1) / math.sqrt(2), values[first] * values[second]])


class Reported(NamedTuple):
    """The numbers that a fit prints, and how they move along its directions of one standard error."""

    labels: Sequence[str]
    values: np.ndarray
    loadings: np.ndarray  # (numbers, directions)
    least: np.ndarray  # the smallest change of each that matters, however small it is itself
    directions: np.ndarray  # (directions, θ)
