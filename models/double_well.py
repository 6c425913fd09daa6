"""A double well with noise that depends on the state, from the convergence study of Guo et al."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x = sp.Symbol("x")
dW = sl.wiener("W")
f = sl.Unknown("f", sl.Polynomial(3))
variance = sl.Unknown("variance", sl.Fourier(2, period=2 * sp.pi))

candidate = sl.SDE({x: f(x) * dt + sp.sqrt(variance(x)) * dW})
model = sl.SDE({x: (x - x**3) * dt + (1 + 0.4 * sp.sin(x)) * dW})
x0 = "stationary"
