"""The second particle system of Guo et al., whose force switches sharply near a distance of 1."""

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

x, y = sp.symbols("x y")
dW1, dW2 = sl.wiener("W1 W2")
r, radius = sl.distance(x, y), sp.sqrt(x**2 + y**2)
phi, a, b = (sl.Unknown(name, sl.BSpline()) for name in ("phi", "a", "b"))


def swarm(kernel, noise_x, noise_y):
    return sl.ParticleSystem(
        {
            x: sl.pair_mean(kernel * (sl.other(x) - x)) * dt + noise_x * dW1,
            y: sl.pair_mean(kernel * (sl.other(y) - y)) * dt + noise_y * dW2,
        }
    )


# The kernel grows like 1/r, so the spline is for r times it.
candidate = swarm(phi(r) / r, sp.sqrt(a(x, y)), sp.sqrt(b(x, y)))
model = swarm(
    -(sp.tanh(8 * (1 - r)) + 0.67) / r, 0.08 * sp.sin(radius) ** 2 + 0.01, 0.06 * sp.cos(radius) ** 2 + 0.01
)
x0 = np.random.default_rng(0).random((30, 2))
