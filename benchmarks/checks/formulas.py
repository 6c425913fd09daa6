"""Formulas that are no polynomials, from data that sdelang did not simulate, and none from pure noise."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import signal
from scipy.optimize import least_squares

import sdelang as sl
from cases import measured_file, x
from independent import simulator
from table import Row

SEEDS = 10


@simulator
def michaelis_menten(z, t, drift, sizes):
    used = 2 * abs(z[0]) / (0.5 + abs(z[0]))
    drift[0], sizes[0] = 1.2 - used, ((1.2 + used) / 200) ** 0.5


@simulator
def hill_switch(z, t, drift, sizes):
    made = 0.2 + 2 * z[0] ** 4 / (1.3**4 + z[0] ** 4)
    drift[0], sizes[0] = made - z[0], (abs(made + z[0]) / 200) ** 0.5


@simulator
def washboard(z, t, drift, sizes):
    """In metres and seconds, with a period of 8 nm."""
    drift[0], sizes[0] = 3e-7 - 4e-7 * math.sin(2 * math.pi * z[0] / 8e-9 + 0.7), 3e-8


@simulator
def ckls(z, t, drift, sizes):
    drift[0], sizes[0] = 0.6 * (0.06 - z[0]), 0.9 * abs(z[0]) ** 1.3


def starts(low, high, count, seed):
    return np.random.default_rng(seed).uniform(low, high, (count, 1))


class Form(NamedTuple):
    function: Callable
    truth: list
    interval: tuple

    def matches(self, formula):
        """Return whether a formula in x is this function, for some values of its numbers."""
        points = np.linspace(*self.interval, 50)
        values = sp.lambdify(x, formula)(points) + 0 * points

        def residuals(scales):
            return (self.function(points, *(scales * self.truth)) - values) / (abs(values).max() or 1)

        return bool(
            values.any()
            and abs(least_squares(residuals, np.ones(len(self.truth)), xtol=1e-14, gtol=1e-14).fun).max()
            < 1e-6
        )


# The data for a seed, the unknown that is judged, and its form.
CASES = {
    "Michaelis–Menten with chemical noise": (
        lambda seed: sl.Trajectories(michaelis_menten(starts(0.02, 4, 200, seed), 0.01, 500, seed), dt=0.01),
        "f",
        Form(lambda s, a, v, k: a - v * s / (k + s), [1.2, 2, 0.5], (0.1, 4)),
    ),
    "A Hill switch with chemical noise": (
        lambda seed: sl.Trajectories(hill_switch(starts(0.05, 4, 200, seed), 0.01, 500, seed), dt=0.01),
        "f",
        Form(lambda s, a, v, k, n, g: a + v * s**n / (k**n + s**n) - g * s, [0.2, 2, 1.3, 4, 1], (0.1, 4)),
    ),
    "A tilted washboard in nanometres": (
        lambda seed: sl.Trajectories(washboard(np.zeros((1, 1)), 1e-4, 100_000, seed), dt=1e-4),
        "f",
        Form(
            lambda s, a, b, w, p: a - b * np.sin(w * s + p), [3e-7, 4e-7, 2 * np.pi / 8e-9, 0.7], (0, 16e-9)
        ),
    ),
    "CKLS's power in the noise": (
        lambda seed: sl.Trajectories(ckls(np.full((1, 1), 0.06), 1 / 252, 20_000, seed), dt=1 / 252),
        "Sigma",
        Form(lambda s, a, g: a * s**g, [0.81, 2.6], (0.02, 0.2)),
    ),
}


def learned(data):
    return sl.learn(data, sl.Elementary(), sl.Elementary())


def is_polynomial(model):
    return all(entry.is_polynomial(*model.state) for entry in (*model.drift, *model.covariance))


def noise(rate, points, seed):
    """Return Brownian motion, or an Ornstein–Uhlenbeck process of this rate, sampled exactly."""
    step, random = 0.05, np.random.default_rng(seed)
    decay = math.exp(-rate * step)
    size = math.sqrt((1 - decay**2) / (2 * rate) if rate else step)
    return sl.Trajectories(signal.lfilter([size], [1, -decay], random.normal(size=points)), dt=step)


def rows():
    for title, rate in (("Brownian motion", 0), ("Ornstein–Uhlenbeck", 1)):
        for points in (200, 100_000):
            plain = sum(is_polynomial(learned(noise(rate, points, seed)).model) for seed in range(20))
            yield Row(f"{title}, {points:,} points: runs of 20 with no unusual term", plain, 19)
    for title, (data, name, form) in CASES.items():
        found = sum(form.matches(learned(data(seed))[name](x)) for seed in range(SEEDS))
        yield Row(f"{title}: runs of {SEEDS} with the true form", found, 0.8 * SEEDS)
    if file := measured_file("newcomers/ring.txt"):
        drift = sl.learn(sl.read(file, layout="columns"), sl.Elementary())["f"](x)
        # The angle is not wrapped, and the first turn is the best covered.
        angles = np.linspace(0, 2 * np.pi, 100)
        gap = np.sqrt(np.mean((sp.lambdify(x, drift)(angles) - (0.851 - 0.828 * np.cos(angles))) ** 2))
        yield Row(
            "The ring colloid: the RMS gap from 0.851 − 0.828 cos x", gap, high=0.1, beside=str(drift.n(3))
        )
