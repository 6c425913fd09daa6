"""A damped string in the wind, which is shaken at one end and free at the other."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, c, damping, s = sp.symbols("x c damping s")
dW = sl.wiener("W")
ends = ("dirichlet", "neumann")
u = sl.Field("u", {x: (0, 50)}, boundary=ends, edges=(sp.sin(sl.t), 0))
v = sl.Field("v", {x: (0, 50)}, boundary=ends, edges=(sp.cos(sl.t), 0))

candidate = sl.SPDE({u: v * dt, v: (c**2 * u.diff(x, 2) - damping * v) * dt + s * dW}, modes=150)
model = candidate.subs({c: 1.5, damping: 0.4, s: 0.3})
x0 = 0.0
