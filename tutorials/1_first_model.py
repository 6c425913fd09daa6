# %% [markdown]
# # A first model
#
# A model is equations in sympy. Without unknowns it simulates, with unknowns it fits, and a fit holds a
# model again. Here a particle hops between two wells, and we learn the force on it from its paths.

# %%
import matplotlib.pyplot as plt
import sympy as sp

import sdelang as sl
from sdelang import dt

x, a, b, s = sp.symbols("x a b s")
dW = sl.wiener("W")

family = sl.SDE({x: (a * x - b * x**3) * dt + s * dW})
truth = family.subs({a: 1, b: 1, s: 0.7})
data = sl.simulate(truth, x0=0.0, t_end=50, dt=0.002, paths=50, seed=1)
print(data)
figure = sl.plot.paths(data)

# %% [markdown]
# If you know the form of the equation, fit it. Every symbol without a value is estimated, with no guess needed.

# %%
known_form = sl.fit(family, data)
print(known_form)

# %% [markdown]
# If you do not, write an `Unknown` from a space of candidates. `sparse=True` keeps the terms that the data support.

# %%
f = sl.Unknown("f", sl.Polynomial(5))
result = sl.fit(sl.SDE({x: f(x) * dt + s * dW}), data, sparse=True)
print(result)
figure = sl.plot.fit(result, data, truth=truth)

# %% [markdown]
# The result is sympy, so you can go on with it: find the wells, or run the learned model under the true one's noise.

# %%
wells = sorted(sp.solve(result[f](x), x))
print(wells, sp.latex(result.model))
figure = sl.plot.paths(truth, result, data, count=1)
plt.show()
