"""Whether `auto=True` finds the class of model that made the data."""

import collections
import re

import numpy as np
import pandas as pd
from scipy import signal

import independent
import odebench
import sdelang as sl
from table import Row


@independent.simulator
def well(z, t, drift, sizes):
    drift[0], sizes[0] = z[0] - z[0] ** 3, 0.7


def in_the_well(seed, step=0.01):
    return well(np.random.default_rng(seed).normal(size=(10, 1)), step, 2000, seed)


def positions(system, seed, step, error):
    start = np.random.default_rng(seed).normal(size=(10, 2))
    return independent.measured(system(start, step, 2000, seed)[..., :1], step, error, seed)


CLASSES = {
    "plain": lambda seed: sl.Trajectories(in_the_well(seed), dt=0.01),
    "measurement noise": lambda seed: independent.measured(in_the_well(seed), 0.01, 0.05, seed),
    "long steps": lambda seed: sl.Trajectories(in_the_well(seed, 0.15), dt=0.15),
    "stray points": lambda seed: sl.Trajectories(
        independent.with_strays(in_the_well(seed), 0.01, 1.0, seed), dt=0.01
    ),
    "jumps": lambda seed: sl.Trajectories(independent.well_with_jumps(seed, paths=10), dt=0.01),
    "inertia": lambda seed: positions(independent.duffing, seed, 0.05, 0.005),
    "memory": lambda seed: positions(independent.coloured_well, seed, 0.05, 0.005),
}


def euler(step_of, start, count, seed, step=0.1, substeps=10):
    """Return (paths, times, dim) from a plain loop. `step_of(z, t, h, random)` gives the change over one substep."""
    random, z, h = np.random.default_rng([seed, 7]), np.array(start, dtype=float), step / substeps
    saved = [z]
    for n in range(count * substeps):
        z = z + step_of(z, n * h, h, random)
        saved += [z] * ((n + 1) % substeps == 0)
    return np.stack(saved, axis=1)


def driven(seed, force, count=3000, noise=1.0, start=((0.0,),)):
    def step_of(z, t, h, random):
        return force(z, t) * h + noise * h**0.5 * random.normal(size=z.shape)

    return euler(step_of, start, count, seed)


def series(values, step=0.1, **names):
    return sl.Trajectories(values, dt=step, **names)


def seasonal(z, t):
    return -0.5 * z + np.sin(2 * np.pi * t / 12)


def switching(seed):
    random = np.random.default_rng(seed)
    sizes = np.where(np.cumsum(random.random(4000) < 0.01) % 2, 1.5, 0.4)
    return signal.lfilter([1], [1, -0.97], sizes * random.normal(size=4000) * 0.1**0.5)


def volatile(seed):
    random = np.random.default_rng(seed)
    return np.cumsum(
        0.01
        * np.exp(signal.lfilter([0.25], [1, -0.98], random.normal(size=3000)) / 2)
        * random.normal(size=3000)
    )


def reflected(seed):
    def step_of(z, t, h, random):
        return abs(z - 0.5 * h + h**0.5 * random.normal(size=z.shape)) - z

    return euler(step_of, np.ones((10, 1)), 2000, seed, 0.01)


def with_known_errors(seed):
    random, values = np.random.default_rng(seed), driven(seed, lambda z, t: -0.3 * z, 1000).ravel()
    errors = random.uniform(0.1, 0.5, len(values))
    table = {
        "time": 0.1 * np.arange(len(values)),
        "x": values + errors * random.normal(size=len(values)),
        "x_err": errors,
    }
    return sl.read(pd.DataFrame(table))


def with_a_driver(seed):
    levels = np.random.default_rng(seed).normal(size=31).repeat(100)[:3001]
    values = driven(seed, lambda z, t: 2 * levels[int(t / 0.1 + 1e-6)] - z).ravel()
    return series(np.column_stack([values, levels]), names=["x", "u"])


def walkers(seed, sizes=1.0):
    """Return 30 tracks in a plane, whose velocities last one unit of time."""
    kicks = np.reshape(sizes, (-1, 1)) * np.array([0, 0, 1, 1])

    def step_of(z, t, h, random):
        return np.hstack([z[:, 2:], -z[:, 2:]]) * h + kicks * h**0.5 * random.normal(size=z.shape)

    start = np.random.default_rng(seed).normal(size=(30, 4)) * (kicks / 2**0.5 + np.array([50, 50, 0, 0]))
    return series(euler(step_of, start, 100, seed, 0.2)[..., :2], 0.2)


def restless(seed):
    """Return two tracks in a plane, whose velocity's noise switches between 0.4 and 2."""
    random = np.random.default_rng(seed)
    sizes = np.where(np.cumsum(random.random((2, 15_000, 1)) < 0.002, axis=1) % 2, 2, 0.4)
    velocities = signal.lfilter([0.02**0.5], [1, -0.98], sizes * random.normal(size=(2, 15_000, 2)), axis=1)
    return independent.measured(0.02 * velocities.cumsum(axis=1)[:, ::10], 0.2, 0.02, seed)


def spread_of(seed, count):
    return np.exp(0.5 * np.random.default_rng([seed, 3]).normal(size=(count, 1)))


def crowd(seed):
    """Return 30 particles in a trap of stiffness 0.5, which repel with a force 2(1 − r) up to r = 1."""

    def step_of(z, t, h, random):
        gaps = z[:, :, None] - z[:, None]
        distances = np.linalg.norm(gaps, axis=-1, keepdims=True) + np.eye(z.shape[1])[..., None]
        force = (2 * np.maximum(1 - distances, 0) * gaps / distances).sum(axis=2) - 0.5 * z
        return force * h + 0.5 * h**0.5 * random.normal(size=z.shape)

    return series(
        euler(step_of, np.random.default_rng(seed).normal(size=(2, 30, 2)), 3000, seed, 0.01, 2), 0.01
    )


def relaxing(z, t):
    return -0.5 * z


# Each key lists the words that the chosen model's name must hold.
MOVES = CLASSES | {
    "seasons": lambda seed: series(driven(seed, seasonal)),
    "a trend": lambda seed: series(driven(seed, lambda z, t: 0.02 * t - 0.5 * z)),
    "a logarithm": lambda seed: series(np.exp(driven(seed, relaxing))),
    "a root": lambda seed: series(driven(seed, lambda z, t: 0.5 * (3 - z), start=[[3.0]]) ** 2),
    "counts": lambda seed: series(
        np.random.default_rng(seed).poisson(np.exp(1 + 0.7 * driven(seed, relaxing, 400))).astype(float)
    ),
    "a periodic state": lambda seed: series(driven(seed, lambda z, t: 0.8 - np.sin(z), 5000) % (2 * np.pi)),
    "a wall": lambda seed: series(reflected(seed), 0.01),
    "no dependence on position": lambda seed: series(
        driven(seed, lambda z, t: 0 * z, 100, start=np.random.default_rng(seed).uniform(0, 100, (30, 2)))
    ),
    "effects": lambda seed: series(driven(seed, relaxing, 200, spread_of(seed, 30), np.zeros((30, 1)))),
    "regimes": lambda seed: series(switching(seed)),
    "volatility": lambda seed: series(volatile(seed), 1),
    "known errors": with_known_errors,
    "inputs": with_a_driver,
    "seasons + a trend": lambda seed: series(driven(seed, lambda z, t: seasonal(z, t) + 0.02 * t)),
    "seasons + a logarithm": lambda seed: series(np.exp(driven(seed, seasonal))),
    "a trend + measurement noise": lambda seed: independent.measured(
        driven(seed, lambda z, t: 0.02 * t - 0.5 * z), 0.1, 0.4, seed
    ),
    "inertia + no dependence on position": walkers,
    "inertia + effects": lambda seed: walkers(seed, spread_of(seed, 30)),
    "inertia + regimes": restless,
    "volatility + a logarithm": lambda seed: series(np.exp(3 * volatile(seed)), 1),
}


def is_right(wanted, chosen):
    """Return whether the name holds the wanted moves and no other, but for the correction of long steps."""
    moves = set(re.split(", | and ", chosen))
    harmless = {"long steps"} | (
        {"no dependence on position"} if "inertia" in wanted and "position" not in wanted else set()
    )
    return moves - (harmless - {wanted}) - {"plain"} == set(wanted.split(" + ")) - {"plain"}


def rows():
    for name, make in MOVES.items():
        seeds = 20 if name == "plain" else 10
        chosen = collections.Counter(
            sl.learn(make(seed), auto=True).alternatives.index[0] for seed in range(seeds)
        )
        others = "; ".join(
            f"{other} in {count}" for other, count in chosen.items() if not is_right(name, other)
        )
        right = sum(count for other, count in chosen.items() if is_right(name, other))
        yield Row(f"auto picks {name}, of {seeds} seeds", right, low=seeds - 1 - ("+" in name), beside=others)
    model = sl.learn(crowd(0), auto=True).model
    alone, pair = (
        sl.evaluate(model, np.array(frame, dtype=float)).drift[0, 0]
        for frame in ([[1, 0], [50, 50]], [[1, 0], [0.5, 0]])
    )
    yield Row("A crowd: the trap's stiffness, of 0.5", -alone, 0.425, 0.575)
    yield Row("Its repulsion at half the reach, of 1", pair - alone, 0.85, 1.15)
    if systems := odebench.systems():
        models = [sl.learn(system.data(0), auto=True).model for system in systems]
        hidden = [
            system.number
            for system, model in zip(systems, models, strict=True)
            if len(model.state) > len(system.state)
        ]
        yield Row("ODEBench's systems that get a hidden state", len(hidden), high=0, beside=str(hidden or ""))
