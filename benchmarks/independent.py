"""Simulators that share no code with sdelang, for judging its estimators."""

import numba
import numpy as np
from scipy import signal

import sdelang as sl


def simulator(rates):
    """Heun's method for the drift. `rates(z, t, drift, sizes)` fills in f and each state's own size of noise."""
    rates = numba.njit(rates, inline="always")

    @numba.njit
    def run(start, step, count, substeps, seed):
        np.random.seed(seed)
        (paths, dim), h = start.shape, step / substeps
        saved = np.empty((paths, count + 1, dim))
        slope, later, sizes, ahead = np.zeros((4, dim))
        for path in range(paths):
            z = start[path].copy()
            saved[path, 0] = z
            for n in range(count * substeps):
                rates(z, n * h, slope, sizes)
                for k in range(dim):
                    ahead[k] = z[k] + slope[k] * h + sizes[k] * h**0.5 * np.random.randn()
                rates(ahead, (n + 1) * h, later, sizes)
                for k in range(dim):
                    z[k] = ahead[k] + (later[k] - slope[k]) * h / 2
                if (n + 1) % substeps == 0:
                    saved[path, (n + 1) // substeps] = z
        return saved

    return lambda start, step, count, seed, substeps=50: run(
        np.array(start, float), step, count, substeps, seed
    )


def measured(values, step, error, seed):
    return sl.Trajectories(
        values + error * np.random.default_rng([seed, 1]).normal(size=values.shape), dt=step
    )


@simulator
def van_der_pol(z, t, drift, sizes):
    drift[0], drift[1] = z[1], 2 * (1 - z[0] ** 2) * z[1] - z[0]
    sizes[1] = (1 + 0.3 * z[0] ** 2 + 0.1 * z[1] ** 2) ** 0.5


@simulator
def coloured_well(z, t, drift, sizes):
    drift[0], drift[1], sizes[1] = z[0] - z[0] ** 3 + z[1], -z[1] / 0.25, 0.9 / 0.25


@simulator
def spring(z, t, drift, sizes):
    drift[0], drift[1], sizes[1] = z[1], -4 * z[0] - 0.5 * z[1], 1.0


@simulator
def duffing(z, t, drift, sizes):
    drift[0], drift[1], sizes[1] = z[1], z[0] - z[0] ** 3 - 0.5 * z[1], 0.7


def van_der_pol_row(step, error, seed):
    """The true states, and the positions as measured."""
    start = np.random.default_rng(seed).uniform(-2, 2, (20, 2))
    states = van_der_pol(start, step, round(50 / step), seed, round(step / 5e-4))
    return states, measured(states[..., :1], step, error, seed)


def van_der_pol_errors(states, force, variance=None):
    """Relative errors of functions of (x, v)."""
    x, v = states.reshape(-1, 2)[::3].T
    true, spread = 2 * (1 - x * x) * v - x, 1 + 0.3 * x * x + 0.1 * v * v
    errors = [np.linalg.norm(force(x, v) - true) / np.linalg.norm(true)]
    return errors + ([np.linalg.norm(variance(x, v) - spread) / np.linalg.norm(spread)] if variance else [])


@numba.njit
def well_with_jumps(seed, rate=2.0, paths=100, count=2000, substeps=20):
    """dx = (x − x³) dt + 0.7 dW, with jumps of N(0, 0.5²), seen every 0.01."""
    np.random.seed(seed)
    saved, h = np.zeros((paths, count + 1, 1)), 0.01 / substeps
    for path in range(paths):
        z = 0.0
        for n in range(count * substeps):
            z += (z - z**3) * h + 0.7 * h**0.5 * np.random.randn()
            z += 0.5 * np.random.randn() if np.random.random() < rate * h else 0.0
            saved[path, (n + substeps) // substeps, 0] = z
    return saved


def with_strays(values, share, size, seed):
    random = np.random.default_rng([seed, 2])
    return values + (random.random((*values.shape[:-1], 1)) < share) * size * random.normal(size=values.shape)


def ornstein_uhlenbeck(rate, size, step, count, paths, seed):
    """Exact, from the stationary law."""
    kept, kicks = np.exp(-rate * step), np.random.default_rng(seed).normal(size=(paths, count, 1))
    kicks[:, 1:] *= (1 - kept**2) ** 0.5
    return size / (2 * rate) ** 0.5 * signal.lfilter([1], [1, -kept], kicks, axis=1)


def trials(seed, paths=500):
    """0.8 dt + dW every 0.02, each ending before it leaves ±1."""
    fine = np.random.default_rng(seed).normal(0.8 * 4e-4, 0.02, (paths, 15_000)).cumsum(axis=1)
    fine[np.maximum.accumulate(abs(fine) >= 1, axis=1)] = np.nan
    return sl.Trajectories(np.pad(fine[:, 49::50], ((0, 0), (1, 0)))[..., None], dt=0.02)


def floored(seed, paths=10, count=2000):
    """−dt + dW every 0.005, reflected at zero."""
    free = np.random.default_rng(seed).normal(-1e-4, 0.01, (paths, 50 * count)).cumsum(axis=1) + 0.5
    return sl.Trajectories(
        (free - np.minimum(np.minimum.accumulate(free, axis=1), 0))[:, ::50, None], dt=0.005
    )


def wrapped(seed, count=5000):
    """Steps of 0.6 in a box of 10."""
    return sl.Trajectories(np.random.default_rng(seed).normal(0, 0.6, count).cumsum() % 10, dt=1)


def traps(seed, paths=100):
    """Stiffness 1 and σ = 0.5 about centres from N(0, 1), with 30 to 300 points every 0.05."""
    random = np.random.default_rng([seed, 3])
    values = ornstein_uhlenbeck(1, 0.5, 0.05, 300, paths, seed) + random.normal(size=(paths, 1, 1))
    return sl.Trajectories(
        [own[:n] for own, n in zip(values, random.integers(30, 301, paths), strict=True)], dt=0.05
    )


def traps_with(rate, size, error, seed, paths=40, count=500, step=0.02, substeps=10):
    """dx = (c − x) dt + 0.5 dW with normal jumps, seen through errors; and the centres c."""
    random, h = np.random.default_rng([seed, 4]), step / substeps
    shape, centres = (paths, count * substeps), random.normal(size=paths)
    kicks = np.sqrt(0.25 * h + random.poisson(rate * h, shape) * size**2) * random.normal(size=shape)
    kicks[:, 0] = np.sqrt((0.25 + rate * size**2) / 2) * random.normal(size=paths)
    values = signal.lfilter([1], [1, -np.exp(-h)], kicks)[:, ::substeps] + centres[:, None]
    return (values + error * random.normal(size=values.shape))[..., None], centres
