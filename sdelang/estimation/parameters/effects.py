"""Parameters with a value for each path, for any likelihood: each path's own are solved for at every θ."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from sdelang.estimation.likelihood import Likelihood, PathSums
from sdelang.estimation.notes import Note
from sdelang.estimation.objective import Objective, Statistics

_PASSES = 40
# In standard errors. From this near, a quadratic gives each path's own optimum. The shared one is found as well.
_NEAR = 0.02


class Profile(NamedTuple):
    """The likelihood at one θ, with each path's own parameters at their best."""

    offsets: np.ndarray  # of those from θ: (paths, varying)
    losses: np.ndarray
    scores: np.ndarray  # (paths, θ)
    information: np.ndarray  # of θ, with the paths' own parameters free
    covariances: np.ndarray  # of each path's own parameters at this θ
    responses: np.ndarray  # how they move with θ: (paths, varying, θ)


def with_offsets(likelihood: Likelihood, offsets: np.ndarray) -> Likelihood:
    """Return the likelihood in which each path's own parameters exceed θ by so much."""
    return likelihood.on(likelihood.problem.with_offsets(likelihood.problem.varying, offsets))


def varying_places(likelihood: Likelihood) -> list[int]:
    return [likelihood.problem.places[p].start for p in likelihood.problem.varying]


def _inverses(blocks: np.ndarray) -> np.ndarray:
    if blocks.shape[1] == 1:
        return 1 / blocks
    scales = 1 / np.sqrt(np.einsum("nii->ni", blocks))
    scales = scales[:, None] * scales[..., None]
    return np.linalg.inv(np.nan_to_num(blocks * scales) + 1e-13 * np.eye(blocks.shape[1])) * scales


@np.errstate(all="ignore")
def own_optima(
    likelihood: Likelihood, theta: np.ndarray, offsets: np.ndarray, precisions: np.ndarray | None = None
) -> np.ndarray:
    """Return each path's best offsets at θ, by Fisher scoring from these. Each shortens its own step until it gains.

    With `precisions`, the offsets have independent normal laws about zero.
    """
    varying, roles, places = likelihood.problem.varying, likelihood.problem.roles, varying_places(likelihood)

    def sums_at(offsets: np.ndarray) -> PathSums:
        sums = with_offsets(likelihood, offsets).by_path(theta, varying)
        if precisions is not None:
            sums.value[:] += offsets**2 @ precisions / 2
            sums.score[:, places] += offsets * precisions
            sums.rows[..., places] += np.diag(precisions)
        return sums

    affine = set(varying) <= set(roles.linear_drift) or (
        len(varying) == 1 and roles.is_affine_in_drift(varying[0])
    )
    exact = affine and likelihood.separable
    here, shares = sums_at(offsets), np.ones(len(offsets))
    if precisions is not None and not (defined := np.isfinite(here.value)).all():
        here = sums_at(offsets := offsets * defined[:, None])
    for _ in range(_PASSES):
        steps = np.nan_to_num(
            -np.einsum("nij,nj->ni", _inverses(here.rows[..., places]), here.score[:, places])
        )
        distances = np.nan_to_num(-np.einsum("ni,ni->n", steps, here.score[:, places]))
        if exact or not np.any((distances > _NEAR**2) & (shares > 1e-4)):
            offsets = offsets + steps * (exact | (distances < _NEAR))[:, None]
            break
        trial = offsets + steps * shares[:, None]
        there = sums_at(trial)
        better = there.value <= here.value + 1e-9
        # Where the information misjudges the curvature, the change of the slope along the step shows by how much.
        flattening = np.einsum("ni,ni->n", steps, (there.score - here.score)[:, places]) / distances
        secant = np.nan_to_num(shares / flattening, nan=1.0).clip(shares / 4, 2 * shares)
        offsets, shares = np.where(better[:, None], trial, offsets), np.where(better, secant, shares / 4)
        for old, new in zip(here[:3], there[:3], strict=True):
            old[better] = new[better]
    return offsets


@np.errstate(all="ignore")
def profile(likelihood: Likelihood, theta: np.ndarray, offsets: np.ndarray) -> Profile:
    """Return the profile at θ, searching from these offsets."""
    offsets, places = own_optima(likelihood, theta, offsets), varying_places(likelihood)
    sums = with_offsets(likelihood, offsets).by_path(theta, likelihood.problem.roles.free)
    covariances = _inverses(sums.rows[..., places])
    responses = -covariances @ sums.rows
    scores = sums.score + np.einsum("ni,nij->nj", sums.score[:, places], responses)
    information = sums.information + np.einsum("nij,nik->jk", sums.rows, responses)
    return Profile(offsets, sums.value, scores, information, covariances, responses)


class PerPath(Objective):
    """The profile likelihood of the shared estimands. The likelihood's problem says which parameters vary."""

    nonlinear = True

    def __init__(self, likelihood: Likelihood, theta: np.ndarray) -> None:
        problem = likelihood.problem
        super().__init__(problem, tuple(e for e in likelihood.estimands if e not in problem.varying))
        self.likelihood, self.nuisance, self.stalls_within = (
            likelihood,
            likelihood.nuisance,
            max(likelihood.stalls_within, 10 * _NEAR),
        )
        self._best = theta, profile(likelihood, theta, problem.offsets)

    def profile(self, theta: np.ndarray) -> Profile:
        """Return the profile at θ, starting from the offsets of the best one so far."""
        centre, best = self._best
        if np.array_equal(theta, centre):
            return best
        # The offsets follow θ, as far as a standard error of each, beyond which a straight line misleads.
        reach = np.sqrt(np.einsum("nii->ni", best.covariances))
        moves = np.nan_to_num((best.responses @ (theta - centre)).clip(-reach, reach))
        current = profile(self.likelihood, theta, best.offsets + moves)
        if current.losses.sum() < best.losses.sum():
            self._best = theta.copy(), current
        return current

    def at(self, theta: np.ndarray) -> Likelihood:
        """Return the likelihood with each path's own parameters at their best for θ."""
        return with_offsets(self.likelihood, self.profile(theta).offsets)

    def _sum(self, theta: np.ndarray, thinning: int) -> Statistics:
        _, losses, scores, information, *_ = self.profile(theta)
        undefined, count = int(np.count_nonzero(~np.isfinite(losses))), self.problem.increments.count
        return Statistics(losses.sum(), undefined, count, scores.sum(axis=0), information)

    def tolerance(self, count: int) -> float:
        return _NEAR / 10

    def refined(self, theta: np.ndarray, rough: bool = False) -> Self:
        if (finer := (current := self.at(theta)).refined(theta, rough)) is current:
            return self
        objective = type(self)(finer, theta)
        objective.penalty = self.penalty
        return objective

    def notes(self, theta: np.ndarray) -> Iterable[Note]:
        return self.at(theta).notes(theta)
