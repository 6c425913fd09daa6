"""Fitting a cubic drift and a quadratic Σ, against plain NumPy and StochasticForceInference."""

import tracemalloc

import numpy as np
import sympy as sp

import sdelang as sl
from cases import RIPPLE, f, s, well, x
from comparisons.peers import force_inference, pymle_fit
from comparisons.timing import median_times, ratios
from table import Row

WELL, CANDIDATE = well(RIPPLE), well(sp.sqrt(sl.Unknown("a", sl.Polynomial(2))(x)), f(x))


def two_stage_in_numpy(values, step):
    """Normal equations on one row for each power: the quickest plain form that we found."""
    start, change = values[:, :-1].ravel(), np.diff(values).ravel()
    square = start * start
    design = np.array([np.ones_like(start), start, square, square * start])
    noise = np.linalg.solve(design[:3] @ design[:3].T, design[:3] @ (change * change) / step)
    weighted = design / np.maximum(noise @ design[:3], 1e-2)
    return np.linalg.solve(weighted @ design.T * step, weighted @ change), noise


def small():
    """Three parameters from 1,000 points. pymle gets bounds and a guess, and returns no errors or checks."""
    k, m = sp.symbols("k m")
    model = sl.SDE({x: k * (m - x) * sl.dt + s * sl.wiener("W")})
    data = sl.simulate(model.subs({k: 3, m: 0.3, s: 0.2}), 0.4, 4, 0.004, seed=0)
    contenders = {
        "sdelang": lambda: sl.fit(model, data),
        "pymle": pymle_fit(data),
        "pymle with L-BFGS-B": pymle_fit(data, method="L-BFGS-B", tol=1e-9, options={"maxiter": 250}),
    }
    targets = {"pymle": 10, "pymle with L-BFGS-B": 2}
    yield from ratios("Fit k, m and s to 1,000 points", median_times(contenders), targets)


def rows():
    yield from small()
    data = sl.simulate(WELL, "stationary", 10, 1e-3, 500, seed=0)
    contenders = {
        "sdelang": lambda: sl.fit(CANDIDATE, data),
        "NumPy two-stage": lambda: two_stage_in_numpy(data.values[..., 0], data.dt),
        "StochasticForceInference": force_inference(data, drift_degree=3, diffusion_degree=2),
    }
    targets = {"NumPy two-stage": 15, "StochasticForceInference": 75}
    yield from ratios(
        "Fit cubic f and quadratic Σ to 5·10⁶ increments", median_times(contenders, rounds=5), targets
    )

    tracemalloc.start()
    sl.fit(CANDIDATE, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row("Its extra memory", peak / data.values.nbytes, high=0.5, beside="over the data's", unit="×")

    larger = sl.simulate(WELL, "stationary", 10, 1e-3, 5000, seed=0)
    times = median_times({n: lambda d=d: sl.fit(CANDIDATE, d) for n, d in enumerate((data, larger))})
    yield Row(
        "Its time on ten times the data", times[1] / times[0], high=12, beside="over the above", unit="×"
    )
