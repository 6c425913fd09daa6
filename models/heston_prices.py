"""Heston's model seen through the logarithm of the price alone, in years. The variance v is hidden."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, v, mu, rho = sp.symbols("x v mu rho")
kappa, theta, xi = sp.symbols("kappa theta xi", positive=True)
dW, dB = sl.wiener("W B", [[1, rho], [rho, 1]])

candidate = sl.SDE(
    {x: (mu - v / 2) * dt + sp.sqrt(v) * dW, v: kappa * (theta - v) * dt + xi * sp.sqrt(v) * dB},
    observe={x: x},
    bounds={v: (0, None), rho: (-1, 1)},
)
model = candidate.subs({mu: 0.05, kappa: 3, theta: 0.04, xi: 0.4, rho: -0.6})
x0 = [0, 0.04]
