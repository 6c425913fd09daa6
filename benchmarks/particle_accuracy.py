"""The particle experiments of Guo, Cialenco and Zhong at full size, then Kuramoto and Cucker–Smale.

Errors are relative, in L² over the data, and medians over seeds 0 to 4. Σ is always learned.
"""

import sys

import numpy as np
import sympy as sp
from accuracy import STEP, show

import sdelang as sl
from sdelang import dt

x, y, u, v, s = sp.symbols("x y u v s")
dW1, dW2 = sl.wiener("W1 W2")
r, radius = sl.distance(x, y), sp.sqrt(x**2 + y**2)
VARIANCES = (0.08 * sp.sin(radius) ** 2 + 0.01) ** 2, (0.06 * sp.cos(radius) ** 2 + 0.01) ** 2
KERNELS = {"I": r - 1, "II": -(sp.tanh(8 * (1 - r)) + 0.67) / r}
phi = sl.Unknown("phi", sl.BSpline())
# Kernel II grows like 1/r, so the spline is for r times it.
CANDIDATES = {"I": phi(r), "II": phi(r) / r}


def swarm(kernel, variances=VARIANCES, over=sl.pair_mean, **options):
    rows = zip((x, y), variances, (dW1, dW2), strict=True)
    return sl.ParticleSystem(
        {q: over(kernel * (sl.other(q) - q)) * dt + sp.sqrt(a) * w for q, a, w in rows}, **options
    )


def learned(space):
    return sl.Unknown("a", space)(x, y), sl.Unknown("b", space)(x, y)


def run(model, seed):
    return sl.simulate(model, np.random.default_rng(seed).random((100, 30, 2)), 1, STEP, seed=seed)


def relative(estimate, truth):
    return np.linalg.norm(estimate - truth, axis=0) / np.linalg.norm(truth, axis=0)


def gaps(data, columns):
    """xⱼ − xᵢ for all pairs in one frame out of twenty."""
    frames, (i, j) = data.values[:, ::20][..., columns], np.triu_indices(data.particles, 1)
    return (frames[:, :, j] - frames[:, :, i]).reshape(-1, len(columns))


def noise_errors(truth, result, data):
    frames = data.values[:, ::20].reshape(-1, 30, 2)
    found = [
        sl.evaluate(m, frames).covariance.diagonal(0, 2, 3).reshape(-1, 2) for m in (result.model, truth)
    ]
    return relative(*found)


def paper(name):
    truth, rows = swarm(KERNELS[name]), []
    for seed in range(5):
        data, fresh = run(truth, seed), run(truth, seed + 100)
        result = sl.fit(swarm(CANDIDATES[name], learned(sl.BSpline())), data)
        seen = np.linalg.norm(gaps(data, [0, 1]), axis=1)
        kernel = result[phi](seen) / (seen if name == "II" else 1)
        error = relative(kernel, sp.lambdify(s, KERNELS[name].xreplace({r: s}))(seen))
        paths = [sl.metrics.trajectory_error(truth, result, start) for start in (data, fresh)]
        distances = [
            sl.metrics.wasserstein(start, m, start) for start in (data, fresh) for m in (result, truth)
        ]
        rows.append([error, *noise_errors(truth, result, data), *paths, *distances])
        print(
            "   ", np.round(rows[-1], 4), *(note.split(": ")[1][:26] for note in result.notes[:2]), flush=True
        )
    error, first, second, *rest = np.median(rows, axis=0)
    show(f"Particles {name}: φ", error, 0, {"I": 0.02, "II": 0.07}[name])
    show(f"Particles {name}: Σ₁₁ with splines", first, 0, 0.01)
    show(f"Particles {name}: Σ₂₂ with splines", second, 0, 0.01)
    print("    same-noise path error from the training starts {:.5f}, from new ones {:.5f}".format(*rest[:2]))
    print(
        "    W₂ to the data at T (and the true model's): {:.4f} ({:.4f}); new starts {:.4f} ({:.4f})".format(
            *rest[2:]
        )
    )


def networks(name):
    truth, rows = swarm(KERNELS[name]), []
    for seed in range(5):
        data = run(truth, seed)
        result = sl.fit(swarm(CANDIDATES[name], learned(sl.Neural(32, 32))), data, seed=seed)
        rows.append(noise_errors(truth, result, data))
        print("   ", np.round(rows[-1], 4), flush=True)
    for entry, error in zip(("Σ₁₁", "Σ₂₂"), np.median(rows, axis=0), strict=True):
        show(f"Particles {name}: {entry} with networks", error, 0, 0.025)


def selection():
    library = sl.Unknown("phi", sl.Polynomial(4))
    for seed in range(5):
        result = sl.fit(
            swarm(library(r), learned(sl.BSpline(6))), run(swarm(KERNELS["I"]), seed), sparse=True
        )
        print("Kernel I with sparse=True:", result[library], flush=True)


def kuramoto():
    def model(coupling, noise):
        return sl.ParticleSystem({x: (1 + sl.pair_mean(coupling)) * dt + noise * dW1}, box=2 * sp.pi)

    gap, g, errors = sl.other(x) - x, sl.Unknown("g", sl.Fourier(3, period=2 * sp.pi)), []
    for seed in range(5):
        start = np.random.default_rng(seed).uniform(0, 2 * np.pi, (100, 30))
        data = sl.simulate(model(1.5 * sp.sin(gap), 0.5), start, 10, 0.01, seed=seed)
        seen = gaps(data, [0])[:, 0]
        errors.append(relative(sl.fit(model(g(gap), s), data)[g](seen), 1.5 * np.sin(seen)))
    show("Kuramoto coupling", np.median(errors), 0, 0.05)


def cucker_smale():
    def model(kernel, noise):
        turns = {
            w: sl.pair_mean(kernel * (sl.other(w) - w)) * dt + noise * d for w, d in ((u, dW1), (v, dW2))
        }
        return sl.ParticleSystem({x: u * dt, y: v * dt, **turns})

    errors = []
    for seed in range(5):
        start = np.random.default_rng(seed).normal(size=(100, 30, 4))
        data = sl.simulate(model((1 + r**2) ** -0.75, 0.1), start, 2, 0.002, seed=seed)
        seen = np.linalg.norm(gaps(data, [0, 1]), axis=1)
        errors.append(relative(sl.fit(model(phi(r), s), data)[phi](seen), (1 + seen**2) ** -0.75))
    show("Cucker–Smale kernel", np.median(errors), 0, 0.05)


def main():
    for name in KERNELS:
        paper(name)
    selection()
    kuramoto()
    cucker_smale()
    for name in KERNELS if "--no-networks" not in sys.argv else ():
        networks(name)


if __name__ == "__main__":
    main()
