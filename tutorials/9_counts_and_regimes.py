# %% [markdown]
# # Counts and regimes
#
# In 1978 influenza went through a boarding school of 763 boys. These are the boys in bed on each of 14 days
# (British Medical Journal, 4 March 1978, p. 587). The counts begin at one, so a normal error will not do.

# %%
import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

in_bed = [1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4]
outbreak = sl.Trajectories(in_bed, times=np.arange(1.0, 15), names=["in_bed"])

# %% [markdown]
# A boy is susceptible, then infectious, then in bed. Each kind of event has a rate, and as much variance as its rate.
# One boy brought the infection on day 0.

# %%
S, I, B = sp.symbols("S I B")  # noqa: E741
beta, onset, recovery = sp.symbols("beta onset recovery", positive=True)
rates = beta * S * I / 763, onset * I, recovery * B
infected, laid_up, recovered = (
    rate * dt + sp.sqrt(rate) * noise for rate, noise in zip(rates, sl.wiener("U V W"), strict=True)
)
model = sl.SDE(
    {S: -infected, I: infected - laid_up, B: laid_up - recovered},
    observe={"in_bed": sl.laws.NegativeBinomial(B, 20)},
    start={S: 762, I: 1, B: 0},
    t_start=0,
    bounds=dict.fromkeys([S, I, B], (0, None)),
)
result = sl.fit(model, outbreak)
print(result)

# %% [markdown]
# A particle filter was chosen, so the log-likelihood has an error of its own. Nobody counted the infectious boys,
# but the fit can tell how many there were, and how many each one infected.

# %%
print(result.derived(beta / onset))
figure = sl.plot.states(result, outbreak)

# %% [markdown]
# ## A molecule that binds and lets go
#
# Here each track switches between slow and fast diffusion. `learn` needs only the number of regimes.

# %%
x, y = sp.symbols("x y")
size = sl.regime("z", rates=[[0, 2], [3, 0]])(0.5, 2)
molecule = sl.SDE({x: size * sl.wiener("W"), y: size * sl.wiener("B")})
tracks = sl.simulate(molecule, [0, 0], t_end=3, dt=0.002, paths=12, save_every=5, seed=0)

result = sl.learn(tracks, regimes=2, structure="scalar")
print(result)
figure = sl.plot.fit(result, tracks[:3])

# %% [markdown]
# One regime alone is far worse, and `smooth` gives the chance of each at every time.

# %%
print(sl.compare(result, sl.learn(tracks, structure="scalar"), data=tracks))
print(sl.smooth(result, tracks).regimes[0, :5].round(2))
