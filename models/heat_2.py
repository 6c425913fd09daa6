"""The second heat equation of Guo et al., whose diffusivity jumps in the middle."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x = sp.Symbol("x")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 2 * sp.pi)}, boundary="dirichlet")
theta = sl.Unknown("theta", sl.Fourier(40))

candidate = sl.SPDE({u: theta(x) * sl.laplacian(u) * dt + 0.2 * dW}, modes=200)
diffusivity = sp.Piecewise((0.1, x < sp.pi), (0.05, True))
model = candidate.subs({theta: sp.Lambda(x, diffusivity)})
x0 = 0.0
