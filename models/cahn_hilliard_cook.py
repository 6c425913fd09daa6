"""Cahn–Hilliard–Cook: a mixture separates, and neither its drift nor its noise changes the total."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, a, b, kappa, s = sp.symbols("x a b kappa s")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 200)}, boundary="periodic")

potential = b * u**3 - a * u - kappa * sl.laplacian(u)
candidate = sl.SPDE({u: sl.laplacian(potential) * dt + sl.conserved(s * dW)}, modes=401)
model = candidate.subs({a: 1, b: 1, kappa: 1, s: 0.3})
x0 = 0.0
