# %% [markdown]
# # SPDEs
#
# A rod is shaken by thermal noise. How well it conducts heat at each place shows in how fast its fluctuations die.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

x, s = sp.symbols("x s")
dW = sl.wiener("W")
u = sl.Field("u", {x: (0, 2 * sp.pi)}, boundary="dirichlet")
k = sl.Unknown("k", sl.Fourier(3))
rod = sl.SPDE({u: k(x) * sl.laplacian(u) * dt + s * dW}, modes=40)

diffusivity = 0.1 + 0.05 * sp.sin(2 * x)
truth = rod.subs({k: sp.Lambda(x, diffusivity), s: 0.2})
modes = sl.simulate(truth, x0=0, t_end=100, dt=0.01, seed=0)
figure = sl.plot.field(truth, modes)

# %% [markdown]
# The state is the field's modes. A camera gives values on a grid instead, and `project` turns those into modes.

# %%
grid = np.linspace(0, 2 * np.pi, 64)
film = sl.reconstruct(truth, modes, grid)  # paths, times, grid
data = sl.project(rod, film, grid, dt=0.01)

# %% [markdown]
# The finest modes relax within a few frames, which biases the default fit. `coarse=True` allows for that.

# %%
result = sl.fit(rod, data, coarse=True, sparse=True)
print(result)
figure = sl.plot.fit(result, data, truth=diffusivity)

# %% [markdown]
# Behind the fit is a matrix for each candidate function, whose entries sympy has integrated in closed form.

# %%
matrices = sl.galerkin(rod)
print(matrices.terms["k"], matrices[k].shape, matrices.formulas[0].lhs, sep="\n")
plt.show()
