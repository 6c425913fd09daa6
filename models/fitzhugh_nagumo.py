"""FitzHugh–Nagumo in a plane: noise excites a fast field, and a slow one brings it back."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, D, a, b, c, e, s = sp.symbols("x y D a b c e s")
dW = sl.wiener("W")
u, v = (sl.Field(name, {x: (0, 32), y: (0, 32)}, boundary="periodic") for name in "uv")

candidate = sl.SPDE(
    {u: (D * sl.laplacian(u) + a * u - b * u**3 - c * v) * dt + s * dW, v: e * (u - v / 2) * dt},
    modes=(49, 49),
)
model = candidate.subs({D: 1, a: 1, b: 1, c: 1, e: 0.2, s: 0.3})
x0 = {u: sp.sin(sp.pi * x / 16), v: sp.cos(sp.pi * y / 16) / 2}
