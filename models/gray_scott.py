"""Gray–Scott: v feeds on u, and its spots grow and divide."""

import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, Du, Dv, feed, kill, s = sp.symbols("x y Du Dv feed kill s")
dW = sl.wiener("W")
u, v = (sl.Field(name, {x: (0, 64), y: (0, 64)}, boundary="neumann") for name in "uv")

candidate = sl.SPDE(
    {
        u: (Du * sl.laplacian(u) - u * v**2 + feed * (1 - u)) * dt,
        v: (Dv * sl.laplacian(v) + u * v**2 - (feed + kill) * v) * dt + s * dW,
    },
    modes=(48, 48),
)
model = candidate.subs({Du: 0.32, Dv: 0.16, feed: 0.03, kill: 0.055, s: 0.003})
seed = sp.exp(-((x - 28) ** 2 + (y - 34) ** 2) / 50)
x0 = {u: 1 - seed / 2, v: seed / 4}
