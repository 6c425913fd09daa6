# %% [markdown]
# # Fields from a movie
#
# A camera films a part of a stirred channel. We do not know what happens beyond its view, and its pixels are noisy.
# This cell stands in for the experiment: it uses finite differences, and writes a file.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

random, field, movie = np.random.default_rng(0), np.zeros(256), []
for step in range(22_000):
    left, right = np.roll(field, 1), np.roll(field, -1)
    rate = 0.5 * (left - 2 * field + right) / 0.2**2 - (right**2 - left**2) / (4 * 0.2)
    field = field + 0.005 * rate + 0.4 * np.sqrt(0.005 / 0.2) * random.normal(size=256)
    if step >= 2000 and step % 10 == 0:
        movie.append(field[30:230] + 0.03 * random.normal(size=200))
file = Path(tempfile.mkdtemp()) / "channel.npz"
np.savez(file, u=movie, x=0.2 * np.arange(200), t=0.05 * np.arange(2000))

# %% [markdown]
# `read_frames` says what it has understood. It also reads NetCDF, MATLAB, TIFF stacks and tables.

# %%
frames = sl.read_frames(file)
print(frames)

# %% [markdown]
# `learn` selects the equation from derivatives and products, and then its noise.
# `sdelang fit channel.npz` does the same.

# %%
found = sl.learn(frames)
print(found)

# %% [markdown]
# It is Burgers' equation. A simulation has other eddies than the movie, but they should be as large and last as long.

# %%
figure = sl.plot.overview(found, frames)

# %% [markdown]
# If you know the equation, declare it. A fit to frames uses neither the boundary condition nor any modes.

# %%
x, nu, push, s = sp.symbols("x nu push s")
u = sl.Field("u", {x: (0, 51.2)}, boundary="periodic")
burgers = sl.SPDE({u: (nu * u.diff(x, 2) - push * u * u.diff(x)) * dt + s * sl.wiener("W")}, modes=129)
result = sl.fit(burgers, frames)
print(result)

# %% [markdown]
# Both count once the model is simulated, here on the whole ring and from one long wave, which steepens to a shock.

# %%
wave = 3 * sp.sin(2 * sp.pi * x / 51.2)
modes = sl.simulate(result.model, wave, t_end=30, dt=0.01, method="etdrk2", seed=0, save_every=10)
figure = sl.plot.field(result, modes)
plt.show()
