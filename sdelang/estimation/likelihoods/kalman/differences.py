"""The filter's derivatives, as differences between runs of one compiled filter along the directions of a subspace."""

import functools
import math
from dataclasses import replace

import numpy as np

from sdelang.estimation.likelihood import PathSums
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.records import InMemory, Records
from sdelang.estimation.likelihoods.kalman.running import Trials
from sdelang.estimation.likelihoods.kalman.sums import by_stretch, normal_equations
from sdelang.estimation.objective import Statistics
from sdelang.estimation.problem.subspace import Subspace

# A difference should move a typical innovation by this many standard deviations, give or take a factor.
_DIFFERENCE, _LEEWAY, _ATTEMPTS = 1e-6, 100, 6
_LONGEST_SHARE = 1e-3  # of a nonlinear parameter


class Differences:
    """For a scale s the runs differ in s², whose own curvature then makes s = 0 an ordinary minimum."""

    def __init__(self, problem: FilterProblem, subspace: Subspace) -> None:
        self._problem, roles = problem, problem.roles
        self._directions = np.zeros((subspace.size, problem.size))
        self._directions[:, subspace.indices] = subspace.displacement(np.eye(subspace.size)).T
        self._places = abs(self._directions).argmax(axis=1) if problem.size else np.empty(0, dtype=int)
        curved = set(problem.scalars) - {*roles.linear_drift, *roles.linear_noise}
        self._is_scale = np.isin(self._places, problem.indices(set(roles.signless) - set(problem.varying)))
        self._is_curved = np.isin(self._places, problem.indices(curved)) & ~self._is_scale
        members = (np.isin(self._places, problem.indices([unknown])) for unknown in problem.unknowns)
        self._functions = [np.flatnonzero(flags) for flags in members if flags.any()]
        self._lengths: np.ndarray | None = None
        # Rounding grows with the data's size beside their changes, and longer differences outweigh it.
        sample = problem.increments.sampled.sample
        ratios = abs(sample.states).mean(axis=0) / (abs(sample.changes).mean(axis=0) + 1e-300)
        self.size = min(max(_DIFFERENCE, 1e-7 * math.sqrt(np.max(ratios * sample.changes.any(axis=0)))), 1e-3)
        self.fisher = np.zeros((subspace.size,) * 2)  # at the last θ, by the squares of the scales

    def statistics(self, theta: np.ndarray, records: Records) -> Statistics:
        """Return the loss with its derivatives by θ."""
        along = self._along_directions(theta, records, 2)
        self.fisher = along.information
        score, information = self._by_theta(theta, along.score, along.information)
        return replace(along, score=score, information=information)

    def by_path(self, theta: np.ndarray, part: InMemory) -> PathSums:
        """Return the same for each path, at its own offsets."""
        problem, key = self._problem, self._places.tobytes()
        self._lengths = problem.differences.get(key)
        trials, lengths = self._trials(theta)
        problem.differences[key] = lengths
        chosen = np.array([np.argmax(self._places == problem.places[p].start) for p in problem.varying])
        sums, count = PathSums.zeros(problem), len(lengths)
        scores = np.zeros((len(sums.value), count))
        rows = np.zeros((*sums.rows.shape[:2], count))
        information = 0.0
        for starts, *of_stretches, summed in part.over(
            problem.runner, functools.partial(by_stretch, trials, chosen)
        ):
            for total, more in zip((sums.value, scores, rows), of_stretches, strict=True):
                np.add.at(total, part.data._path_of(starts), more)
            information = information + summed
        back = (self._slopes(theta) / lengths)[:, None] * self._directions
        whole = self._by_theta(theta, scores.sum(axis=0) / lengths, information / lengths / lengths[:, None])[
            1
        ]
        return PathSums(sums.value, scores @ back, rows @ back / lengths[chosen, None], whole)

    def _slopes(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self._is_scale, 2 * theta[self._places], 1.0)

    def _by_theta(
        self, theta: np.ndarray, score: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = self._slopes(theta)
        curvature = information * slopes * slopes[:, None] + np.diag(2 * abs(score) * self._is_scale)
        return score * slopes @ self._directions, self._directions.T @ curvature @ self._directions

    def _trials(self, theta: np.ndarray) -> tuple[Trials, np.ndarray]:
        """Return the run at θ followed by one for each direction, and the lengths of their differences."""
        if self._lengths is None:
            sizes = abs(self._directions @ theta) ** np.where(self._is_scale, 2, 1)
            # A scale that has sunk to nothing must not start so short that the attempts cannot bring it back.
            self._lengths = self.size * np.where(sizes > 1e-24 * self._is_scale, sizes, 1.0)
            self._along_directions(theta, self._problem.probe, _ATTEMPTS)
        values = theta[self._places]
        longest = np.where(self._is_curved & (values != 0), _LONGEST_SHARE * abs(values), np.inf)
        lengths = np.minimum(self._lengths, longest)
        for members in self._functions:
            # A basis function that a sample hardly touches is no smaller than the others.
            lengths[members] = np.minimum(lengths[members], 10 * lengths[members].min())
        moves = np.where(self._is_scale, np.copysign(np.sqrt(values**2 + lengths), values) - values, lengths)
        return self._problem.trials(np.vstack([theta, theta + moves[:, None] * self._directions])), lengths

    def _along_directions(self, theta: np.ndarray, records: Records, attempts: int) -> Statistics:
        """Return the sums along the directions. Each pass also shows how long the next differences should be."""
        count = len(self._directions)
        for _ in range(attempts):
            trials, lengths = self._trials(theta)
            totals = records.total(self._problem.runner, functools.partial(normal_equations, trials))
            value, undefined, innovations, frames = totals[:4]
            score, information = totals[4 : 4 + count], totals[4 + count :].reshape(count, count)
            if undefined or not innovations:
                break
            excess = np.sqrt(information.diagonal() / innovations) / self.size
            excess = np.where(np.isfinite(excess), excess, 1e4).clip(1e-6, 1e12)
            moving, as_wanted = (excess > 1e-6) | (attempts > 2), lengths == self._lengths
            self._lengths = np.where(moving, lengths / excess, lengths)
            if not np.any((excess > _LEEWAY) | (excess < 1 / _LEEWAY) & moving & as_wanted):
                break
        return Statistics(
            value, int(undefined), int(frames), score / lengths, information / lengths / lengths[:, None]
        )
