"""Removing the bias that short paths put on the shared estimands: the incidental parameters problem.

A centre that is fitted to a short path follows that path, so the pull towards it looks too strong. The profile score
then has a mean that is not zero. It is found by simulating the fitted model from the same starts at the same times, and
subtracted. See https://en.wikipedia.org/wiki/Fixed_effects_model, on dynamic panels.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdelang.errors import SdelangError
from sdelang.estimation.notes import CAUTION, Note
from sdelang.estimation.optimise.solution import Solution
from sdelang.estimation.parameters.effects import PerPath, profile, varying_places
from sdelang.simulation.like_data import simulate_like

# The simulated increments and the fewest paths to begin with, and the most points of one path.
_INCREMENTS, _PATHS, _LONGEST = 20_000, 32, 2000
# The simulation may add this share to the variance of the estimates. Ten times the data do that without any control.
_ADDED_VARIANCE = 0.1
_SUBSTEPS, _STEPS, _MOST_DIFFERENTIATED = 10, 8, 30
# In standard errors. A bias that costs a 95% interval one point of coverage is not worth removing.
_NEGLIGIBLE, _TOLERANCE = 0.3, 0.1
_UNCORRECTED = Note(
    "The paths are so short that their own parameters bias the shared ones, and that could not be corrected. "
    "Use the longer paths only, or fewer parameters in per_path.",
    CAUTION,
)


class Bias(NamedTuple):
    score: np.ndarray  # the mean of the profile score on data like these
    variance: np.ndarray  # and its variance
    noise: np.ndarray  # the variance that the simulation itself adds
    errors: np.ndarray  # the mean error of the paths' own parameters


class _Replicas:
    """Paths like the data's. Every call uses the same noise, so the bias is a smooth function of θ."""

    def __init__(
        self, objective: PerPath, theta: np.ndarray, continuous: bool, coarse: bool, size: float = 1
    ) -> None:
        self._objective = objective
        self._substeps = _SUBSTEPS if continuous else 1
        self._controlled = not coarse
        data, lengths = objective.problem.paths, objective.problem.steps_by_path()
        times, states = objective.at(theta).first_states(theta)
        # Beyond the longest, the bias of a path's score has long stopped growing.
        shortened = np.minimum(lengths, _LONGEST)
        first = max(_INCREMENTS / shortened.mean(), _PATHS)
        wanted = min(first * size, max(first, len(lengths) / _ADDED_VARIANCE))
        self.count = count = int(
            wanted if wanted < len(lengths) else np.ceil(wanted / len(lengths)) * len(lengths)
        )
        self._paths = np.argsort(lengths)[((np.arange(count) + 0.5) * len(lengths) / count).astype(int)]
        self._weight, self._stretch = len(lengths) / count, lengths.sum() / shortened.sum()
        firsts = data._starts + np.add.reduceat(
            data._row_times() < times.repeat(data._lengths), data._starts, dtype=int
        )
        stops = np.where(lengths > _LONGEST, firsts + (data._ends - firsts) * _LONGEST // lengths, data._ends)
        self._data = data._stretches(firsts[self._paths], stops[self._paths])
        limits = objective.problem.model._template.limits[: states.shape[1]]
        self._times, self._states = times[self._paths], states[self._paths].clip(*limits.T)

    @np.errstate(all="ignore")
    def bias(self, theta: np.ndarray) -> Bias | None:
        """Return the bias at θ, or None if too many of the simulated paths cannot be fitted."""
        likelihood, problem = self._objective.likelihood, self._objective.problem
        on_data, places = self._objective.profile(theta), varying_places(likelihood)
        offsets = on_data.offsets[self._paths]
        values = {
            problem.original(p).name: v
            for p, v in zip(problem.varying, (theta[places] + offsets).T, strict=True)
        }
        try:
            (data,) = simulate_like(
                problem.model_at(theta), self._data, self._times, lambda _: self._states, values,
                self._substeps, 1, np.random.default_rng(0),
            )  # fmt: skip
            likelihood = likelihood.on(problem.with_data(data).with_offsets(problem.varying, offsets))
        except SdelangError:
            return None
        fitted = profile(likelihood, theta, offsets)
        excess = fitted.scores
        if self._controlled:
            # The score at the true values has mean zero, and nearly the same noise.
            true = likelihood.by_path(theta, problem.roles.free)
            responses = on_data.responses[self._paths]
            excess = excess - true.score - np.einsum("ni,nij->nj", true.score[:, places], responses)
        sound = np.isfinite(excess).all(axis=1) & np.isfinite(fitted.offsets).all(axis=1)
        if sound.mean() < 0.9:
            return None
        scores, noise = (table[sound] - table[sound].mean(axis=0) for table in (fitted.scores, excess))
        weight = self._weight / sound.mean()
        variance = weight * self._stretch * scores.T @ scores
        return Bias(
            weight * excess[sound].sum(axis=0),
            variance,
            weight**2 * noise.T @ noise,
            np.mean((fitted.offsets - offsets)[sound], axis=0),
        )


def without_bias(
    solution: Solution, continuous: bool, coarse: bool
) -> tuple[Solution, np.ndarray, list[Note]]:
    """Return the corrected solution, the mean errors of the paths' own parameters, and what a reader should know.

    The simulations take fine steps if the process is `continuous`. If `coarse`, the bias of long steps goes too.
    It is Newton's method on the score less its bias, in units of the plain standard errors.
    """
    objective, factor, plain = solution.objective, solution.covariance_factor, solution.descent.theta
    assert isinstance(objective, PerPath)
    replicas, step = _Replicas(objective, plain, continuous, coarse), np.zeros(factor.shape[1])

    def adjusted(step: np.ndarray) -> tuple[np.ndarray, Bias | None]:
        bias = replicas.bias(theta := plain + factor @ step)
        return factor.T @ (objective(theta).score - (bias.score if bias else np.nan)), bias

    score, bias = adjusted(step)
    errors = bias.errors if bias else np.zeros(len(objective.problem.varying))
    if (
        bias
        and (excess := np.linalg.eigvalsh(factor.T @ bias.noise @ factor).max(initial=0) / _ADDED_VARIANCE)
        > 1
    ):
        replicas = _Replicas(objective, plain, continuous, coarse, excess)
        score, bias = adjusted(step)
    if bias and np.linalg.norm(score) <= _NEGLIGIBLE:
        return solution, bias.errors, []
    slopes = np.eye(len(step))
    for turn in range(_STEPS):
        if bias is None or not np.isfinite(score).all():
            break
        # Where paths switch or jump, the simulation's noise is not smooth in θ, and no root is sharper than it.
        roughness = math.sqrt(2 * np.trace(factor.T @ bias.noise @ factor))
        settled = turn > 0 and np.linalg.norm(score) < max(_TOLERANCE, roughness)
        if turn == 1 and not settled and len(step) <= _MOST_DIFFERENTIATED:
            # The bias itself changes with θ, and so the errors are larger than the plain ones.
            slopes = np.transpose([adjusted(step + unit)[0] - score for unit in np.eye(len(step))])
        move = -np.linalg.lstsq(slopes := np.nan_to_num(slopes), score)[0]
        if settled:
            corrected = _widened(solution, bias, np.linalg.pinv(slopes) @ factor.T, replicas.count)
            descent = replace(solution.descent, theta=plain + factor @ (step + move))
            text = f"A bias of {np.linalg.norm(step):.2g} standard errors from the shortness of the paths was removed."
            return replace(corrected, descent=descent), bias.errors, [Note(text)]
        before, (score, bias) = score, adjusted(step := step + move)
        if turn:
            # This is Broyden's update, so that the errors rest on the slope near the root.
            slopes = slopes + np.outer(score - before - slopes @ move, move) / (move @ move)
    return solution, errors, [_UNCORRECTED]


def _widened(solution: Solution, bias: Bias, bread: np.ndarray, paths: int) -> Solution:
    """Return the solution with the errors of the corrected score, where they exceed the plain ones beyond chance."""
    # The largest eigenvalue that so few simulated paths would give a unit matrix, by Marchenko and Pastur's law.
    chance = (1 + math.sqrt(len(bread) / paths)) ** 2
    return solution.sandwich(bread @ (bias.variance + bias.noise) @ bread.T, least=chance)
