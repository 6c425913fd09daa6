"""An outbreak in a school of 500, in days. Half of those who recover on a day are reported, as a count."""

import sympy as sp

import sdelang as sl
from sdelang import dt

S, I = sp.symbols("S I")  # noqa: E741
beta, gamma = sp.symbols("beta gamma", positive=True)
dA, dB = sl.wiener("A B")
infections = beta * S * I / 500 * dt + sp.sqrt(beta * S * I / 500) * dA

candidate = sl.SDE(
    {S: -infections, I: infections - gamma * I * dt - sp.sqrt(gamma * I) * dB},
    observe={"cases": sl.laws.Poisson(sl.exposure(gamma * I) / 2)},
    start={S: 490, I: 10},
    bounds={S: (0, None), I: (0, None)},
)
model = candidate.subs({beta: 0.6, gamma: 0.25})
