# %% [markdown]
# # Interacting particles
#
# Write the equations of one particle. Inside `pair_mean`, `other(x)` is a partner's x. Thirty particles in a
# plane have sixty coordinates, but only one function of distance to learn.

# %%
import matplotlib.pyplot as plt
import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

x, y, s = sp.symbols("x y s")
dW1, dW2 = sl.wiener("W1 W2")
r, phi = sl.distance(x, y), sl.Unknown("phi", sl.BSpline())
swarm = sl.ParticleSystem(
    {
        x: sl.pair_mean(phi(r) * (sl.other(x) - x)) * dt + s * dW1,
        y: sl.pair_mean(phi(r) * (sl.other(y) - y)) * dt + s * dW2,
    }
)


def kernel(r):
    """Repulsion nearby, and attraction further off."""
    return 1 - 3 * sp.exp(-2 * r**2)


truth = swarm.subs({phi: kernel, s: 0.05})
start = np.random.default_rng(0).uniform(-1, 1, (40, 30, 2))  # paths, particles, dim
data = sl.simulate(truth, start, t_end=2, dt=0.005, seed=0)

# %% [markdown]
# The band is narrow where many pairs were seen. Near r = 0 it is wide, since the force there is φ times nothing.

# %%
result = sl.fit(swarm, data)
print(result)
figure = sl.plot.kernel(result, truth=kernel(r))

# %% [markdown]
# Trackers lose particles. Mark them NaN: only their own increments are dropped, and never a whole frame.

# %%
values = data.values.copy()
values[np.random.default_rng(1).random(values.shape[:3]) < 0.05] = np.nan
with_gaps = sl.fit(swarm, sl.Trajectories(values, dt=data.dt))
errors = [sl.metrics.drift_error(truth, fit, data) for fit in (result, with_gaps)]
print(errors)
plt.show()
