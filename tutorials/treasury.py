# %% [markdown]
# # A formula for an interest rate
#
# How do the drift and the noise of the US 10-year Treasury yield depend on its level?
# The data are from the Federal Reserve Board. A year has 252 trading days.

# %%
from pathlib import Path

import sympy as sp

import sdelang as sl
from sdelang import dt

folder = Path(globals().get("__file__", "notebook")).parent
data = sl.read(folder / "data" / "10yrCMrate.csv", dt=1 / 252)
print(data, end="\n\n")

# %% [markdown]
# Symbols without a value are parameters. The fit needs no starting guess for them.

# %%
x, a, b, s, g = sp.symbols("x a b s g")
dW = sl.wiener("W")
model = sl.SDE({x: (a + b * x) * dt + s * x**g * dW})
result = sl.fit(model, data)
print(result)
