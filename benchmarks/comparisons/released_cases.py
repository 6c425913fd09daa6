"""Tasks that every release can do. Run as a script, it does each one that is named on a line of its input."""

import functools
import sys
import warnings

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, z = sp.symbols("x y z")
dW, dB, dC = sl.wiener("W B C")


def fitting(candidate, truth, start, paths):
    data = sl.simulate(truth, start, 10, 1e-3, paths, seed=0)
    return lambda: sl.fit(candidate, data)


def ckls():
    a, b, s, g = sp.symbols("a b s g")
    model = sl.SDE({x: (a - b * x) * dt + s * x**g * dW}, bounds={x: (0, None)})
    return fitting(model, model.subs({a: 1, b: 1, s: 0.3, g: 0.8}), 1.0, 500)


def full_covariance():
    noises = (1 + x**2 / 10) ** 0.5 * dW, 0.3 * dW + (0.5 + y**2 / 10) ** 0.5 * dB
    truth = sl.SDE({x: y * dt + noises[0], y: ((1 - x**2) * y - x) * dt + noises[1]})
    f, g = (sl.Unknown(name, sl.Polynomial(3)) for name in "fg")
    first, second = sl.wiener("N1 N2", sl.Covariance("S", sl.Polynomial(2), 2, "full")(x, y))
    return fitting(sl.SDE({x: f(x, y) * dt + first, y: g(x, y) * dt + second}), truth, [1, 0], 200)


def lorenz():
    a, b, c, s, r = sp.symbols("a b c s r")
    drifts = {x: a * (y - x), y: x * (b - z) - y, z: x * y - c * z}
    rows = zip(drifts.items(), (dW, dB, dC), strict=True)
    model = sl.SDE({q: f * dt + sp.sqrt(s + r * q**2) * noise for (q, f), noise in rows})
    return fitting(model, model.subs({a: 10, b: 28, c: 8 / 3, s: 1, r: 0.04}), [1, 1, 25], 200)


def epidemic():
    """Cholera's six states, with periodic cubic splines in the rates of contact and of the reservoir."""
    S, I, R1, R2, R3, M = sp.symbols("S I R1 R2 R3 M")  # noqa: E741
    reaches = [6 * abs(sp.Mod(sl.t - sp.Rational(2 * k - 5, 12), 1) - sp.S.Half) for k in range(6)]
    seasons = [(sp.Max(2 - u, 0) ** 3 - 4 * sp.Max(1 - u, 0) ** 3) / 6 for u in reaches]
    beta = sp.exp(np.dot([0.747, 6.38, -3.44, 4.23, 3.33, 4.55], seasons) - 0.005 * sl.t)
    omega = sp.exp(np.dot([-1.69, -2.54, -2.84, -4.69, -8.48, -4.39], seasons))
    new = (omega + beta * I) * S * dt + 3.13 * I * S * dW
    equations = {S: (0.02 * (1 - S) + 57.3 * R3) * dt - new, I: new - 20.88 * I * dt, M: 0.06 * I * dt}
    equations |= {R1: (20.8 * I - 57.32 * R1) * dt, R2: (57.3 * R1 - 57.32 * R2) * dt}
    model = sl.SDE(equations | {R3: (57.3 * R2 - 57.32 * R3) * dt}, bounds={S: (0, None), I: (0, None)})
    return lambda: sl.simulate(model, [0.62, 0.378, 0, 0, 0, 0], 50, 1 / 240, 5000, seed=0, save_every="last")


def networks():
    """Ten epochs of the four networks of Heston's model in `reproduce.py`."""
    truth = sl.SDE(
        {x: 0.5 * x * dt + sp.sqrt(y) * x * dW, y: 3 * (0.04 - y) * dt + 0.45 * sp.sqrt(y) * dB},
        bounds={y: (0, None)},
    )
    space, data = sl.Neural(32, 32, epochs=10), sl.simulate(truth, [1, 0.04], 1, 1e-3, 1000, seed=0)
    first, second = sl.wiener("N1 N2", sl.Covariance("S", space, 2, "diagonal")(x, y))
    f, g = sl.Unknown("f", space), sl.Unknown("g", space)
    candidate = sl.SDE({x: f(x, y) * dt + first, y: g(x, y) * dt + second}, bounds=truth.bounds)
    return lambda: sl.fit(candidate, data, seed=0)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sl.SdelangWarning)
    prepared = functools.lru_cache(maxsize=1)(lambda name: globals()[name]())
    for line in sys.stdin:
        prepared(line.strip())()
        print("done", flush=True)
