"""The exact transition of a linear model over a step, by the matrix exponential.

It is found by scaling and squaring, for all runs and steps at once. Doubling a step takes Q to F Q Fᵀ + Q, which stays
accurate for stiff systems, where Van Loan's block exponential overflows.
"""

import itertools

import numpy as np

from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.filtering.prediction import phase_starts
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.estimation.likelihoods.kalman.kernels import coefficient_kernel, jacobian_kernel

_TERMS, _SMALL, _MOST_DOUBLINGS = 14, 0.125, 60


def _exponential(matrix: np.ndarray, noise: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return F and Q as (runs, steps, n, n), from A and Σ as (runs, n, n)."""
    matrix = np.nan_to_num(matrix, nan=1e300)
    # The eigenvalues set the scale, since the entries depend on the states' units.
    reach = abs(np.linalg.eigvals(matrix.clip(-1e100, 1e100))).max(axis=1) * steps.max()
    doublings = np.ceil(np.log2(np.maximum(reach / _SMALL, 1))).clip(0, _MOST_DOUBLINGS)
    unit = ((steps.max() or 1.0) / 2**doublings)[:, None, None]
    terms, scaled = [(np.broadcast_to(np.eye(matrix.shape[1]), matrix.shape), 0 * noise)], matrix * unit
    for k in range(1, _TERMS):
        power, spread = terms[-1]
        half = scaled @ spread
        terms.append((scaled @ power / k, noise * unit if k == 1 else (half + half.swapaxes(1, 2)) / k))
    powers = (steps[:, None] / (steps.max() or 1.0)) ** np.arange(_TERMS)
    forward, spread = (
        (powers @ np.stack(series, axis=1).reshape(len(matrix), _TERMS, -1)).reshape(
            len(matrix), -1, *matrix.shape[1:]
        )
        for series in zip(*terms, strict=True)
    )
    for done in range(int(doublings.max())):
        more = doublings > done
        spread[more] += forward[more] @ spread[more] @ forward[more].swapaxes(2, 3)
        forward[more] = forward[more] @ forward[more]
    return forward, spread


@np.errstate(all="ignore")
def linear_coefficients(space: StateSpace, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return A and Σ for each row of `constants`. After the variables come 1, the inputs, and their rates."""
    size, dim, inputs, runs = len(space.variables), len(space.state), len(space.inputs), len(constants)
    origin = [np.zeros(runs)] * (size + inputs + 1)
    values, slopes = (
        np.array(np.broadcast_arrays(origin[0], *numpy_function(kernel)(origin, constants.T, None))[1:]).T
        for kernel in (coefficient_kernel(space), jacobian_kernel(space))
    )
    level, rate = size + 1 + np.arange(inputs), size + 1 + inputs + np.arange(inputs)
    matrix, noise = np.zeros((2, runs, size + 1 + 2 * inputs, size + 1 + 2 * inputs))
    matrix[:, :size, np.r_[:dim, level]], matrix[:, :size, size] = (
        slopes.reshape(runs, size, -1),
        values[:, :size],
    )
    matrix[:, level, rate] = 1
    noise[:, :dim, :dim] = values[:, size + len(space.means) :][:, : dim * dim].reshape(runs, dim, dim)
    return matrix, noise


@np.errstate(all="ignore")
def transitions(space: StateSpace, constants: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the transitions as (runs, steps, entries), in the order that `by_transition` reads them."""
    size = len(space.variables)
    dim = len(space.state)
    runs = len(constants)
    (matrix, noise) = linear_coefficients(space, constants)
    level, rate = np.split(np.arange(size + 1, matrix.shape[1]), 2)
    for start, end in itertools.pairwise([*phase_starts(space), 1.0]):
        gates = np.ones((len(matrix[0]), 1))
        gates[dim:size, 0] = [(start >= 1 - share) / share for share in space.shares]
        later, added = _exponential(matrix * gates, noise, (end - start) * steps)
        if not start:
            forward, spread = later, added
        else:
            forward, spread = later @ forward, later @ spread @ later.swapaxes(2, 3) + added
    per_step = 1 / np.where(steps > 0, steps, np.inf)[:, None, None]
    to_means = np.where(np.arange(size)[:, None] < dim, 1, per_step)
    forward = forward[..., :size, :] * to_means
    spread = spread[..., :size, :size] * to_means * to_means.swapaxes(1, 2)
    change = forward[..., rate] * per_step
    rows = np.concatenate(
        [forward[..., :dim], forward[..., [size]], forward[..., level] - change, change], axis=-1
    )
    return np.concatenate([rows.reshape(runs, len(steps), -1), spread[..., *np.triu_indices(size)]], axis=-1)
