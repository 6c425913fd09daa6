"""Cholera in Dacca, 1891 to 1940 (King et al., Nature 454, 877–880, 2008), beside pypomp's particle filter."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp

import sdelang as sl
from comparisons.timing import median_times, ratios
from sdelang import dt
from table import Row

SAMPLES, STEP, GOAL = 5000, 1 / 240, -3755
# IF2 takes minutes, so it gets only the first starts.
STARTS, STARTS_OF_THE_PEER = 10, 3
SEASONS = range(1, 7)
PUBLISHED = (
    {"gamma": 20.8, "epsilon": 19.1, "m": 0.06, "beta_trend": -0.00498, "sigma": 3.13, "tau": 0.23}
    | dict(zip((f"bs{k}" for k in SEASONS), [0.747, 6.38, -3.44, 4.23, 3.33, 4.55], strict=True))
    | dict(
        zip(
            (f"omegas{k}" for k in SEASONS),
            np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
            strict=True,
        )
    )
)


def cholera():
    S, I, R1, R2, R3, trend, dpopdt, pop = sp.symbols("S I R1 R2 R3 trend dpopdt pop")  # noqa: E741
    gamma, epsilon, m, sigma, tau = sp.symbols("gamma epsilon m sigma tau", positive=True)
    # Periodic cubic B-splines, of which the file has only the monthly values.
    reaches = [6 * abs(sp.Mod(sl.t - sp.Rational(2 * k - 7, 12), 1) - sp.S.Half) for k in SEASONS]
    seasons = [(sp.Max(2 - u, 0) ** 3 - 4 * sp.Max(1 - u, 0) ** 3) / 6 for u in reaches]
    beta, omega = (sp.Add(*map(sp.Mul, sp.symbols(f"{name}1:7"), seasons)) for name in ("bs", "omegas"))
    force = sp.exp(omega) + sp.exp(sp.Symbol("beta_trend") * trend + beta) * I / pop
    new, waning = force * S * dt + sigma * I / pop * S * sl.wiener("W"), 3 * epsilon
    equations = {
        S: (dpopdt + 0.02 * (pop - S) + waning * R3) * dt - new,
        I: new - (m + 0.02 + gamma) * I * dt,
        R1: (gamma * I - (waning + 0.02) * R1) * dt,
        R2: (waning * R1 - (waning + 0.02) * R2) * dt,
        R3: (waning * R2 - (waning + 0.02) * R3) * dt,
    }
    shares, deaths = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7]), sl.exposure(m * I) / 12
    return sl.SDE(
        equations,
        observe={"deaths": sl.laws.Normal(deaths, tau * deaths)},
        inputs=[trend, dpopdt, pop],
        start=dict(zip(equations, shares / shares.sum() * pop, strict=True)),
        bounds={S: (0, None), I: (0, None)},
    )


def records(file):
    """The months, after a row without deaths for the start of 1891."""
    table = pd.read_csv(file)[["cholera.deaths", "trend", "dpopdt", "pop"]].to_numpy(float)
    table = np.vstack([[np.nan, *(2 * table[0] - table[1])[1:]], table])
    return sl.Trajectories(table[None], dt=1 / 12, names=["deaths", "trend", "dpopdt", "pop"])


def off(seed):
    """Each number 30% above or below the published one. For the seasons those are rates, not their logarithms."""
    factors = np.random.default_rng(seed).choice([0.7, 1.3], len(PUBLISHED))
    return {
        name: value + np.log(factor) if name.startswith(("bs", "omegas")) else value * factor
        for (name, value), factor in zip(PUBLISHED.items(), factors, strict=True)
    }


def iterated_filtering(start, seed, rounds=10, each=10):
    """pypomp's time in IF2 until its own filter reaches the goal, and the value that it reaches."""
    import jax
    import pypomp

    peer, key, spent = pypomp.models.dacca(), jax.random.key(seed), 0.0
    peer.theta = pypomp.PompParameters([peer.theta.params(as_list=True)[0] | start])
    sizes = (
        dict.fromkeys(peer.theta.params(as_list=True)[0], 0.0)
        | dict.fromkeys(PUBLISHED, 0.02)
        | {"beta_trend": 2e-4}
    )
    for number in range(rounds):
        walk = pypomp.RWSigma({name: size * 0.5 ** (number * each / 50) for name, size in sizes.items()})
        began = time.perf_counter()
        peer.mif(
            J=SAMPLES // 2, M=each, rw_sd=walk.geometric_cooling(0.5), key=jax.random.fold_in(key, number)
        )
        spent += time.perf_counter() - began
        peer.pfilter(J=SAMPLES, reps=2, key=key)
        if (value := float(np.mean(peer.results_history[-1].logLiks))) >= GOAL:
            break
    return spent, value


def rows():
    import jax
    import pypomp

    if not (file := Path(os.environ.get("SDELANG_TEST_DATA", ""), "published", "dacca.csv")).is_file():
        return
    model, data, peer = cholera(), records(file), pypomp.models.dacca()
    best = model.subs(PUBLISHED)
    values = [sl.metrics.loglik(best, data, samples=SAMPLES, seed=seed, substep=STEP) for seed in range(5)]
    yield Row(
        f"Dacca: log-likelihood {np.median(values):.1f}, off by", abs(np.median(values) + 3747.7), high=5
    )
    contenders = {
        "sdelang": lambda: sl.metrics.loglik(best, data, samples=SAMPLES, seed=0, substep=STEP),
        "pypomp": lambda: peer.pfilter(J=SAMPLES, key=jax.random.key(0)),
    }
    yield from ratios("A pass of 5,000 samples", median_times(contenders), {"pypomp": 4})
    for seed in range(STARTS):
        began = time.perf_counter()
        try:
            loglik = sl.fit(model, data, method="monte-carlo", initial=off(seed), substep=STEP).loglik
        except sl.FitError:
            loglik = -np.inf
        beside = f"{time.perf_counter() - began:.0f} s"
        if seed < STARTS_OF_THE_PEER:
            theirs, reached = iterated_filtering(off(seed), seed)
            beside += f"; pypomp reaches {reached:.1f} in {theirs:.0f} s"
        name = f"From start {seed}, 30% off: log-likelihood {loglik:.1f}, above {GOAL} by"
        yield Row(name, loglik - GOAL, 0, beside=beside)
