"""Integrating each path's random effects out of any likelihood, by adaptive Gauss–Hermite quadrature.

A path's deviations are b = s η, with spreads s and standard normal η. The nodes lie about the mode of η, and the score
is the mean over them of the path's own. See Pinheiro and Bates, J. Comput. Graph. Stat. 4(1), 12–35, 1995.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.likelihood import Likelihood
from sdelang.estimation.parameters.effects import own_optima, varying_places, with_offsets

MOST_NODES = 256
_FAR = 6.0  # no search for a mode begins more spreads out
_TINY = 1e-100  # stands in for a spread of zero


class Posterior(NamedTuple):
    """What the data say of each path's deviations. The first axis is the path."""

    modes: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    responses: np.ndarray  # how the modes move with θ, and then with the spreads


class Integral(NamedTuple):
    """Minus the marginal log-likelihood of some paths. Its derivatives are by θ, and then by the spreads."""

    value: float
    score: np.ndarray
    information: np.ndarray  # that of the model linearised at the modes, which will do for a descent
    posterior: Posterior


@functools.cache
def rule(order: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and log-weights for a standard normal law. Where a grid is too large, they lie on the axes."""
    if order**dim > MOST_NODES:
        return math.sqrt(dim) * np.vstack([np.eye(dim), -np.eye(dim)]), np.full(2 * dim, -math.log(2 * dim))
    points, weights = special.roots_hermitenorm(order)
    grid = np.array(list(itertools.product(range(order), repeat=dim)))
    return points[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


@np.errstate(all="ignore")
def integrate(
    likelihood: Likelihood, theta: np.ndarray, spreads: np.ndarray, order: int, start: np.ndarray
) -> Integral:
    """Return the integral with so many nodes for each effect. The search for the modes begins at `start`."""
    spreads = np.copysign(np.maximum(abs(spreads), _TINY), spreads)
    places, free, unit = varying_places(likelihood), likelihood.problem.roles.free, np.eye(len(spreads))
    modes = own_optima(
        likelihood, theta, start.clip(-_FAR * abs(spreads), _FAR * abs(spreads)), spreads**-2.0
    )
    peak = with_offsets(likelihood, modes).by_path(theta, free)
    rows, centres = np.nan_to_num(peak.rows).clip(-1e100, 1e100), modes / spreads
    own = rows[..., places]
    sizes, axes = np.linalg.eigh(unit + own * spreads * spreads[:, None])
    roots = axes / np.sqrt(sizes := sizes.clip(1))[:, None]
    covariances = roots @ roots.swapaxes(1, 2)
    # The slope by η of a path's whole loss has a mean of zero. Letting the nodes follow the mode adds a multiple of
    # it to the score, which cancels most of the rule's error.
    by_spreads = spreads[:, None] * own * centres[:, None] + peak.score[:, None, places] * unit
    responses = -covariances @ np.concatenate([spreads[:, None] * rows, np.nan_to_num(by_spreads)], axis=2)
    logs, totals = (
        np.full(len(modes), -np.inf),
        np.zeros((len(modes), len(spreads) + unit.size + responses.shape[2])),
    )
    for node, weight in zip(*rule(order, len(spreads)), strict=True):
        draws = centres + (shifts := roots @ node)
        sums = with_offsets(likelihood, draws * spreads).by_path(theta, free) if node.any() else peak
        slopes = sums.score[:, places]
        scores = np.hstack([sums.score, draws * slopes])
        scores += np.einsum("ni,nij->nj", spreads * slopes + draws, responses)
        terms = np.hstack([shifts, (shifts[:, None] * shifts[..., None]).reshape(len(modes), -1), scores])
        density = weight + node @ node / 2 - sums.value - np.sum(draws**2, axis=1) / 2
        defined = np.isfinite(density + terms.sum(axis=1))
        logs = np.logaddexp(logs, density := np.where(defined, density, -np.inf))
        totals += np.where(defined[:, None], np.exp(density - logs)[:, None] * (terms - totals), 0)
    shifts, squares, scores = np.split(totals, [len(spreads), len(spreads) + unit.size], axis=1)
    # A rule of few nodes may put all its weight on one.
    scatter = squares.reshape(own.shape) - shifts[:, None] * shifts[..., None] + 1e-6 * covariances
    posterior = Posterior(
        modes,
        (centres + shifts) * spreads,
        scatter * spreads * spreads[:, None],
        spreads[:, None] * responses,
    )
    posterior.responses[..., -len(spreads) :] += centres[:, None] * unit
    absorbed = (covariances * spreads * spreads[:, None]) @ rows
    information = np.zeros((scores.shape[1],) * 2)
    information[: len(theta), : len(theta)] = peak.information - np.einsum("nij,nik->jk", rows, absorbed)
    precisions = np.sum((own - own @ absorbed[..., places]) ** 2, axis=0)
    score = scores.sum(axis=0)
    # The loss is even in a spread, and its curvature by the square makes zero an ordinary minimum.
    information[len(theta) :, len(theta) :] = 2 * precisions * spreads * spreads[:, None] + np.diag(
        abs(score[len(theta) :] / spreads)
    )
    return Integral(float(np.sum(np.log(sizes).sum(axis=1) / 2 - logs)), score, information, posterior)
