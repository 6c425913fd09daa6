"""Lorenz's chaotic convection, with additive noise."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, z, sigma, rho, beta, s = sp.symbols("x y z sigma rho beta s")
dW1, dW2, dW3 = sl.wiener("W1 W2 W3")

candidate = sl.SDE(
    {
        x: sigma * (y - x) * dt + s * dW1,
        y: (x * (rho - z) - y) * dt + s * dW2,
        z: (x * y - beta * z) * dt + s * dW3,
    }
)
model = candidate.subs({sigma: 10, rho: 28, beta: sp.Rational(8, 3), s: 1})
x0 = [1.0, 1.0, 25.0]
