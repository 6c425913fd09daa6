"""The gallery's models, and the variations of them that several experiments use."""

import os
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

ROOT, STEP = Path(__file__).parents[1], 1e-3
x, y, s = sp.symbols("x y s")
dW, dB = sl.wiener("W B")
f = sl.Unknown("f", sl.Polynomial(3))
r, RIPPLE = sl.distance(x, y), 1 + 0.4 * sp.sin(x)
KERNEL_II = -(sp.tanh(8 * (1 - r)) + 0.67) / r
# Noises to be learned, which hold the true Σ of experiments 2 and 3.
WAVES, QUADRATIC = (
    sp.sqrt(sl.Unknown("a", space)(x)) for space in (sl.Fourier(2, 2 * sp.pi), sl.Polynomial(2))
)


def gallery(name):
    return SimpleNamespace(**runpy.run_path(ROOT / "models" / f"{name}.py"))


def relative(estimate, truth, axis=None):
    return np.linalg.norm(estimate - truth, axis=axis) / np.linalg.norm(truth, axis=axis)


def uniform(reach, shape, seed):
    return np.random.default_rng(seed).uniform(-reach, reach, shape)


def well(noise, drift=x - x**3):
    return sl.SDE({x: drift * dt + noise * dW})


def run_well(noise, seed, step=STEP, paths=500):
    """Seen every `step`, from a simulation whose step is near STEP and divides it."""
    every = round(step / STEP)
    return sl.simulate(
        well(noise), uniform(1.5, (paths, 1), seed), 10, step / every, seed=seed, save_every=every
    )


def blurred(data, sizes, seed):
    return sl.Trajectories(
        data.values + sizes * np.random.default_rng([seed, 1]).normal(size=data.values.shape), data.dt
    )


def with_gamma(gamma, seed):
    """The true paths, and those seen with errors γ times the noise of one step."""
    data = run_well(RIPPLE / 2, seed)
    return data, blurred(data, gamma * (0.5 + 0.2 * np.sin(data.values)) * STEP**0.5, seed)


def swarm(kernel, noise, over=sl.pair_mean, **options):
    rows = ((x, dW), (y, dB))
    return sl.ParticleSystem(
        {q: over(kernel * (sl.other(q) - q)) * dt + noise * w for q, w in rows}, **options
    )


def run_swarm(model, seed, paths=100):
    return sl.simulate(model, np.random.default_rng(seed).random((paths, 30, 2)), 1, STEP, seed=seed)


def separations(data, columns):
    """xⱼ − xᵢ for all pairs, in one frame out of twenty."""
    frames, (i, j) = data.values[:, ::20][..., columns], np.triu_indices(data.particles, 1)
    return (frames[:, :, j] - frames[:, :, i]).reshape(-1, len(columns))


def diagonal_errors(truth, result, points):
    found, true = (
        sl.evaluate(m, points).covariance.diagonal(0, -2, -1).reshape(-1, 2) for m in (result.model, truth)
    )
    return relative(found, true, axis=0)


def measured_file(name):
    """Return the path of a file of test data, or None if there is no such file."""
    file = Path(os.environ.get("SDELANG_TEST_DATA", "")) / name
    return file if file.is_file() else None
