"""The Ornstein–Uhlenbeck process: a noisy return to a mean."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, k, m, s = sp.symbols("x k m s")
dW = sl.wiener("W")

candidate = sl.SDE({x: k * (m - x) * dt + s * dW})
model = candidate.subs({k: 2, m: 1, s: 0.5})
x0 = 0.0
