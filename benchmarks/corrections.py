"""Coarse sampling and measurement noise: experiments 2 and 3 of Guo, Cialenco and Zhong, and the checks.

Errors are relative, in L² over the true states, and medians over seeds 0 to 8.
"""

import collections
import sys
import warnings

import numpy as np
import sympy as sp
from accuracy import STEP, f, show, uniform, well, x
from field_accuracy import THETA_2, heat, heat_errors
from timing import best_times

import sdelang as sl

SEEDS, RIPPLE, s = range(9), 0.5 + 0.2 * sp.sin(x), sp.Symbol("s")
# Each holds the true Σ of its experiment.
WAVES, QUADRATIC = (
    sp.sqrt(sl.Unknown("a", space)(x)) for space in (sl.Fourier(2, 2 * sp.pi), sl.Polynomial(2))
)


def run(noise, seed, step=STEP, paths=500):
    fine = step / round(step / STEP)
    return sl.simulate(
        well(noise), uniform(1.5, (paths, 1), seed), 10, fine, seed=seed, save_every=round(step / fine)
    )


def blurred(data, sizes, seed):
    return sl.Trajectories(
        data.values + sizes * np.random.default_rng([seed, 1]).normal(size=data.values.shape), data.dt
    )


def with_gamma(gamma, seed, paths=500):
    data = run(RIPPLE, seed, paths=paths)
    return data, blurred(data, gamma * (0.5 + 0.2 * np.sin(data.values)) * STEP**0.5, seed)


def compare(name, noise, space, cases, bound, **options):
    from peers import force_inference_drifts

    rows = []
    for true, seen in cases:
        ours, paper = (
            sl.fit(well(space, f(x)), seen, **options),
            sl.fit(well(space, f(x)), seen, method="two-stage"),
        )
        points = true.values.reshape(-1, 1)[::7]
        drift = points - points**3
        peers = [
            np.linalg.norm(found - drift) / np.linalg.norm(drift)
            for found in force_inference_drifts(seen, 3, points).values()
        ]
        errors = [
            metric(well(noise), fit, true)
            for metric in (sl.metrics.drift_error, sl.metrics.covariance_error)
            for fit in (ours, paper)
        ]
        rows.append([*errors, *peers])
    drift, paper_drift, covariance, paper_covariance, clean, robust = np.median(rows, axis=0)
    show(f"{name}: drift", drift, 0, bound)
    show(f"{name}: Σ", covariance, 0, 0.05)
    print(
        f"    the paper's: drift {paper_drift:.3f}, Σ {paper_covariance:.3f}; SFI's drift: "
        f"clean {clean:.3f}, robust {robust:.3f}"
    )


def experiments():
    for gamma in (0, 0.5, 1, 2, 3):
        compare(
            f"Experiment 2, γ = {gamma}",
            RIPPLE,
            WAVES,
            (with_gamma(gamma, seed) for seed in SEEDS),
            0.06,
            noisy=True,
        )
    for step in (0.0125, 0.025, 0.05, 0.1):
        compare(
            f"Experiment 3, Δt = {step}",
            2,
            QUADRATIC,
            ([run(2, seed, step)] * 2 for seed in SEEDS),
            0.05,
            coarse=True,
        )
    both = ((data := run(2, seed, 0.05), blurred(data, 0.05, seed)) for seed in SEEDS)
    compare("Δt = 0.05 with noise of 0.05", 2, QUADRATIC, both, 0.1, coarse=True, noisy=True)
    show("Heat θ₂ from exact data", heat_errors(THETA_2, 200, 100, 40, "exponential", coarse=True), 0, 0.06)
    print(f"    without coarse=True: {heat_errors(THETA_2, 200, 100, 40, 'exponential'):.3f}")


def coverage():
    """The share of 200 runs whose 95% interval holds the truth."""
    cases = {
        "coarse": (2, 0.1, 0, {"coarse": True}),
        "noisy": (0.7, STEP, 0.7 * STEP**0.5, {"noisy": True}),
        "coarse and noisy": (2, 0.05, 0.05, {"coarse": True, "noisy": True}),
    }
    for name, (noise, step, blur, options) in cases.items():
        sets = (blurred(run(noise, seed, step, paths=100), blur, seed) for seed in range(200))
        tables = [sl.fit(well(s, f(x)), data, **options).table() for data in sets]
        covered = np.mean([abs(t.value - [noise, 0, 1, 0, -1]) < 1.96 * t.stderr for t in tables], axis=0)
        for term, share in zip(tables[0].index, covered, strict=True):
            show(f"Coverage with {name}, {term}", share, 0.9, 0.98)


def warnings_given():
    cases = {
        "Δt = 0.1": lambda seed: run(2, seed, 0.1),
        "γ = 1": lambda seed: with_gamma(1, seed)[1],
        "clean": lambda seed: run(RIPPLE, seed),
        "clean, 5 paths": lambda seed: run(1, seed, paths=5),
    }
    for name, make in cases.items():
        counts = collections.Counter()
        for seed in range(20):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                sl.fit(well(QUADRATIC, f(x)), make(seed))
            said = " ".join(str(warning.message) for warning in caught)
            counts.update(
                [option for option in ("coarse=True", "noisy=True") if option in said]
                + ["any warning"] * bool(said)
            )
        print(f"Warnings in 20 runs, {name}: {dict(counts)}", flush=True)


def cost():
    from particle_accuracy import KERNELS, r, swarm
    from particle_accuracy import run as run_particles

    spline = sl.Unknown("f", sl.BSpline(8))
    cases = {
        "5·10⁶ increments": (well(WAVES, f(x)), with_gamma(1, 0)[1], {}),
        "5·10⁴ increments": (well(s, f(x)), run(2, 0, 0.1), {}),
        "splines, 10⁶ increments": (well(s, spline(x)), run(2, 0, 0.005), {}),
        "particles": (
            swarm(spline(r) / r, (s, s)),
            run_particles(swarm(KERNELS["II"], (0.0025, 0.0025)), 0)[:20],
            {},
        ),
        "heat θ₂": (
            heat(sl.Unknown("f", sl.Fourier(40))(x), 200),
            sl.simulate(heat(THETA_2, 200), 0, 10, STEP, seed=0),
            {"modes": range(100, 200)},
        ),
    }
    options = {
        "default": {},
        "coarse": {"coarse": True},
        "noisy": {"noisy": True},
        "both": {"coarse": True, "noisy": True},
    }
    for name, (model, data, more) in cases.items():
        times = best_times(
            {key: lambda m=model, d=data, o=own | more: sl.fit(m, d, **o) for key, own in options.items()}, 5
        )
        ratios = ", ".join(
            f"{key} {seconds / times['default']:.1f}×" for key, seconds in times.items() if key != "default"
        )
        print(
            f"Cost, {name}: default {times['default'] * 1e3:,.0f} ms; {ratios} (target at most 4×)",
            flush=True,
        )


def main():
    warnings.simplefilter("ignore", sl.SdelangWarning)
    parts = {part.__name__: part for part in (experiments, coverage, warnings_given, cost)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
