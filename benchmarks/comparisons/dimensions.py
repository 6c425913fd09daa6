"""Tens of dimensions. The data come from NumPy, in steps finer than those that are kept."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pysindy
import scipy.linalg
import sympy as sp

import sdelang as sl
from comparisons.startup import IMPORTS, run
from comparisons.timing import duration, median_times, ratios
from peak_memory import FOLDER
from table import Row

P, STEP = sl.Polynomial, 1e-3
COLD = """
import sys, time, numpy as np, sdelang as sl
from peak_memory import peak_bytes
data, learn = sl.Trajectories(np.load(sys.argv[1]), dt=1e-3), sl.learn
start = time.perf_counter()
learn(data, sl.Polynomial(int(sys.argv[2])))
print(time.perf_counter() - start, peak_bytes())
"""


def lorenz96_drift(x):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def lorenz96(dim, seed, least=1.0, growth=0.02, substeps=4):
    """50 paths of 2,000 steps, with Σᵢᵢ = least + growth xᵢ², after two units of time to settle."""
    rng, step = np.random.default_rng(seed), STEP / substeps
    x, kept = 8 + 3 * rng.normal(size=(50, dim)), []
    for size, count in [(2e-3, 1000), *[(step, substeps)] * 2000]:
        for _ in range(count):
            x = (
                x
                + lorenz96_drift(x) * size
                + np.sqrt((least + growth * x**2) * size) * rng.normal(size=x.shape)
            )
        kept.append(x)
    return sl.Trajectories(np.stack(kept, 1), dt=STEP)


def is_exact(result):
    x = result.model.state
    wanted = [{1, x[i], x[i + 1 - len(x)] * x[i - 1], x[i - 2] * x[i - 1]} for i in range(len(x))]
    return [set(entry.as_coefficients_dict()) for entry in result.model.drift] == wanted


def noise_error(result, data):
    """The worst relative error of a variance, as a root mean square over the data."""
    points = data.values[:, ::50].reshape(-1, data.dim)
    found = np.diagonal(sl.evaluate(result.model, points).covariance, axis1=1, axis2=2)
    return np.sqrt(np.mean((found / (1 + 0.02 * points**2) - 1) ** 2, axis=0)).max()


def forty(file):
    exact, errors = 0, []
    for seed in range(10):
        result = sl.learn(data := lorenz96(40, seed), P(2))
        exact, errors = exact + is_exact(result), [*errors, noise_error(result, data)]
    title = "Lorenz-96 in 40 dimensions"
    yield Row(f"{title}: runs of 10 with every drift equation exact", exact, 9)
    yield Row(f"{title}: the worst error of a variance in those", 100 * max(errors), high=5, unit="%")

    np.save(file, data.values)
    design = np.random.default_rng(0).normal(size=(100_000, 861))
    times = median_times({"Gram": lambda: design.T @ design, "sdelang": lambda: sl.learn(data, P(2))}, 3)
    colds = [
        subprocess.check_output([sys.executable, "-c", COLD, file, "2"], cwd=FOLDER).split() for _ in range(3)
    ]
    cold, memory = np.median(np.array(colds, dtype=float), axis=0)
    beside = f"over BLAS's Gram matrix of the library ({duration(times['Gram'])})"
    yield Row(f"{title}: time, warm", times["sdelang"] / times["Gram"], high=3, beside=beside, unit="×")
    yield Row(f"{title}: time, first call", cold / times["Gram"], high=6, beside=beside, unit="×")
    yield Row(f"{title}: peak memory", memory / 1e9, high=2, unit=" GB")


def ten(file):
    data = lorenz96(10, 0)
    start, rate = data.values[:, :-1].reshape(-1, 10), np.diff(data.values, axis=1).reshape(-1, 10) / STEP

    def sindy():
        model = pysindy.SINDy(pysindy.STLSQ(threshold=0.5), pysindy.PolynomialLibrary(2))
        return model.fit(start, t=STEP, x_dot=rate)

    times = median_times({"sdelang": lambda: sl.learn(data, P(2)), "pysindy": sindy}, 5)
    yield from ratios("Lorenz-96 in 10 dimensions, quadratic library", times, {"pysindy": 3})
    np.save(file, data.values)
    times = median_times({"imports": lambda: run(*IMPORTS), "cold": lambda: run("-c", COLD, file, "3")}, 3)
    beside = f"over the imports ({duration(times['imports'])})"
    yield Row(
        "The same with the defaults, in a new process",
        times["cold"] / times["imports"],
        high=6,
        beside=beside,
        unit="×",
    )


def hundred():
    rng, dim = np.random.default_rng(0), 100
    flow = scipy.linalg.expm(0.01 * (rng.normal(size=(dim, dim)) / 20 - np.eye(dim)))
    kicks = rng.normal(size=(2000, 50, dim)) @ (np.eye(dim) + rng.normal(size=(dim, dim)) / 30) / 10
    states = [rng.normal(size=(50, dim))]
    for kick in kicks:
        states.append(states[-1] @ flow.T + kick)
    data = sl.Trajectories(np.stack(states, 1), dt=0.01)

    def least_squares():
        start, change = data.values[:, :-1].reshape(-1, dim), np.diff(data.values, axis=1).reshape(-1, dim)
        design = np.column_stack([np.ones(len(start)), start])
        residuals = change - design @ np.linalg.lstsq(design, change, rcond=None)[0]
        return residuals.T @ residuals

    times = median_times(
        {"NumPy": least_squares, "sdelang": lambda: sl.learn(data, P(1), P(0), sparse=False)}, 5
    )
    beside = f"over NumPy's least squares ({duration(times['NumPy'])})"
    yield Row(
        "Linear in 100 dimensions with a full Σ: time",
        times["sdelang"] / times["NumPy"],
        high=3,
        beside=beside,
        unit="×",
    )


def weighting():
    """The variances span a factor of about 100 between the 1st and the 99th percentile of the data."""
    x, noises = sp.symbols("x1:11"), sl.wiener(" ".join(f"W{k}" for k in range(10)))
    identity = sl.SDE(
        {
            own: sl.Unknown(f"f{own}", P(2))(*x) * sl.dt + sp.Symbol("s") * dW
            for own, dW in zip(x, noises, strict=True)
        }
    )
    errors, spans = [], []
    for seed in range(5):
        data = lorenz96(10, seed, least=0.032, growth=0.03)
        points = data.values[:, ::20].reshape(-1, 10)
        fits, truth = (sl.learn(data, P(2)), sl.fit(identity, data, sparse=True)), lorenz96_drift(points)
        errors.append(
            [
                np.linalg.norm(sl.evaluate(own.model, points).drift - truth) / np.linalg.norm(truth)
                for own in fits
            ]
        )
        spans.append(np.divide(*np.quantile(0.032 + 0.03 * points**2, [0.99, 0.01])))
    learned, unweighted = 100 * np.median(errors, axis=0)
    title = f"Lorenz-96 with variances that differ {np.median(spans):.0f}-fold: error of the drift"
    yield Row(title, learned, beside=f"{unweighted:.3g}% with Σ a multiple of the identity", unit="%")


def rows():
    with tempfile.TemporaryDirectory() as folder:
        yield from forty(Path(folder) / "forty.npy")
        yield from ten(Path(folder) / "ten.npy")
    yield from hundred()
    yield from weighting()
