"""Whether the verdict can be trusted: 25 systems, with and without each fault, from 200 to 10⁵ points.

It uses only what the first release had, so that it can judge that too.
"""

import collections
import warnings

import numba
import numpy as np
import sympy as sp
from scipy import signal

import sdelang as sl
from independent import ornstein_uhlenbeck
from sdelang import dt
from table import Row

x, y, z, a, b, c, s, u = sp.symbols("x y z a b c s u")
SIZES = {200: 8, 3000: 3, 100_000: 1}  # and the seeds for each
FAULTS = (
    "none",
    "long steps",
    "measurement noise",
    "stray points",
    "jumps",
    "exposure",
    "coloured noise",
    "rounding",
)
# The drift and the size of the noise for each state, the values, the start, and a step that is short.
SYSTEMS = {
    "Brownian motion": ([0], [s], {s: 1}, [0], 0.01),
    "with a drift": ([a], [s], {a: 2, s: 1}, [0], 0.02),
    "Ornstein–Uhlenbeck": ([-a * x], [s], {a: 1, s: 1}, [0], 0.04),
    "with a mean": ([a * (b - x)], [s], {a: 2, b: 5, s: 0.5}, [4], 0.02),
    "double well": ([a * x - b * x**3], [s], {a: 1, b: 1, s: 1}, [1], 0.02),
    "quartic well": ([-a * x**3], [s], {a: 1, s: 1}, [0], 0.02),
    "tilted well": ([c + a * x - b * x**3], [s], {a: 1, b: 1, c: 0.4, s: 1.2}, [1], 0.015),
    "washboard": ([a - b * sp.sin(x)], [s], {a: 1.5, b: 2, s: 1}, [0], 0.02),
    "saturating force": ([-a * sp.tanh(x)], [s], {a: 2, s: 1}, [0], 0.02),
    "Cox–Ingersoll–Ross": ([a * (b - x)], [s * sp.sqrt(x)], {a: 1, b: 2, s: 0.4}, [3], 0.04),
    "inhomogeneous geometric": ([a * (b - x)], [s * x], {a: 1, b: 1, s: 0.2}, [1.5], 0.04),
    "logistic growth": ([a * x - b * x**2], [s * x], {a: 1, b: 0.5, s: 0.2}, [1], 0.04),
    "Gompertz growth": ([a * x - b * x * sp.log(x)], [s * x], {a: 1, b: 1, s: 0.15}, [1.5], 0.04),
    "birth and death": ([a - b * x], [s * sp.sqrt(x)], {a: 100, b: 1, s: 1.4}, [60], 0.04),
    "Pearson": ([-a * x], [s * sp.sqrt(1 + x**2)], {a: 2, s: 0.6}, [0], 0.02),
    "hyperbolic": ([-a * x / sp.sqrt(1 + x**2)], [s], {a: 2, s: 1}, [0], 0.02),
    "two wells apart": ([-a * x, -b * y], [s, u], {a: 1, b: 2, s: 1, u: 0.5}, [0, 0], 0.02),
    "rotation": ([-a * x - b * y, b * x - a * y], [s, s], {a: 1, b: 2, s: 1}, [0, 0], 0.015),
    "cascade": ([-a * x, c * x - b * y], [s, u], {a: 1, b: 2, c: 3, s: 1, u: 1}, [0, 0], 0.02),
    "coupled beads": (
        [-a * x + c * (y - x), -a * y + c * (x - y)],
        [s, s],
        {a: 1, c: 1, s: 1},
        [0, 0],
        0.015,
    ),
    "Hopf": (
        [a * x - b * y - x * (x**2 + y**2), b * x + a * y - y * (x**2 + y**2)],
        [s, s],
        {a: 1, b: 2, s: 0.5},
        [1, 0],
        0.015,
    ),
    "FitzHugh–Nagumo": (
        [a * x - x**3 - y, b * x - c * y],
        [s, u],
        {a: 1, b: 1, c: 0.5, s: 0.6, u: 0.4},
        [1, 0],
        0.02,
    ),
    "predator and prey": (
        [a * x - x**2 - b * x * y, x * y - c * y],
        [s * x, s * y],
        {a: 3, b: 1, c: 1, s: 0.15},
        [1, 2],
        0.015,
    ),
    "toggle switch": (
        [a / (1 + y**2) - b * x, a / (1 + x**2) - b * y],
        [s, s],
        {a: 3, b: 1, s: 0.5},
        [2, 0.5],
        0.025,
    ),
    "Lorenz": (
        [a * (y - x), x * (b - z) - y, x * y - c * z],
        [s, s, s],
        {a: 10, b: 28, c: 8 / 3, s: 3},
        [1, 1, 25],
        0.001,
    ),
}


def simulator(drifts, sizes, values):
    """Euler's method at a step twenty times finer. It also gives each step's mean, for an exposure."""
    state = (x, y, z)[: len(drifts)]
    entries = sp.Tuple(*(sp.S(own).subs(values) + 0.0 * x + 1e-300 for own in (*drifts, *sizes)))
    rates = numba.njit(
        sp.lambdify(
            (x, y, z), entries.replace(lambda e: e == sp.sqrt(x), lambda e: sp.sqrt(sp.Abs(x))), "math"
        )
    )

    @numba.njit
    def run(start, step, count, substeps, jumps, memory, seed):
        np.random.seed(seed)
        dim, h = len(start), step / substeps
        saved, means, now, colour = np.zeros((count, dim)), np.zeros((count, dim)), np.zeros(3), np.zeros(dim)
        now[:dim] = start
        for n in range(count):
            for _ in range(substeps):
                found = rates(now[0], now[1], now[2])
                jumped = np.random.random() < jumps / substeps
                for k in range(dim):
                    colour[k] += (np.random.randn() - colour[k]) / (1 + memory * substeps)
                    kick = colour[k] + (6 * substeps**0.5 * np.random.randn() if jumped else 0.0)
                    now[k] += found[k] * h + found[dim + k] * h**0.5 * kick
                    means[n, k] += now[k] / substeps
            saved[n] = now[:dim]
        return saved, means

    return state, run


def faulty(run, start, step, count, fault, seed):
    step, random = step * (10 if fault == "long steps" else 1), np.random.default_rng(seed)
    substeps = 100 if fault == "long steps" else 20
    values, means = run(
        np.array(start, float),
        step,
        count,
        substeps,
        0.02 * (fault == "jumps"),
        1.0 * (fault == "coloured noise"),
        seed,
    )
    size = np.diff(values, 2, axis=0).std(axis=0) / 2**0.5
    seen = {
        "measurement noise": lambda: values + 0.7 * size * random.normal(size=values.shape),
        "stray points": lambda: (
            values + 12 * size * random.normal(size=values.shape) * (random.random((count, 1)) < 0.01)
        ),
        "exposure": lambda: means,
        "rounding": lambda: np.round(values / (4 * size)) * 4 * size,
    }
    return seen.get(fault, lambda: values)(), step


def verdict(model, data, truth):
    """Whether it is clean but wrong; doubted; doubted for more than its length; and warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = sl.fit(model, data)
        except sl.SdelangError:
            return False, True, True, True
    errors = [(abs(result[p].value - true), result[p].stderr, abs(true)) for p, true in truth.items()]
    wrong = any(error > 3 * stderr and error > 0.1 * size for error, stderr, size in errors)
    warned = any(own.category is sl.SdelangWarning for own in caught)
    flags = set(result.diagnostics.flags)
    return wrong and not flags, bool(flags), bool(flags - {"short"}), warned


def verdicts():
    found = collections.defaultdict(list)
    for number, (name, (drifts, sizes, truth, start, step)) in enumerate(SYSTEMS.items()):
        state, run = simulator(drifts, sizes, truth)
        model = sl.SDE(
            {own: f * dt + g * sl.wiener(f"W{own}") for own, f, g in zip(state, drifts, sizes, strict=True)}
        )
        for fault in FAULTS:
            for count, seeds in SIZES.items():
                for seed in range(seeds):
                    values, used = faulty(run, start, step, count, fault, 100 * number + seed)
                    if np.isfinite(values).all():
                        found[name, fault, count].append(
                            verdict(model, sl.Trajectories(values, dt=used), truth)
                        )
    return found


def rows(found=None):
    found = found or verdicts()

    def shares(chosen):
        return 100 * np.mean([run for key, runs in found.items() if chosen(*key) for run in runs], axis=0)

    total = sum(map(len, found.values()))
    yield Row(
        "Clean, with an estimate 3 standard errors and 10% off",
        shares(lambda *_: True)[0],
        high=3,
        beside=f"{total:,} runs",
        unit="%",
    )
    groups = {
        "fault and size": {
            (fault, count): shares(lambda _, *own, key=(fault, count): own == key)[0]
            for fault in FAULTS
            for count in SIZES
        },
        "system": {name: shares(lambda own, *_, name=name: own == name)[0] for name in SYSTEMS},
    }
    for kind, own in groups.items():
        yield Row(
            f"The same for the worst {kind}",
            max(own.values()),
            high=15,
            beside=str(max(own, key=own.get)),
            unit="%",
        )
    _, doubted, otherwise, warned = shares(lambda _, fault, count: fault == "none")
    yield Row("Sound fits that are doubted", doubted, high=10, unit="%")
    yield Row("The same, but for records called too short for their time scale", otherwise, unit="%")
    yield Row("Sound fits that raise a warning", warned, high=3, unit="%")
    yield Row(
        "Coverage of 95% intervals under clustered volatility", coverage_in_clusters(), low=85, unit="%"
    )


def coverage_in_clusters(runs=200):
    """Of the less well covered of k and s, where the logarithm of the variance wanders with a time of 50 steps."""
    model, covered = sl.SDE({x: -a * x * dt + s * sl.wiener("W")}), []
    for seed in range(runs):
        sizes = np.exp(0.5 * ornstein_uhlenbeck(0.02, 0.2, 1, 10_000, 1, seed).ravel() - 0.25)
        kicks = 0.1 * sizes * np.random.default_rng([seed, 1]).normal(size=len(sizes))
        result = sl.fit(model, sl.Trajectories(signal.lfilter([1], [1, -0.99], kicks), dt=0.01))
        covered.append([abs(result[p].value - 1) < 1.96 * result[p].stderr for p in (a, s)])
    return 100 * np.mean(covered, axis=0).min()
