"""Fifteen more textbook systems, and ten faults, chosen without a look at the checks or at any fit.

The data come from a fine-step Euler loop that shares no code with sdelang's simulator. Each system
compiles at its first use. Do not tune the checks on these systems.
"""

import zlib
from dataclasses import dataclass, field
from functools import cache, cached_property

import numba
import numpy as np
import sympy as sp
from sympy import cos, pi, sin

import sdelang as sl
from sdelang import dt

FAULTS = (
    "none",  # The step times the fastest rate is about 0.02 to 0.05.
    "clock_jitter",  # Each sample is early or late, uniformly by up to 40% of a step.
    "dropped_frames",  # One frame in 20 is lost, and the rest are numbered as if none were.
    "stuck_sensor",  # The last reading repeats for 1 to 4 points, in about 5% of the data.
    "sensor_lag",  # The sensor is a first-order filter, with a time constant of half a step.
    "baseline_wander",  # A slow offset, with a memory of 300 steps, has 30% of the signal's deviation.
    "saturation",  # The gain of the first channel falls smoothly to zero over its top 15% of readings.
    "mains_hum",  # A sine with a period of 7.3 steps has an amplitude of 0.7 deviations of an increment.
    "echo",  # Each reading holds 15% of the reading three steps before.
    "shocks",  # Once in 150 steps, the driving noise jumps by 4 to 7 deviations of one step.
    "noisy_spells",  # The driving noise is 1.8 times as strong for a fifth of the time, in spells of 25 steps.
)

x, y, z, t = sp.symbols("x y z t")
a, b, c, g, k, s, s2, s3 = sp.symbols("a b c g k s s2 s3")
dW1, dW2, dW3 = sl.wiener("W1 W2 W3")
POSITIVE = (0, sp.oo)
BURN_IN = 500
SUBSTEPS = 40
MARGIN = 4  # These steps before time zero are simulated for every path, to feed lags and echoes.


@dataclass(eq=False)
class System:
    """A system holds a model, its true parameters, and the plan of an experiment."""

    equations: dict
    truth: dict
    step: float
    start: tuple  # Each path starts within 20% of this point.
    length: int | None = None  # Short paths have this many points. None means one long path.
    bounds: dict = field(default_factory=dict)

    @cached_property
    def model(self):
        """The model is declared as a user would, with every parameter free."""
        return sl.SDE(self.equations, bounds=self.bounds) if self.bounds else sl.SDE(self.equations)


# fmt: off
SYSTEMS = {
    "spruce_budworm": System(
        {x: (a * x * (1 - x / k) - b * x**2 / (1 + x**2)) * dt + s * x * dW1},
        {"a": 0.6, "k": 8.0, "b": 1.0, "s": 0.22},
        step=0.08, start=(4.0,), bounds={x: POSITIVE},
    ),
    "stommel_ocean_box": System(
        {x: (a - x - b * x * (1 - x) ** 2) * dt + s * dW1},
        {"a": 1.1, "b": 6.2, "s": 0.3},
        step=0.012, start=(0.3,),
    ),
    "stochastic_resonance": System(
        {x: (a * x - b * x**3 + c * cos(t / 2)) * dt + s * dW1},
        {"a": 1.0, "b": 1.0, "c": 0.3, "s": 0.55},
        step=0.016, start=(1.0,),
    ),
    "falling_drops": System(
        {x: (g - k * x * abs(x)) * dt + s * dW1},
        {"g": 9.8, "k": 0.25, "s": 0.9},
        step=0.015, start=(1.0,), length=100,
    ),
    "saturable_drug_clearance": System(
        {x: -a * x / (k + x) * dt + s * x * dW1},
        {"a": 3.0, "k": 4.0, "s": 0.1},
        step=0.08, start=(10.0,), length=60, bounds={x: POSITIVE},
    ),
    "rayleigh_wind_speed": System(
        {x: (a / x - b * x) * dt + s * dW1},
        {"a": 6.0, "b": 0.25, "s": 1.3},
        step=0.06, start=(5.0,), bounds={x: POSITIVE},
    ),
    "fitzhugh_nagumo": System(
        {x: (a * x - b * x**3 - y + 0.3) * dt + s * dW1, y: (c * x - g * y + k) * dt + s2 * dW2},
        {"a": 1.0, "b": 0.333, "c": 0.2, "g": 0.16, "k": 0.14, "s": 0.35, "s2": 0.1},
        step=0.025, start=(-1.0, -0.4),
    ),
    "van_der_pol_circuit": System(
        {x: y * dt, y: ((a - b * x**2) * y - k * x) * dt + s * dW1},
        {"a": 0.6, "b": 0.6, "k": 1.5, "s": 0.5},
        step=0.025, start=(1.5, 0.5),
    ),
    "single_mode_laser": System(
        {
            x: ((a - b * (x**2 + y**2)) * x - c * y) * dt + s * dW1,
            y: ((a - b * (x**2 + y**2)) * y + c * x) * dt + s * dW2,
        },
        {"a": 1.0, "b": 0.8, "c": 1.5, "s": 0.45},
        step=0.018, start=(0.8, 0.8),
    ),
    "monod_batch_culture": System(
        {x: a * x * y / (k + y) * dt + s * x * dW1, y: -c * x * y / (k + y) * dt + s2 * y * dW2},
        {"a": 0.8, "k": 3.0, "c": 1.5, "s": 0.08, "s2": 0.05},
        step=0.04, start=(0.4, 8.0), length=100, bounds={x: POSITIVE, y: POSITIVE},
    ),
    "building_heat": System(
        {
            x: (a * (y - x) + c * (1 + sin(pi * t / 12))) * dt + s * dW1,
            y: (b * (x - y) + g * (8 + 5 * sin(pi * t / 12 - 1) - y)) * dt + s2 * dW2,
        },
        {"a": 0.5, "c": 2.0, "b": 0.15, "g": 0.08, "s": 0.5, "s2": 0.25},
        step=1 / 15, start=(19.0, 15.0),
    ),
    "gibson_schwartz_oil": System(
        {x: (a - y) * x * dt + s * x * dW1, y: k * (b - y) * dt + c * dW1 + s2 * dW2},
        {"a": 0.14, "k": 1.9, "b": 0.1, "s": 0.39, "c": 0.4, "s2": 0.34},
        step=1 / 52, start=(20.0, 0.1), length=150, bounds={x: POSITIVE},
    ),
    "rossler_chaos": System(
        {x: (-y - z) * dt + s * dW1, y: (x + a * y) * dt + s * dW2, z: (b + z * (x - c)) * dt + s2 * z * dW3},
        {"a": 0.3, "b": 2.0, "c": 4.0, "s": 0.25, "s2": 0.2},
        step=0.01, start=(2.0, -2.0, 1.0), bounds={z: POSITIVE},
    ),
    "tumbling_rigid_body": System(
        {
            x: (-a * y * z - g * x) * dt + s * dW1,
            y: (b * z * x - g * y) * dt + s2 * dW2,
            z: (-c * x * y - g * z) * dt + s3 * dW3,
        },
        {"a": 0.5, "b": 0.8, "c": 0.5, "g": 0.4, "s": 1.0, "s2": 0.8, "s3": 0.7},
        step=0.04, start=(1.0, 0.5, 0.5),
    ),
    "seasonal_soil_carbon": System(
        {
            x: (a * (1 + cos(2 * pi * t) / 2) - b * x) * dt + s * x * dW1,
            y: (b * x / 2 - c * y) * dt + s2 * y * dW2,
            z: (k * y - g * z) * dt + s3 * z * dW3,
        },
        {"a": 10.0, "b": 4.0, "c": 2.0, "k": 0.8, "g": 0.8, "s": 0.4, "s2": 0.25, "s3": 0.12},
        step=0.008, start=(2.5, 2.5, 2.5), bounds={x: POSITIVE, y: POSITIVE, z: POSITIVE},
    ),
}
# fmt: on

_INCREMENT = numba.types.UniTuple(numba.float64, 3)(*[numba.float64] * 8)


@cache
def _increment(name):
    """Compile the true Euler increment, padded to three states."""
    system = SYSTEMS[name]
    h, zero, *kicks = sp.symbols("h zero w1 w2 w3")
    values = {sp.Symbol(key): sp.Float(value) for key, value in system.truth.items()}
    values |= {dt: h, **dict(zip((dW1, dW2, dW3), kicks, strict=True))}
    rows = tuple(system.equations.get(u, zero).xreplace(values) for u in (x, y, z))
    function = sp.lambdify((x, y, z, t, h, *kicks), rows, [{"zero": 0.0}, "math"])
    return numba.cfunc(_INCREMENT, error_model="numpy")(function)


@numba.njit
def _euler(increment, starts, ticks, dim, step, burn, lag, shocks, spells, low, rng):
    """Integrate each path from `burn` steps before time zero, and record it at its fine-step ticks."""
    paths, length = ticks.shape
    out = np.empty((paths, length, dim))
    h = step / SUBSTEPS
    keep = np.exp(-h / lag) if lag > 0 else 0.0
    kick = np.zeros(3)
    for p in range(paths):
        u, seen = starts[p].copy(), starts[p].copy()
        loud = spells and rng.random() < 0.2
        row, tick = 0, -burn * SUBSTEPS
        while row < length:
            if tick == ticks[p, row]:
                for d in range(dim):
                    out[p, row, d] = seen[d]
                row += 1
            if spells and rng.random() * SUBSTEPS < (1 / 25 if loud else 1 / 100):
                loud = not loud
            for d in range(dim):
                kick[d] = (1.8 if loud else 1.0) * np.sqrt(h) * rng.standard_normal()
            if shocks and rng.random() * SUBSTEPS < 1 / 150:
                for d in range(dim):
                    sign = 1 if rng.random() < 0.5 else -1
                    kick[d] += sign * (4 + 3 * rng.random()) * np.sqrt(step)
            du = increment(u[0], u[1], u[2], tick * h, h, kick[0], kick[1], kick[2])
            for d in range(dim):
                u[d] += du[d]
                if u[d] < low[d]:
                    u[d] = 2 * low[d] - u[d]
                seen[d] = keep * seen[d] + (1 - keep) * u[d]
            tick += 1
    return out


def _measure(recorded, fault, low, rng):
    """Drop the three leading points, apply a fault of the instrument, and stay within bounds."""
    clean = recorded[:, 3:]
    values = clean.copy()
    paths, length, dim = values.shape
    if fault == "stuck_sensor":
        for _ in range(paths * length // 50):
            p, span = rng.integers(paths), rng.integers(1, 5)
            i = rng.integers(length - span)
            values[p, i + 1 : i + span + 1] = values[p, i]
    elif fault == "baseline_wander":
        # Smoothed twice, so that the offset adds almost nothing to a single increment.
        lags = np.arange(3000)
        kernel = lags * np.exp(-lags / 150)
        kernel /= np.sqrt(kernel @ kernel)
        for d in range(dim):
            white = rng.standard_normal(paths * length + lags.size - 1)
            offset = np.convolve(white, kernel, "valid").reshape(paths, length)
            values[..., d] += 0.3 * clean[..., d].std() * offset
    elif fault == "saturation":
        first = values[..., 0]
        knee, top = np.quantile(first, [0.85, 0.99])
        values[..., 0] = np.where(
            first > knee, knee + (top - knee) * np.tanh((first - knee) / (top - knee)), first
        )
    elif fault == "mains_hum":
        phase = 2 * np.pi * (np.arange(length)[:, None] / 7.3 + rng.random((paths, 1, 1)))
        values += 0.7 * np.diff(clean, axis=1).std(axis=(0, 1)) * np.sin(phase)
    elif fault == "echo":
        values = 0.85 * clean + 0.15 * recorded[:, :-3]
    return np.maximum(values, (low[:dim] + clean.min(axis=(0, 1))) / 2)


def data(name, fault, points, seed):
    """Return about `points` points of the named system, with the given fault."""
    if fault not in FAULTS:
        raise ValueError(f"The fault must be one of {FAULTS}, not {fault!r}.")
    system = SYSTEMS[name]
    rng = np.random.default_rng([seed, points, zlib.crc32(f"{name} {fault}".encode())])
    dim, step = len(system.equations), system.step
    length, burn = (system.length, MARGIN) if system.length else (points, BURN_IN)
    paths = max(1, round(points / length))

    frames = np.tile(np.arange(-3, length), (paths, 1))
    if fault == "dropped_frames":
        frames[:, 4:] += np.cumsum(rng.geometric(0.95, (paths, length - 1)) - 1, axis=1)
    ticks = frames * SUBSTEPS
    if fault == "clock_jitter":
        reach = round(0.4 * SUBSTEPS)
        ticks += rng.integers(-reach, reach + 1, ticks.shape)

    starts = np.zeros((paths, 3))
    starts[:, :dim] = np.array(system.start) * rng.uniform(0.8, 1.2, (paths, dim))
    low = np.array([system.bounds.get(u, (-np.inf,))[0] for u in (x, y, z)], dtype=float)
    lag = step / 2 if fault == "sensor_lag" else 0.0
    shocks, spells = fault == "shocks", fault == "noisy_spells"
    recorded = _euler(_increment(name), starts, ticks, dim, step, burn, lag, shocks, spells, low, rng)
    values = _measure(recorded, fault, low, rng)
    return sl.Trajectories(values, dt=step, names=[u.name for u in system.equations])
