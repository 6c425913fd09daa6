"""Fisher–KPP: a population invades empty land, with the noise of its births and deaths."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, D, r, K, s = sp.symbols("x D r K s")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 150)}, boundary="neumann")

candidate = sl.SPDE({u: (D * sl.laplacian(u) + r * u * (1 - u / K)) * dt + s * sp.sqrt(u) * dW}, modes=400)
model = candidate.subs({D: 1, r: 1, K: 2, s: 0.3})
x0 = sp.exp(-(x**2) / 20)
