"""Gene expression as a chemical Langevin equation: counts of mRNA m and protein p, a noise for each reaction."""

import sympy as sp

import sdelang as sl
from sdelang import dt

m, p, k_m, k_p, g_m, g_p = sp.symbols("m p k_m k_p g_m g_p")
rates, noises = (k_m, g_m * m, k_p * m, g_p * p), sl.wiener("W1 W2 W3 W4")
transcribed, degraded, translated, diluted = (
    rate * dt + sp.sqrt(rate) * dW for rate, dW in zip(rates, noises, strict=True)
)

candidate = sl.SDE(
    {m: transcribed - degraded, p: translated - diluted}, bounds={m: (0, sp.oo), p: (0, sp.oo)}
)
model = candidate.subs({k_m: 50, g_m: 1, k_p: 4, g_p: 0.5})
x0 = [50.0, 400.0]
