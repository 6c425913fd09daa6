"""The mixture at single increments, in NumPy: for a start, the checks, and the chance of a jump."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.derive.densities.mixture import jump_counts
from sdelang.derive.model.dependence import Roles
from sdelang.estimation.increments.paths import Batch
from sdelang.estimation.likelihoods.euler.pointwise import Pointwise
from sdelang.estimation.problem.problem import Problem
from sdelang.language.spaces.basis import Shaped

# The most jumps in a step that the likelihood sums, for each limit on their expected number.
_MOST_JUMPS = {0.04: 3, 0.25: 5, 1.2: 8, 5.0: 18}
MOST_EXPECTED = max(_MOST_JUMPS)


class Laws(NamedTuple):
    """The coefficients of the states with noise. The points are the first axis."""

    drift: np.ndarray
    covariance: np.ndarray
    rates: np.ndarray  # (points, sources)
    means: np.ndarray  # of each state's jump: (points, sources, states)
    stds: np.ndarray  # likewise, with signs


@functools.lru_cache(maxsize=64)
def _coefficients(roles: Roles, noisy: tuple[int, ...], shapes: tuple[Shaped, ...]) -> Pointwise:
    expressions = [
        *(roles.drift[i] for i in noisy),
        *(roles.covariance[i][j] for i in noisy for j in noisy),
        *(source.rate for source in roles.jumps),
        *(source.mean * source.loading[i] for source in roles.jumps for i in noisy),
        *(source.std * source.loading[i] for source in roles.jumps for i in noisy),
    ]
    return Pointwise(roles, shapes, expressions)


def laws_at(problem: Problem, theta: np.ndarray, batch: Batch) -> Laws:
    """Return the coefficients at the start of these increments."""
    dim, sources = len(problem.noisy), len(problem.roles.jumps)
    table = _coefficients(problem.roles, tuple(problem.noisy), problem.shapes)(problem, theta, batch).T
    parts = np.split(table, np.cumsum([dim, dim * dim, sources, sources * dim]), axis=1)
    shapes = [(dim,), (dim, dim), (sources,), (sources, dim), (sources, dim)]
    return Laws(*(part.reshape(len(table), *shape) for part, shape in zip(parts, shapes, strict=True)))


def expected_jumps(problem: Problem, theta: np.ndarray) -> float:
    """Return the expected number of jumps in a step, where there are many."""
    sample = problem.increments.sampled.sample
    return float(np.quantile(laws_at(problem, theta, sample).rates.sum(axis=1) * sample.steps, 0.98))


def most_jumps(expected: float) -> int:
    """Return how many jumps in a step the mixture must allow for."""
    return min(
        (most for limit, most in _MOST_JUMPS.items() if expected <= limit), default=max(_MOST_JUMPS.values())
    )


def _components(laws: Laws, changes: np.ndarray, steps: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each component's log-weight, residual and covariance."""
    expected, residuals = laws.rates.clip(1e-300) * steps[:, None], changes - laws.drift * steps[:, None]
    spreads, plain = laws.stds[..., None] * laws.stds[..., None, :], laws.covariance * steps[:, None, None]
    logs, total = np.log(expected), expected.sum(axis=1)
    for numbers in jump_counts(expected.shape[1], most_jumps(float(np.nanmax(total, initial=0)))):
        counts = np.array(numbers, dtype=float)
        weight = logs @ counts - total - special.gammaln(counts + 1).sum()
        yield (
            weight,
            residuals - np.einsum("s,nsi->ni", counts, laws.means),
            plain + np.einsum("s,nsij->nij", counts, spreads),
        )


@np.errstate(all="ignore")
def normal_scores(laws: Laws, changes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return each state's increment, sent through the mixture's distribution function and back through the normal's."""
    below, above = np.zeros((2, *changes.shape))
    for weight, residual, covariance in _components(laws, changes, steps):
        scaled = residual / np.sqrt(np.einsum("nii->ni", covariance))
        # Each tail is summed by itself, since 1 − p would lose it.
        tail, share = special.ndtr(-abs(scaled)), np.exp(weight)[:, None]
        below += share * np.where(scaled < 0, tail, 1 - tail)
        above += share * np.where(scaled < 0, 1 - tail, tail)
    return np.copysign(special.ndtri(np.minimum(below, above).clip(1e-300)), below - above)


@np.errstate(all="ignore")
def chance_of_jumps(laws: Laws, changes: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the probability that each increment holds a jump."""
    logs = []
    for weight, residual, covariance in _components(laws, changes, steps):
        if changes.shape[1] == 1:
            logs.append(
                weight - (residual[:, 0] ** 2 / covariance[:, 0, 0] + np.log(covariance[:, 0, 0])) / 2
            )
        else:
            square = np.einsum("ni,ni->n", residual, np.linalg.solve(covariance, residual[..., None])[..., 0])
            logs.append(weight - (square + np.linalg.slogdet(covariance)[1]) / 2)
    return -np.expm1(logs[0] - special.logsumexp(logs, axis=0))
