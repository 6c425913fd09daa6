# %% [markdown]
# # A space of your own, and the generated code
#
# A space is a list of sympy expressions, so a function that returns a `Span` defines a new family. This one has
# Hill functions, as in gene regulation.

# %%
import runpy
import tempfile
from pathlib import Path

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt


def hill(thresholds, powers):
    z = sp.Symbol("z")
    return sl.Span([z], [z**n / (k**n + z**n) for k in thresholds for n in powers])


x, s = sp.symbols("x s")
dW = sl.wiener("W")
switch = sl.SDE({x: (0.5 + 3 * x**4 / (16 + x**4) - x) * dt + 0.6 * sp.sqrt(x) * dW}, bounds={x: (0, sp.oo)})
data = sl.simulate(switch, 2.0, t_end=100, dt=0.01, paths=100, seed=0)

f = sl.Unknown("f", sl.Polynomial(1) + hill(thresholds=[1, 2, 4], powers=[2, 4]))
candidate = sl.SDE({x: f(x) * dt + s * sp.sqrt(x) * dW}, bounds={x: (0, sp.oo)})
result = sl.fit(candidate, data, sparse=True)
print(result)

# %% [markdown]
# sympy derived the likelihood, and it was printed as a vector kernel. Both are there to read.

# %%
print(sl.loss(candidate))
print(sl.export(candidate, kernel="fit")[:1500])

# %% [markdown]
# A fit saves as JSON. `export` writes a module that needs only NumPy, and gives the same paths from the same noise.

# %%
with tempfile.TemporaryDirectory() as folder:
    sl.save(result, Path(folder) / "switch.json")
    model = sl.load(Path(folder) / "switch.json").model
    (Path(folder) / "switch.py").write_text(sl.export(model, "numpy"), encoding="utf-8")
    module = runpy.run_path(Path(folder) / "switch.py")

noise = np.random.default_rng(0).normal(0, 0.1, (5, 100, 1))
exported = module["simulate"](2.0, t_end=1, dt=0.01, noise=noise)
difference = abs(exported - sl.simulate(model, 2.0, t_end=1, dt=0.01, noise=noise).values).max()
print(difference)
