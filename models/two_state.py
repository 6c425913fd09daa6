"""A molecule that binds and unbinds, in µm and seconds, and is located to within r."""

import sympy as sp

import sdelang as sl

x, y = sp.symbols("x y")
bound, free, on, off, r = sp.symbols("bound free on off r", positive=True)
(dW, dB), (e, f) = sl.wiener("W B"), sl.normal("e f")
diffusivity = sl.regime("z", rates=[[0, off], [on, 0]])(bound, free)

candidate = sl.SDE(
    {x: sp.sqrt(2 * diffusivity) * dW, y: sp.sqrt(2 * diffusivity) * dB}, observe={x: x + r * e, y: y + r * f}
)
model = candidate.subs({bound: 0.1, free: 2, on: 3, off: 2, r: 0.02})
x0 = [0, 0]
