"""Fifteen textbook systems, and faults of real data, were chosen here without a look at the checks.

The data come from a fine-step Euler loop that shares no code with sdelang's simulator. Each system
compiles at its first use. Do not tune the checks on these systems.
"""

import zlib
from dataclasses import dataclass, field
from functools import cache, cached_property

import numba
import numpy as np
import sympy as sp
from sympy import cos, exp, log, pi, sin, sqrt

import sdelang as sl
from sdelang import dt

FAULTS = (
    "none",  # The step times the fastest rate is about 0.02 to 0.05.
    "coarse",  # The step is ten times as long.
    "measurement_noise",  # Its deviation is half that of an increment.
    "rounding",  # The grid is 1.5 deviations of an increment.
    "outliers",  # One point in 200 is off by 5 to 10 deviations of an increment.
    "coloured_noise",  # The driving noise has a correlation time of one step.
    "unequal_paths",  # One parameter varies between paths by 25%, around its true mean.
    "drifting_parameter",  # One parameter rises from 70% to 130% of its true value along each path.
    "missing_term",  # The true drift has a term that the model lacks.
    "interpolated_gaps",  # Straight lines fill gaps of 2 to 6 points, about a tenth of the data.
    "smoothing",  # Each point is the mean of three neighbours.
)

x, y, z, t = sp.symbols("x y z t")
a, b, c, g, k, s, s2 = sp.symbols("a b c g k s s2")
dW1, dW2, dW3 = sl.wiener("W1 W2 W3")
POSITIVE = (0, sp.oo)
BURN_IN = 500


@dataclass(eq=False)
class System:
    """A system holds a model, its true parameters, and the plan of an experiment."""

    equations: dict
    truth: dict
    step: float
    start: tuple  # Each path starts within 20% of this point.
    varied: str  # This parameter differs between paths, or drifts.
    missing: dict  # These terms join the true drift under "missing_term".
    length: int | None = None  # Short paths have this many points. None means one long path.
    bounds: dict = field(default_factory=dict)

    @cached_property
    def model(self):
        """The model is declared as a user would, with every parameter free."""
        return sl.SDE(self.equations, bounds=self.bounds) if self.bounds else sl.SDE(self.equations)


# fmt: off
SYSTEMS = {
    "gompertz_tumour": System(
        {x: (a - b * log(x)) * x * dt + s * x * dW1},
        {"a": 1.0, "b": 0.5, "s": 0.2},
        step=0.04, start=(1.0,), varied="a", missing={x: -0.6 * x**2 / (9 + x**2)},
        length=100,
        bounds={x: POSITIVE},
    ),
    "wright_fisher": System(
        {x: (a * (1 - x) - b * x) * dt + s * sqrt(x * (1 - x)) * dW1},
        {"a": 0.6, "b": 0.9, "s": 0.45},
        step=0.025, start=(0.4,), varied="a", missing={x: 1.5 * x * (1 - x) * (2 * x - 1)},
        bounds={x: (0, 1)},
    ),
    "tilted_washboard": System(
        {x: (a - b * sin(x)) * dt + s * dW1},
        {"a": 0.8, "b": 1.0, "s": 0.7},
        step=0.04, start=(1.0,), varied="a", missing={x: 0.3 * sin(2 * x)},
    ),
    "geometric_brownian": System(
        {x: a * x * dt + s * x * dW1},
        {"a": 0.25, "s": 0.3},
        step=0.1, start=(1.0,), varied="s", missing={x: -0.05 * x**2},
        length=50,
        bounds={x: POSITIVE},
    ),
    "ckls_rate": System(
        {x: (a - b * x) * dt + s * x**g * dW1},
        {"a": 2.5, "b": 0.5, "s": 0.25, "g": 0.8},
        step=0.06, start=(5.0,), varied="a", missing={x: -0.04 * (x - 5) ** 3},
        bounds={x: POSITIVE},
    ),
    "seasonal_energy_balance": System(
        {x: (a + b * cos(2 * pi * t) - c * x**4) * dt + s * dW1},
        {"a": 1.0, "b": 0.6, "c": 0.9, "s": 0.15},
        step=0.006, start=(1.0,), varied="a", missing={x: 0.25 * cos(4 * pi * t)},
    ),
    "self_activating_gene": System(
        {x: (a + b * x**2 / (4 + x**2) - g * x) * dt + s * sqrt(x) * dW1},
        {"a": 0.5, "b": 3.5, "g": 1.0, "s": 0.5},
        step=0.04, start=(2.0,), varied="b", missing={x: 0.4 * sin(t / 2)},
        bounds={x: POSITIVE},
    ),
    "wilson_cowan": System(
        {
            x: (-x + 1 / (1 + exp(1 - a * x + b * y))) * dt + s * dW1,
            y: g * (-y + 1 / (1 + exp(3 - c * x))) * dt + s2 * dW2,
        },
        {"a": 6.0, "b": 4.5, "c": 6.0, "g": 0.7, "s": 0.1, "s2": 0.06},
        step=0.04, start=(0.45, 0.4), varied="b", missing={y: -0.4 * y**2},
    ),
    "predator_prey": System(
        {x: x * (a - k * x - b * y) * dt + s * x * dW1, y: y * (c * x - g) * dt + s2 * y * dW2},
        {"a": 1.2, "k": 0.3, "b": 0.8, "c": 0.6, "g": 0.7, "s": 0.2, "s2": 0.15},
        step=0.035, start=(1.2, 1.0), varied="a", missing={y: -0.15 * y**2},
        bounds={x: POSITIVE, y: POSITIVE},
    ),
    "driven_pendulum": System(
        {x: y * dt, y: (-a * sin(x) - g * y + b * cos(0.7 * t)) * dt + s * dW1},
        {"a": 1.0, "g": 0.5, "b": 0.4, "s": 0.35},
        step=0.03, start=(0.5, 0.2), varied="a", missing={y: -0.3 * y * abs(y)},
    ),
    "enso_recharge": System(
        {x: (-a * x + b * y) * dt + s * (1 + k * x) * dW1, y: -c * x * dt + s2 * dW2},
        {"a": 0.8, "b": 1.6, "c": 1.3, "k": 0.15, "s": 0.8, "s2": 0.5},
        step=0.025, start=(0.5, 0.5), varied="b", missing={x: 0.7 * x * sin(2 * pi * t)},
    ),
    "brusselator": System(
        {
            x: (a - (b + 1) * x + c * x**2 * y) * dt + s * x * dW1,
            y: (b * x - c * x**2 * y) * dt + s2 * y * dW2,
        },
        {"a": 1.0, "b": 2.2, "c": 1.0, "s": 0.1, "s2": 0.08},
        step=0.015, start=(1.0, 2.0), varied="b", missing={x: -0.1 * x**3},
        bounds={x: POSITIVE, y: POSITIVE},
    ),
    "sir_outbreaks": System(
        {
            x: -b * x * y * dt - s * sqrt(x * y) * dW1,
            y: (b * x - g) * y * dt + s * sqrt(x * y) * dW1 - s2 * sqrt(y) * dW2,
        },
        {"b": 1.5, "g": 0.5, "s": 0.039, "s2": 0.022},
        step=0.04, start=(0.75, 0.06), varied="b", missing={x: 2 * x * y**2, y: -2 * x * y**2},
        length=150,
        bounds={x: POSITIVE, y: POSITIVE},
    ),
    "repressilator": System(
        {
            x: (a / (1 + z**3) - g * x) * dt + s * sqrt(x) * dW1,
            y: (a / (1 + x**3) - g * y) * dt + s * sqrt(y) * dW2,
            z: (a / (1 + y**3) - g * z) * dt + s * sqrt(z) * dW3,
        },
        {"a": 5.0, "g": 1.0, "s": 0.2},
        step=0.015, start=(2.0, 1.0, 1.0), varied="a", missing={x: 0.3 * y},
        bounds={x: POSITIVE, y: POSITIVE, z: POSITIVE},
    ),
    "chiral_swimmer": System(
        {x: a * cos(z) * dt + s * dW1, y: a * sin(z) * dt + s * dW2, z: b * dt + s2 * dW3},
        {"a": 2.0, "b": 0.8, "s": 0.3, "s2": 0.7},
        step=0.04, start=(1.0, 1.0, 3.0), varied="a", missing={x: 0.2 * y},
        length=75,
    ),
}
# fmt: on

_REAL = numba.float64
_INCREMENT = numba.types.UniTuple(_REAL, 3)(*[_REAL] * 9)


@cache
def _increment(name, missing):
    """Compile the true Euler increment, padded to three states, with the varied parameter free."""
    system = SYSTEMS[name]
    h, factor, *kicks = sp.symbols("h factor w1 w2 w3")
    values = {sp.Symbol(key): sp.Float(value) for key, value in system.truth.items()}
    values[sp.Symbol(system.varied)] *= factor
    values |= {dt: h, **dict(zip((dW1, dW2, dW3), kicks, strict=True))}
    extra = system.missing if missing else {}
    rows = [system.equations.get(u, 0) + extra.get(u, 0) * dt for u in (x, y, z)]
    rows = tuple(row.xreplace(values) if row != 0 else sp.Symbol("zero") for row in rows)
    function = sp.lambdify((x, y, z, t, factor, h, *kicks), rows, [{"zero": 0.0}, "math"])
    return numba.cfunc(_INCREMENT, error_model="numpy")(function)


@numba.njit
def _euler(increment, starts, factors, dim, step, substeps, burn, memory, low, high, rng):
    """Integrate each path, reflect it at the bounds, and record it from time zero on."""
    paths, length = factors.shape
    out = np.empty((paths, length, 3))
    h = step / substeps
    keep = np.exp(-h / memory) if memory > 0 else 0.0
    kick = np.zeros(3)
    for p in range(paths):
        u = starts[p]
        for d in range(dim):
            kick[d] = np.sqrt(h * (1 - keep) / (1 + keep)) * rng.standard_normal()
        for i in range(-burn, length):
            row = max(i, 0)
            for d in range(3):
                out[p, row, d] = u[d]
            for j in range(substeps):
                for d in range(dim):
                    kick[d] = keep * kick[d] + (1 - keep) * np.sqrt(h) * rng.standard_normal()
                now, factor = i * step + j * h, factors[p, row]
                du = increment(u[0], u[1], u[2], now, factor, h, kick[0], kick[1], kick[2])
                for d in range(dim):
                    u[d] += du[d]
                    if u[d] < low[d]:
                        u[d] = 2 * low[d] - u[d]
                    elif u[d] > high[d]:
                        u[d] = 2 * high[d] - u[d]
    return out


def _measure(clean, fault, low, high, rng):
    """Apply a fault of the instrument or of later processing, and keep the result within bounds."""
    values = clean.copy()
    paths, length, dim = values.shape
    size = np.diff(values, axis=1).std(axis=(0, 1))
    if fault == "measurement_noise":
        values += 0.5 * size * rng.standard_normal(values.shape)
    elif fault == "rounding":
        values = 1.5 * size * np.round(values / (1.5 * size))
    elif fault == "outliers":
        count = max(2, paths * length // 200)
        hit = np.divmod(rng.choice(paths * length, count, replace=False), length)
        values[hit] += size * rng.uniform(5, 10, (count, dim)) * rng.choice([-1, 1], (count, dim))
    elif fault == "interpolated_gaps":
        for _ in range(paths * length // 40):
            p, span = rng.integers(paths), rng.integers(3, 8)
            i = rng.integers(length - span)
            values[p, i : i + span + 1] = np.linspace(values[p, i], values[p, i + span], span + 1)
    elif fault == "smoothing":
        values[:, 1:-1] = (clean[:, :-2] + clean[:, 1:-1] + clean[:, 2:]) / 3
    floor = (low[:dim] + clean.min(axis=(0, 1))) / 2
    ceiling = (high[:dim] + clean.max(axis=(0, 1))) / 2
    return np.clip(values, floor, ceiling)


def data(name, fault, points, seed):
    """Return about `points` points of the named system, with the given fault."""
    if fault not in FAULTS:
        raise ValueError(f"The fault must be one of {FAULTS}, not {fault!r}.")
    system = SYSTEMS[name]
    rng = np.random.default_rng([seed, points, zlib.crc32(f"{name} {fault}".encode())])
    dim = len(system.equations)
    stretch, substeps = (10, 100) if fault == "coarse" else (1, 20)
    step = system.step * stretch
    if system.length:
        length, burn = system.length // stretch, 0
    else:
        length, burn = points // (6 if fault == "unequal_paths" else 1), BURN_IN // stretch
    paths = max(1, round(points / length))

    factors = np.ones((paths, length))
    if fault == "unequal_paths" and paths > 1:
        spread = rng.uniform(size=(paths, 1))
        factors += 0.25 * (spread - spread.mean()) / spread.std()
    elif fault == "drifting_parameter":
        factors *= np.linspace(0.7, 1.3, length)

    starts = np.zeros((paths, 3))
    starts[:, :dim] = np.array(system.start) * rng.uniform(0.8, 1.2, (paths, dim))
    limits = [system.bounds.get(u, (-np.inf, np.inf)) for u in (x, y, z)]
    low, high = np.array(limits, dtype=float).T.copy()
    memory = step if fault == "coloured_noise" else 0.0
    increment = _increment(name, fault == "missing_term")
    clean = _euler(increment, starts, factors, dim, step, substeps, burn, memory, low, high, rng)
    values = _measure(clean[:, :, :dim], fault, low, high, rng)
    return sl.Trajectories(values, dt=step, names=[u.name for u in system.equations])
