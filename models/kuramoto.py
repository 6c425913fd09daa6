"""Kuramoto's oscillators, whose phases pull one another into step."""

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

theta, omega, K, s = sp.symbols("theta omega K s")
dW = sl.wiener("W")

pull = sl.pair_mean(sp.sin(sl.other(theta) - theta))
candidate = sl.ParticleSystem({theta: (omega + K * pull) * dt + s * dW}, box=2 * sp.pi)
model = candidate.subs({omega: 1, K: 1.5, s: 0.5})
x0 = np.random.default_rng(0).uniform(0, 2 * np.pi, (30, 1))
