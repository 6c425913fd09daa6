"""The stochastic Allen–Cahn equation: two phases, and walls between them that wander."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, k, s = sp.symbols("x k s")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 20)}, boundary="periodic")
f = sl.Unknown("f", sl.Polynomial(3))

candidate = sl.SPDE({u: (k * sl.laplacian(u) + f(u)) * dt + s * dW}, modes=65)
model = candidate.subs({k: 0.2, f: lambda u: u - u**3, s: 0.4})
x0 = 0.0
