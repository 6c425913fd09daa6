"""The score of a sampled likelihood, by central differences that are long enough to outweigh its noise.

Each row of the data has its own differences, so their outer products give the information.
"""

import math

import numpy as np

from sdelang.estimation.likelihoods.kalman.records import Records
from sdelang.estimation.likelihoods.sampling.problem import SampledProblem
from sdelang.estimation.objective import Statistics
from sdelang.estimation.optimise.constraints import curvature_of_logarithms
from sdelang.estimation.problem.declared import Declared
from sdelang.estimation.problem.subspace import Subspace

_SHORTEST = (
    0.4  # in standard errors. A difference is longer where noise would be over a quarter of its square
)
_FIRST_SHARE, _ATTEMPTS, _LEEWAY, _MOST_GROWTH, _STEEPER = 0.05, 8, 4.0, 5.0, 4.0


@np.errstate(all="ignore")
def statistics(
    problem: SampledProblem, subspace: Subspace, theta: np.ndarray, records: Records, seeds: int
) -> Statistics:
    """Return the loss and its derivatives as a mean over one seed or two. Two also show the score's own error."""
    count, key = (
        subspace.size,
        subspace.indices.tobytes() + bytes([subspace.size % 256, records is problem.records]),
    )
    span = np.zeros((count, problem.size))
    span[:, subspace.indices] = subspace.displacement(np.eye(count)).T
    frame = problem.differences.get(
        key, np.diag(_FIRST_SHARE * np.where(sizes := abs(span @ theta), sizes, 1))
    )
    declared = Declared.of(problem, subspace.indices)
    for attempt in range(_ATTEMPTS):
        (ahead, gone), (behind, back) = (_moved(declared, theta, side * frame @ span) for side in (1, -1))
        thetas = np.vstack([theta, ahead, behind])
        # The last run is at θ again, and shows how much two seeds differ.
        numbers = [*np.arange(seeds).repeat(len(thetas)).tolist(), seeds]
        runs = problem.runs(np.vstack([*[thetas] * seeds, theta]), numbers, records)
        every = runs.losses if records is problem.records else runs.softened
        losses, rows = every[:-1].reshape(seeds, len(thetas), -1), int(runs.counts.sum())
        value, faults = float(losses[:, 0].sum() / seeds), ~np.isfinite(losses.sum(axis=(0, 2)))
        if faults[0] or not count:
            return Statistics(value, int(faults[0]), rows, 0 * theta, np.zeros((len(theta),) * 2))
        if (faulty := faults[1:].reshape(2, -1).any(axis=0)).any():
            frame = frame * np.where(faulty, 0.25, 1)[:, None]
            continue
        up, down = losses[:, 1 : count + 1], losses[:, count + 1 :]
        slopes, moves = (up - down) / 2, (gone - back) @ span.T / 2
        # A row's second difference is nearly all noise, and has twelve times the variance of its first.
        noise = np.sum((up + down - 2 * losses[:, :1]) ** 2, axis=(0, 2)) / 12 / seeds**2
        # That also holds some curvature, but common random numbers are no noisier than independent ones.
        noise = np.fmin(noise, np.sum((losses[:, 0] - every[-1]) ** 2) / 4 / seeds**2)
        mean, apart = slopes.mean(axis=0), (slopes[0] - slopes[-1]) / 2
        information, doubt = mean @ mean.T, apart @ apart.T
        # Where the scores vanish, as at a size of zero, the second differences still show the curvature.
        curvatures = np.sum(up + down - 2 * losses[:, :1], axis=(0, 2)) / seeds - 2 * np.sqrt(12 * noise)
        information += np.diag(
            np.where(curvatures > _STEEPER * information.diagonal(), curvatures - information.diagonal(), 0)
        )
        lengths, wanted = np.sqrt(information.diagonal()), np.sqrt(_SHORTEST**2 + 4 * noise)
        if attempt < _ATTEMPTS - 1 and np.any(
            (lengths > _LEEWAY * wanted) | (lengths < wanted / _LEEWAY) & (attempt < 3)
        ):
            frame = frame * (wanted / lengths).clip(1e-3, 4 * _MOST_GROWTH)[:, None]
            continue
        sizes, axes = np.linalg.eigh(information)
        # The next differences go along the axes of the errors, which a ridge makes far from those of θ.
        root = axes * (1 / np.sqrt(sizes.clip(1e-300))).clip(0, _MOST_GROWTH / wanted.max()) @ axes.T
        problem.differences[key] = wanted[:, None] * root @ moves
        # The outer products hold the Monte Carlo variance of the score already. The sandwich undoes that, and adds it.
        inverse = np.linalg.pinv(moves, rcond=0).T @ span
        score = mean.sum(axis=1) @ inverse
        added = curvature_of_logarithms(theta, score, _positive(problem, declared))
        # A step is not worth taking unless more of its square is signal than noise.
        scatter = math.sqrt(2 * min(np.sum(noise / (lengths**2 + 1e-300)), count))
        return Statistics(
            value,
            0,
            rows,
            score,
            inverse.T @ information @ inverse + added,
            inverse.T @ (information + 2 * doubt) @ inverse + added if seeds > 1 else None,
            scatter=scatter + _SHORTEST / 2,
        )
    return Statistics(math.inf, 1, rows, 0 * theta, np.zeros((len(theta),) * 2))


def _positive(problem: SampledProblem, declared: Declared) -> np.ndarray:
    """Return the places of the sizes, the rates of jumps, and whatever else is bounded by zero."""
    rates = {source.rate for source in problem.roles.jumps}.intersection(problem.scalars)
    return np.union1d(problem.indices({*problem.roles.signless, *rates}), declared.places[declared.lows == 0])


def _moved(declared: Declared, theta: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a point for each change, and the change as the bounds left it.

    A parameter that is well clear of zero moves in its logarithm, in which the ridge of a product is straight.
    """
    logarithmic = np.all(abs(changes) < abs(theta) / 2, axis=0)
    points = np.where(logarithmic, theta * np.exp(changes / theta), theta + changes)
    points[:, declared.places] = points[:, declared.places].clip(declared.lows, declared.highs)
    return points, np.where(logarithmic, theta * np.log(points / theta), points - theta)
