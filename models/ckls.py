"""The short rate of Chan, Karolyi, Longstaff and Sanders, with values fitted to the US 10-year yield."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, a, b, s, g = sp.symbols("x a b s g")
dW = sl.wiener("W")

candidate = sl.SDE({x: (a + b * x) * dt + s * x**g * dW}, bounds={x: (0, sp.oo)})
model = candidate.subs({a: 0.263, b: -0.05, s: 0.559, g: 0.338})
x0 = 4.0
