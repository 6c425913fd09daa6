"""Rival starts for the filter, from scans on a sample; and where its hidden states begin."""

import itertools
from collections.abc import Iterator

import numpy as np
import sympy as sp

from sdelang.derive.model.dependence import estimands_in
from sdelang.estimation.diagnostics.thresholds import INSIGNIFICANT
from sdelang.estimation.likelihood import Borrowed, Guesses
from sdelang.estimation.likelihoods.kalman.accuracy import divergence, loss_at
from sdelang.estimation.likelihoods.kalman.observability import require_fixed_scales
from sdelang.estimation.likelihoods.kalman.problem import FilterProblem
from sdelang.estimation.likelihoods.kalman.scan import Point, Scan
from sdelang.estimation.problem.declared import Declared

_MOST_VARIED, _RIVALS = 3, 3
# A start is given this many times the uncertainty that smoothing leaves in it. Wider ones spoil the linearisation.
_WIDENED = 4.0


def scanned_starts(
    problem: FilterProblem, guesses: Guesses, borrowed: Borrowed
) -> list[tuple[FilterProblem, np.ndarray]]:
    """Return the best few points of the scans, each with the problem whose hidden states start as it does."""
    scan = Scan(problem, guesses)
    require_fixed_scales(problem, scan.origin().theta)
    points = list(map(scan.improve, scan.origins()))
    if borrowed:
        point = scan.origin()
        for estimand, part in borrowed.items():
            point.theta[problem.places[estimand]] = part
        points.append(scan.improve(point, only_noise=True))
    if set(scan.others) - {*problem.roles.linear_drift, *guesses} and len(scan.others) > 1:
        # In k*(m − x), whichever is scanned first may run off along the ridge.
        points.append(scan.improve(scan.origins()[0], backwards=True))
    if not np.isfinite(min(point.loss for point in points)):
        # A fast rate that is given may need finer substeps than a search starts with.
        problem = problem.tuned(substep=problem.tuning.substep / 16)
        points = [Scan(problem, guesses).improve(scan.origin())]
    points.sort(key=lambda point: point.loss)
    points = [*points[:_RIVALS], *_variations(problem, scan, points[0], guesses)]
    starts = [(problem.tuned(levels=point.levels, spreads=point.spreads), point.theta) for point in points]
    if not np.isfinite(points[0].loss):
        raise divergence(*starts[0])
    return [start for start, point in zip(starts, points, strict=True) if np.isfinite(point.loss)]


def scattered_starts(problem: FilterProblem, guesses: Guesses, best: np.ndarray) -> Iterator[np.ndarray]:
    """Yield starts about the scans' origin and the best θ in turn, if states are hidden or θ has no dynamic noise.

    Each parameter is off by about a factor of ten. Scans move one at a time, and so can run off along a ridge.
    """
    scan, random = Scan(problem, guesses), np.random.default_rng(0)
    places = problem.indices(set(scan.others) - set(guesses))
    if problem.unknowns or len(places) < 2 or not (problem.space.unreadable or _is_noiseless(problem, best)):
        return
    origin = scan.origin()._replace(levels=problem.tuning.levels, spreads=problem.tuning.spreads)
    origin.theta[places] = np.where(
        origin.theta[places] != 0, origin.theta[places], np.copysign(1, best[places])
    )
    declared, seen = Declared.of(problem), len(problem.space.means)
    if errors := estimands_in(problem.roles.measured[seen:]).intersection(scan.noises) - set(guesses):
        # Errors of measurement can explain all the data, and then no change of the dynamics shows. So hold them low.
        held = Scan(problem, {**guesses, **{p: best[problem.places[p].start] / 10 for p in errors}})
        for centre in (best, origin.theta):
            theta = held.origin().theta
            theta[places] = centre[places]
            yield held.improve(origin._replace(theta=theta)).theta
    for centre in itertools.cycle([origin.theta, best]):
        theta = centre.copy()
        theta[places] *= 10 ** (
            random.normal(size=len(places)) * (random.random(len(places)) < (0.5 if centre is best else 1))
        )
        yield scan.improve(origin._replace(theta=declared.inside(theta)), only_noise=True).theta


def _is_noiseless(problem: FilterProblem, theta: np.ndarray) -> bool:
    """Return whether the sample is explained as well, by a likelihood-ratio test, without any fitted dynamic noise."""
    quiet = theta.copy()
    quiet[problem.indices(problem.roles.variance_of)] = 0
    return loss_at(problem, quiet, problem.sample) < loss_at(problem, theta, problem.sample) + INSIGNIFICANT


def _variations(problem: FilterProblem, scan: Scan, best: Point, guesses: Guesses) -> list[Point]:
    """Return the best point at other time scales, since a hidden state can settle on the wrong one of the data's."""
    if not (problem.space.unreadable and np.isfinite(best.loss)):
        return []
    varied = [p for p in scan.others if p not in guesses and best.theta[problem.places[p]].any()]
    points = (scan.scaled(best, [p], factor) for p in varied[:_MOST_VARIED] for factor in (0.1, 10))
    return [scan.improve(point, only_noise=True) for point in points]


def with_starts(problem: FilterProblem, theta: np.ndarray) -> FilterProblem:
    """Return the problem whose hidden states start where smoothing at θ puts them, and only loosely so."""
    hidden, firsts = problem.space.needs_initial_value, problem.sample.data._starts
    mean, covariance = problem.smoothed(theta, problem.sample)
    if not np.isfinite(mean).all():
        return problem
    levels, spreads = problem.tuning.levels.copy(), problem.tuning.spreads.copy()
    levels[hidden] = mean[firsts].mean(axis=0)[hidden]
    variances = np.einsum("nii->ni", covariance).clip(0)
    overall = np.sqrt(mean.var(axis=0) + variances.mean(axis=0))
    narrow = _WIDENED * np.sqrt(variances[firsts].max(axis=0))
    spreads[hidden] = np.minimum(overall, np.maximum(narrow, 1e-3 * overall))[hidden]
    moved = problem.tuned(levels=levels, spreads=spreads)
    moved = moved.tuned(anchor=moved.trials(theta[None]))
    return moved if np.isfinite(loss_at(moved, theta, problem.sample)) else problem


def needs_better_bases(problem: FilterProblem) -> bool:
    """Return whether an unknown takes a state that is too rough. Differences suit a polynomial, but no spline."""
    space = problem.space
    rough = [
        space.state[k] for k in (*space.unreadable, *(space.velocities if problem.has_local_basis else ()))
    ]
    return any(sp.Tuple(*node.args).has(*rough) for node in problem.roles.calls(problem.unknowns))
