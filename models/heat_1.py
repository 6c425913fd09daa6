"""The first heat equation of Guo et al. Its diffusivity is negative in places, so it is ill-posed and warns."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x = sp.Symbol("x")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 2 * sp.pi)}, boundary="dirichlet")
theta = sl.Unknown("theta", sl.Fourier(2))

candidate = sl.SPDE({u: theta(x) * sl.laplacian(u) * dt + 0.2 * dW}, modes=100)
diffusivity = 0.001 * (sp.sin(x) - sp.cos(2 * x))
model = candidate.subs({theta: sp.Lambda(x, diffusivity)})
x0 = 0.0
