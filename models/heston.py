"""Heston's price x and variance v, with the values of Guo et al."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, v, mu, kappa, theta, xi, rho = sp.symbols("x v mu kappa theta xi rho")
dB1, dB2 = sl.wiener("B1 B2", covariance=[[1, rho], [rho, 1]])

candidate = sl.SDE(
    {x: mu * x * dt + sp.sqrt(v) * x * dB1, v: kappa * (theta - v) * dt + xi * sp.sqrt(v) * dB2},
    bounds={v: (0, sp.oo)},
)
model = candidate.subs({mu: 0.5, kappa: 3, theta: 0.04, xi: 0.45, rho: 0})
x0 = [1.0, 0.04]
