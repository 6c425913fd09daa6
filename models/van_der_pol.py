"""Van der Pol's oscillator with correlated noise that depends on the state, from Guo et al."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, y = sp.symbols("x y")
f, g = sl.Unknown("f", sl.Polynomial(3)), sl.Unknown("g", sl.Polynomial(3))
dN1, dN2 = sl.wiener("N1 N2", covariance=sl.Covariance("S", sl.Polynomial(4), dim=2)(x, y))
candidate = sl.SDE({x: f(x, y) * dt + dN1, y: g(x, y) * dt + dN2})

rho = 0.5 * sp.tanh(0.2 * x * y)
dW1, dW2 = sl.wiener("W1 W2", covariance=[[1, rho], [rho, 1]])
model = sl.SDE(
    {x: y * dt + (0.1 + 0.03 * x**2) * dW1, y: ((1 - x**2) * y - x) * dt + (0.2 + 0.04 * y**2) * dW2}
)
x0 = [0.1, 0.0]
