"""The experiments of Guo, Cialenco and Zhong (arXiv 2411.00002) at full size.

Errors are relative, in L²(ρ), and medians over seeds 0, 1, 2, …
"""

import warnings

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

STEP = 1e-3
x, y = sp.symbols("x y")
dW = sl.wiener("W")
f, g = sl.Unknown("f", sl.Polynomial(3)), sl.Unknown("g", sl.Polynomial(3))
RIPPLE = 1 + 0.4 * sp.sin(x)


def well(noise, drift=x - x**3):
    return sl.SDE({x: drift * dt + noise * dW})


def oscillator(drift, covariance):
    dN1, dN2 = sl.wiener("N1 N2", covariance)
    return sl.SDE({x: drift[0] * dt + dN1, y: drift[1] * dt + dN2})


v1, v2, rho = 0.1 + 0.03 * x**2, 0.2 + 0.04 * y**2, 0.5 * sp.tanh(0.2 * x * y)
VAN_DER_POL = oscillator([y, (1 - x**2) * y - x], [[v1**2, rho * v1 * v2], [rho * v1 * v2, v2**2]])


def uniform(reach, shape, seed):
    return np.random.default_rng(seed).uniform(-reach, reach, shape)


def show(name, value, low, high):
    verdict = "met" if low <= value <= high else "MISSED"
    print(f"{name}: {value:.3f} (target {low:g} to {high:g}: {verdict})", flush=True)


def noise_levels():
    """Experiment 1."""
    for level in range(1, 11):
        errors = []
        for seed in range(9):
            data = sl.simulate(well(level), uniform(1.5, (500, 1), seed), 10, STEP, seed=seed)
            errors.append(sl.metrics.drift_error(well(level), sl.fit(well(level, f(x)), data), data))
        show(f"Double well, σ = {level}: drift", np.median(errors), 0, 0.05)


def van_der_pol():
    """Experiment 4."""
    truth, unknown, true_noise = VAN_DER_POL, [f(x, y), g(x, y)], VAN_DER_POL.covariance
    learned_noise = sl.Covariance("S", sl.Polynomial(4), dim=2)(x, y)
    fits = {
        "true Σ": (true_noise, "likelihood"),
        "learned Σ": (learned_noise, "likelihood"),
        "identity weights": (learned_noise, "least-squares"),
        "the paper's two stages": (learned_noise, "two-stage"),
    }
    sets = [sl.simulate(truth, uniform(2, (500, 2), seed), 1, STEP, seed=seed) for seed in range(9)]
    for name, (covariance, method) in fits.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least-squares Σ is near zero")
            results = [(sl.fit(oscillator(unknown, covariance), data, method=method), data) for data in sets]
        drift = np.median([sl.metrics.drift_error(truth, *pair) for pair in results])
        noise = np.median([sl.metrics.covariance_error(truth, *pair) for pair in results])
        show(f"Van der Pol, {name}: drift", drift, 0, 0.03)
        if name == "learned Σ":
            show(f"Van der Pol, {name}: Σ", noise, 0, 0.02)
        elif name != "true Σ":
            print(f"Van der Pol, {name}: Σ: {noise:.3f}")


def convergence():
    """Over 20 runs for each size, as in the paper, and over 400, which shows how much of that is chance."""
    sizes = {"T": [(2**n, 1) for n in range(2, 8)], "M": [(1, 2**n) for n in range(2, 9)]}
    truth, candidate = well(RIPPLE), well(RIPPLE, f(x))
    for name, cases in sizes.items():
        errors = np.empty((20, len(cases), 20))
        for seed, (repeat, case, run) in enumerate(np.ndindex(errors.shape)):
            t_end, paths = cases[case]
            data = sl.simulate(truth, "stationary", t_end, STEP, paths, seed=seed)
            errors[repeat, case, run] = sl.metrics.drift_error(truth, sl.fit(candidate, data), data)
        amounts = np.log(np.prod(cases, axis=1))
        slopes = np.polyfit(amounts, np.log(np.median(errors, axis=2)).T, 1)[0]
        pooled = np.polyfit(amounts, np.log(np.median(errors, axis=(0, 2))), 1)[0]
        show(f"Slope of the error against {name}, 20 runs", slopes[0], -0.62, -0.38)
        show(f"Slope of the error against {name}, 400 runs", pooled, -0.62, -0.38)
        print(f"    20 repeats of the 20-run slope: {slopes.min():.3f} to {slopes.max():.3f}")


def coverage():
    """Theorem 1: the share of 400 runs whose 95% interval holds the truth."""
    tables = [
        sl.fit(well(RIPPLE, f(x)), sl.simulate(well(RIPPLE), "stationary", 1, STEP, 256, seed=seed)).table()
        for seed in range(400)
    ]
    covered = np.mean([abs(t.value - [0, 1, 0, -1]) < 1.96 * t.stderr for t in tables], axis=0)
    for term, share in zip(tables[0].index, covered, strict=True):
        show(f"Coverage of {term}", share, 0.92, 0.98)


def strong_orders():
    """Against the exact solution of geometric Brownian motion."""
    fine = np.random.default_rng(0).normal(0, 2**-5, (10_000, 1024))
    exact, counts = np.exp(0.18 + 0.8 * fine.sum(axis=1)), 2 ** np.arange(5, 11)
    for method, order in (("euler", 0.5), ("tamed", 0.5), ("milstein", 1)):
        errors = []
        for count in counts:
            noise = fine.reshape(len(fine), count, -1).sum(axis=2)
            data = sl.simulate(
                well(0.8 * x, 0.5 * x), 1, 1, 1 / count, noise=noise, method=method, save_every="last"
            )
            errors.append(np.mean(abs(data.values.ravel() - exact)))
        show(
            f"Strong order, {method}",
            -np.polyfit(np.log(counts), np.log(errors), 1)[0],
            order - 0.1,
            order + 0.1,
        )


def main():
    for experiment in (noise_levels, van_der_pol, convergence, coverage, strong_orders):
        experiment()


if __name__ == "__main__":
    main()
