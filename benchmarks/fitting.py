"""Fitting a cubic drift and a quadratic Σ, against plain NumPy and StochasticForceInference."""

import tracemalloc

import numpy as np
import sympy as sp
from peers import force_inference
from timing import best_times, report

import sdelang as sl
from sdelang import dt

x, dW = sp.Symbol("x"), sl.wiener("W")
WELL = sl.SDE({x: (x - x**3) * dt + (1 + 0.4 * sp.sin(x)) * dW})
f, variance = sl.Unknown("f", sl.Polynomial(3)), sl.Unknown("a", sl.Polynomial(2))
CANDIDATE = sl.SDE({x: f(x) * dt + sp.sqrt(variance(x)) * dW})


def two_stage_in_numpy(values, step):
    """Normal equations on one row for each power: the quickest plain form that we found."""
    start, change = values[:, :-1].ravel(), np.diff(values).ravel()
    square = start * start
    design = np.array([np.ones_like(start), start, square, square * start])
    noise = np.linalg.solve(design[:3] @ design[:3].T, design[:3] @ (change * change) / step)
    weighted = design / np.maximum(noise @ design[:3], 1e-2)
    return np.linalg.solve(weighted @ design.T * step, weighted @ change), noise


def main():
    data = sl.simulate(WELL, "stationary", 10, 1e-3, 500, seed=0)
    contenders = {
        "sdelang": lambda: sl.fit(CANDIDATE, data),
        "NumPy two-stage": lambda: two_stage_in_numpy(data.values[..., 0], data.dt),
        "StochasticForceInference": force_inference(data, drift_degree=3, diffusion_degree=2),
    }
    targets = {"NumPy two-stage": 8, "StochasticForceInference": 50}
    report("Fit of 5·10⁶ increments", best_times(contenders, rounds=5), targets)

    tracemalloc.start()
    sl.fit(CANDIDATE, data)
    print(
        f"Extra memory: {tracemalloc.get_traced_memory()[1] / data.values.nbytes:.2f} of the data (target 0.5)"
    )
    tracemalloc.stop()

    larger = sl.simulate(WELL, "stationary", 10, 1e-3, 5000, seed=0)
    times = best_times({n: lambda d=d: sl.fit(CANDIDATE, d) for n, d in enumerate((data, larger))})
    print(f"Ten times the data: {times[1] / times[0]:.1f}× the time (target 12×)")


if __name__ == "__main__":
    main()
