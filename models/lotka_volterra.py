"""Prey x and predators y, whose growth rates fluctuate."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, a, b, c, d, s = sp.symbols("x y a b c d s")
dW1, dW2 = sl.wiener("W1 W2")

candidate = sl.SDE(
    {x: x * (a - b * y) * dt + s * x * dW1, y: y * (d * x - c) * dt + s * y * dW2},
    bounds={x: (0, sp.oo), y: (0, sp.oo)},
)
model = candidate.subs({a: 1, b: 0.5, c: 1.5, d: 0.75, s: 0.1})
x0 = [1.0, 1.0]
