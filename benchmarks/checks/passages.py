"""Passage times that are hard to simulate: small targets, corners, and forcing in time."""

import numba
import numpy as np
import sympy as sp
from scipy import integrate, special

import sdelang as sl
from sdelang import dt, t
from table import Row

x, y, z, w = STATE = sp.symbols("x y z w")
NOISES = sl.wiener("A B C D")


def springs(dim, rate=1):
    return sl.SDE({u: -rate * u * dt + noise for u, noise in zip(STATE[:dim], NOISES, strict=False)})


def small_ball(dim, radius):
    def slope(r):
        return special.gamma(dim / 2) * special.gammaincc(dim / 2, r * r) * np.exp(r * r) / r ** (dim - 1)

    inside = sum(u**2 for u in STATE[:dim]) < radius**2
    return springs(dim), np.eye(dim)[0], inside, integrate.quad(slope, radius, 1)[0]


def bursts():
    """Noise in the first 2% of each unit of time only adds up to a walk's, whose law of exit is a series."""
    odd = np.arange(1, 20, 2)
    whole = np.sum(4 / np.pi * (-1.0) ** (odd // 2) / odd / np.expm1((np.pi * odd) ** 2 / 8))
    size = sp.Piecewise((sp.sqrt(50), sp.Mod(t, 1) < 0.02), (0, True))
    return sl.SDE({x: size * NOISES[0]}), 0, x**2 > 1, whole + 0.02 * (1 - whole)


def forced(force, level):
    """The reference takes 40,000 paths in steps of 2·10⁻⁴, with a Brownian bridge for each."""
    push = numba.njit(sp.lambdify(t, force, "math"))

    @numba.njit
    def mean_time(paths, step):
        np.random.seed(0)
        total = 0.0
        for _ in range(paths):
            now, time = 0.0, step / 2
            while True:
                after = now + (push(time) - now) * step + 0.5 * step**0.5 * np.random.randn()
                if np.random.random() < np.exp(-8 * (level - now) * (level - after) / step):
                    break
                now, time = after, time + step
            total += time
        return total / paths

    return sl.SDE({x: (force - x) * dt + 0.5 * NOISES[0]}), 0, x > level, mean_time(40_000, 2e-4)


def cases():
    walk, odd = springs(2, 0), np.arange(1, 99, 2)
    square = 1 - 32 / np.pi**3 * np.sum((-1.0) ** (odd // 2) / odd**3 / np.cosh(np.pi * odd / 2))
    yield "a disc of radius 0.003", *small_ball(2, 0.003)
    yield "a ball of radius 0.05", *small_ball(3, 0.05)
    yield "a ball of radius 0.25 in four states", *small_ball(4, 0.25)
    yield "out of a thin ellipse", walk, 0, x**2 + 100 * y**2 > 1, 1 / 101
    yield "out of a square", walk, 0, (abs(x) > 1) | (abs(y) > 1), square
    yield "a slab of width 0.001", sl.SDE({x: dt + NOISES[0]}), 0, (x > 1) & (x < 1.001), 1.0
    yield "out of a shrinking disc", walk, 0, x**2 + y**2 > 1 - t, 1 / 3
    yield "noise in bursts", *bursts()
    yield "a fast sine", *forced(8 * sp.sin(40 * t), 0.8)
    yield "smooth spikes", *forced(30 * sp.exp(2000 * (sp.cos(4 * t) - 1)), 0.9)


def rows():
    for name, model, start, until, known in cases():
        found = sl.passage_time(model, start, until, method="simulation")
        beside = f"{found.mean:.4g} ± {found.stderr:.2g} for {known:.4g}"
        yield Row(
            f"Passage time, {name}: error", 100 * abs(found.mean / known - 1), high=2, beside=beside, unit="%"
        )
