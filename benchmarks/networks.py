"""Heston's model learned by networks, and then as a formula. Seeds are 0 to 4, or the arguments."""

import sys
import time
import warnings

import numpy as np
import sympy as sp
from accuracy import STEP, show

import sdelang as sl
from sdelang import dt

x, v = sp.symbols("x v")
BOUNDS = {v: (0, sp.oo)}
dB1, dB2 = sl.wiener("B1 B2")
TRUTH = sl.SDE(
    {x: 0.5 * x * dt + sp.sqrt(v) * x * dB1, v: 3 * (0.04 - v) * dt + 0.45 * sp.sqrt(v) * dB2}, bounds=BOUNDS
)


def candidate(drift, noise):
    dN1, dN2 = sl.wiener("N1 N2", sl.Covariance("S", noise, 2, "diagonal")(x, v))
    f, g = sl.Unknown("f", drift), sl.Unknown("g", drift)
    return sl.SDE({x: f(x, v) * dt + dN1, v: g(x, v) * dt + dN2}, bounds=BOUNDS)


def errors(result, data):
    points = data.values[:, ::10].reshape(-1, 2)
    true, found = (sl.evaluate(model, points).covariance for model in (TRUTH, result.model))
    diagonal = [np.linalg.norm((true - found)[:, k, k]) / np.linalg.norm(true[:, k, k]) for k in range(2)]
    return [sl.metrics.drift_error(TRUTH, result, data), *diagonal]


def main(seeds=range(5)):
    warnings.filterwarnings("ignore", "A rival formula")
    rows, exact = [], 0
    for seed in seeds:
        data = sl.simulate(TRUTH, [1, 0.04], 1, STEP, 1000, seed=seed)
        start = time.perf_counter()
        result = sl.fit(candidate(sl.Neural(32, 32), sl.Neural(32, 32)), data, seed=seed)
        rows.append([time.perf_counter() - start, *errors(result, data)])
        print("Seed {}: {:.0f} s, drift {:.3f}, Σ₁₁ {:.3f}, Σ₂₂ {:.3f}".format(seed, *rows[-1]), flush=True)
        formula = sl.fit(candidate(sl.Polynomial(2), sl.Polynomial(3)), data, sparse=True)
        exact += (
            list(formula.table().index[:3]) == ["f[x]", "g[1]", "g[v]"]
            and formula.table().name.iloc[3] != "g"
        )
        print("   ", "; ".join(str(formula.model).splitlines()[:4]))
    seconds, *medians = np.median(rows, axis=0)
    for name, error in zip(("drift", "Σ₁₁", "Σ₂₂"), medians, strict=True):
        show(f"Heston with networks, {name}", error, 0, 0.1)
    print(
        f"Median time {seconds:.0f} s. With polynomials, exactly the true drift terms: {exact} of {len(rows)}."
    )


if __name__ == "__main__":
    main([int(seed) for seed in sys.argv[1:]] or range(5))
