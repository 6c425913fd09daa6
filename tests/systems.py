"""Symbols, models and helpers that many tests use."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import sympy as sp
from hypothesis import strategies as st

import sdelang as sl
from sdelang import dt

ROOT = Path(__file__).parents[1]
x, y, z, v = sp.symbols("x y z v")
a, b, c, g, k, s = sp.symbols("a b c g k s")
dW, dB = sl.wiener("W B")

OU = sl.SDE({x: -k * x * dt + s * dW})
WELL = sl.SDE({x: (x - x**3) * dt + (1 + 0.4 * sp.sin(x)) * dW})

mu, kappa, theta, xi, rho = sp.symbols("mu kappa theta xi rho")
dB1, dB2 = sl.wiener("B1 B2", covariance=[[1, rho], [rho, 1]])
HESTON = sl.SDE(
    {x: mu * x * dt + sp.sqrt(v) * x * dB1, v: kappa * (theta - v) * dt + xi * sp.sqrt(v) * dB2},
    bounds={v: (0, sp.oo)},
)
HESTON_VALUES = {mu: 0.5, kappa: 3, theta: 0.04, xi: 0.45, rho: -0.6}

_v1, _v2, _rho = 0.1 + 0.03 * x**2, 0.2 + 0.04 * y**2, 0.5 * sp.tanh(0.2 * x * y)
_dN1, _dN2 = sl.wiener("N1 N2", covariance=[[1, _rho], [_rho, 1]])
VAN_DER_POL = sl.SDE({x: y * dt + _v1 * _dN1, y: ((1 - x**2) * y - x) * dt + _v2 * _dN2})


def starts(paths, dim, reach, seed=0):
    return np.random.default_rng(seed).uniform(-reach, reach, (paths, dim))


def ornstein_uhlenbeck(rate, size, step, count, paths, seed):
    """Return exact paths from the stationary law, as (paths, count, 1), made without sdelang."""
    # Imported here, since scipy cannot load this where a test hides torch.
    from scipy import signal

    kept, kicks = np.exp(-rate * step), np.random.default_rng(seed).normal(size=(paths, count, 1))
    kicks[:, 1:] *= (1 - kept**2) ** 0.5
    return size / (2 * rate) ** 0.5 * signal.lfilter([1], [1, -kept], kicks, axis=1)


def increments(data):
    """The starting states and the changes of gapless data, as two (n, dim) arrays."""
    return data.values[:, :-1].reshape(-1, data.dim), np.diff(data.values, axis=1).reshape(-1, data.dim)


def assert_recovers(result, truth, errors=4):
    for symbol, value in truth.items():
        estimate = result[symbol]
        assert abs(estimate.value - value) < errors * estimate.stderr, f"{estimate}, but the truth is {value}"
        assert estimate.stderr < 0.5 * abs(value), f"{estimate} is too vague to check"


def start_python(code, **environment):
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])} | environment
    return subprocess.Popen(
        [sys.executable, "-c", code], env=variables, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )


def output_of(process):
    output, errors = process.communicate(timeout=300)
    assert process.returncode == 0, errors
    return output


def run_python(code, **environment):
    return output_of(start_python(code, **environment))


def expressions(symbols):
    """A hypothesis strategy for expressions that are finite for all real values of `symbols`."""
    numbers = st.sampled_from([-2, -1, 3, 0.25, -1.5, sp.Rational(2, 3)]).map(sp.sympify)
    unary = st.sampled_from(
        [sp.sin, sp.cos, sp.tanh, sp.Abs, lambda e: -e, lambda e: e**2, lambda e: sp.exp(-(e**2))]
        + [lambda e, f=f: f(1 + e**2) for f in (sp.log, sp.sqrt, lambda u: 1 / u, lambda u: u**-0.3)]
    )
    binary = st.sampled_from(
        [sp.Add, sp.Mul, lambda p, q: p - q, lambda p, q: sp.Piecewise((p, symbols[0] > 0.5), (q, True))]
    )
    return st.recursive(
        st.sampled_from(symbols) | st.sampled_from(symbols[::-1]) | numbers,
        lambda inner: (
            st.builds(lambda f, e: f(e), unary, inner)
            | st.builds(lambda f, p, q: f(p, q), binary, inner, inner)
        ),
        max_leaves=10,
    )


r = sl.distance(x, y)
KERNEL_II = -(sp.tanh(8 * (1 - r)) + 0.67) / r


def swarm(kernel, noise=0.05, force=(0, 0), over=sl.pair_mean, **options):
    sizes = noise if isinstance(noise, tuple) else (noise, noise)
    rows = zip((x, y), force, sizes, (dW, dB), strict=True)
    return sl.ParticleSystem(
        {q: (over(kernel * (sl.other(q) - q)) + push) * dt + size * w for q, push, size, w in rows}, **options
    )


def cloud(*shape, side=1.0, seed=0):
    return np.random.default_rng(seed).uniform(0, side, shape)


def radial_sums(frames, kernel, box=None, cutoff=np.inf):
    """Σ kernel(r)·(xⱼ − xᵢ) over all pairs, written out. Missing particles add nothing."""
    gaps = frames[..., None, :, :] - frames[..., :, None, :]
    if box is not None:
        gaps -= box * np.round(gaps / box)
    distances = np.linalg.norm(gaps, axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        return np.where((distances > 0) & (distances < cutoff), kernel(distances) * gaps, 0).sum(axis=-2)


u = sl.Field("u", {x: (0, 2 * sp.pi)})
STEP_DOWN = sp.Piecewise((0.1, x < sp.pi), (0.05, True))


def heat(diffusivity, modes, noise=0.2, field=u, more=0, **options):
    return sl.SPDE({field: (diffusivity * sl.laplacian(field) + more) * dt + noise * dW}, modes, **options)
