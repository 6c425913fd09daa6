"""Large fields: steps against a loop of FFTs and against py-pde, set-up, and fits against a filter and pysindy."""

import subprocess
import sys
import time
import tracemalloc

import numpy as np
import scipy.fft
import scipy.ndimage
import sympy as sp

import sdelang as sl
from cases import dW, s, x, y
from checks.frames import DATA, FILES, noisy_file
from comparisons.timing import duration, median_times, ratios
from peak_memory import FOLDER
from sdelang import dt
from sdelang.codegen.runtime.threads import thread_count
from table import Row

SET_UP = """
import time, sympy as sp, sdelang as sl
from peak_memory import peak_bytes
x, y = sp.symbols("x y")
u = sl.Field("u", {x: (0, 64), y: (0, 64)}, "periodic")
sl.simulate(sl.SPDE({u: -u**3 * sl.dt + sl.wiener("W")}, (4, 4)), 0, 1, 1)
model, times = sl.SPDE({u: (%s + u - u**3) * sl.dt + 0.1 * sl.wiener("W")}, (256, 256)), [time.perf_counter()]
for steps in (1, 1000):
    sl.simulate(model, 0, 0.01 * steps, 0.01, seed=0, save_every="last")
    times.append(time.perf_counter())
print(times[1] - times[0], times[2] - times[1], peak_bytes() / 1e9)
"""


def square(names, length):
    return [sl.Field(name, {x: (0, length), y: (0, length)}, "periodic") for name in names]


def fft_loop(count, steps, step=0.01):
    """Allen–Cahn by the same exponential steps, on a grid of twice the modes, with its noise drawn in Fourier space."""
    random, half, size = np.random.default_rng(0), count // 2, 2 * count
    waves = [2 * np.pi * own(count, 64 / count) for own in (np.fft.fftfreq, np.fft.rfftfreq)]
    rates = 1 - 1e-9 - np.add.outer(waves[0] ** 2, waves[1] ** 2)
    growth, gain = np.exp(rates * step), np.expm1(rates * step) / rates
    spread = 0.1 / 64 * np.sqrt(np.expm1(2 * rates * step) / (4 * rates))
    state, padded = np.zeros(rates.shape, complex), np.zeros((size, count + 1), complex)
    with scipy.fft.set_workers(thread_count()):
        for _ in range(steps):
            padded[:half, : half + 1], padded[-half:, : half + 1] = state[:half], state[half:]
            u = scipy.fft.irfft2(padded, norm="forward")
            cube = scipy.fft.rfft2(u * u * u, norm="forward")
            kicks = random.standard_normal((count, count + 2)).view(complex)
            state = (
                growth * state
                - gain * np.vstack([cube[:half, : half + 1], cube[-half:, : half + 1]])
                + spread * kicks
            )
    return state


def allen_cahn():
    (u,) = square("u", 64)
    for count, steps in ((256, 200), (512, 60)):
        model = sl.SPDE({u: (sl.laplacian(u) + u - u**3) * dt + 0.1 * dW}, (count, count))
        contenders = {
            "sdelang": lambda m=model, n=steps: sl.simulate(m, 0, 0.01 * n, 0.01, seed=0, save_every="last"),
            "scipy.fft loop": lambda n=count, m=steps: fft_loop(n, m),
        }
        yield from ratios(
            f"Allen–Cahn at {count}², {steps} steps", median_times(contenders, 5), {"scipy.fft loop": 1.5}
        )


def gray_scott():
    """Each takes the cheapest of its grids and steps that errs by under 1% of v's range at t = 500."""
    import pde

    (u, v), bump = square("uv", 64), sp.exp(-((x - 30) ** 2 + 1.5 * (y - 34) ** 2) / 40)
    equations = {
        u: (0.32 * sl.laplacian(u) - u * v**2 + 0.03 * (1 - u)) * dt,
        v: (0.16 * sl.laplacian(v) + u * v**2 - 0.085 * v) * dt,
    }
    peer = pde.PDE({"u": "0.32*laplace(u) - u*v*v + 0.03*(1 - u)", "v": "0.16*laplace(v) + u*v*v - 0.085*v"})

    def ours(count, step):
        model = sl.SPDE(equations, (count, count))
        data = sl.simulate(model, {u: 1 - bump / 2, v: bump / 4}, 500, step, save_every="last")
        return lambda cells: sl.reconstruct(model, data, [(np.arange(cells) + 0.5) * 64 / cells] * 2)["v"][
            0, 0
        ]

    def theirs(cells):
        grid = pde.CartesianGrid([(0, 64)] * 2, cells, periodic=True)
        own = pde.ScalarField.from_expression(grid, str(bump))
        start = pde.FieldCollection([1 - own / 2, own / 4])
        step = 500 / np.ceil(500 / (0.75 * (64 / cells) ** 2))
        # Its stepper is compiled once, outside the timing.
        stepper = pde.EulerSolver(peer, backend="numba").make_stepper(start, step)
        return lambda: (state := start.copy(), stepper(state, 0, 500))[0][1].data

    exact = ours(65, 0.1)

    def is_good(values):
        return abs(values - exact(len(values))).max() < 0.01 * np.ptp(values)

    choices = sorted(
        ((n, h) for n in (25, 33, 41, 49) for h in (2, 1, 0.5, 0.25)), key=lambda own: own[0] ** 2 / own[1]
    )
    setting = next(own for own in choices if is_good(ours(*own)(64)))
    cells, run = next((n, own) for n in (64, 96, 128, 160, 192, 256, 320) if is_good((own := theirs(n))()))
    times = median_times({"sdelang": lambda: ours(*setting), "py-pde": run}, 5)
    yield from ratios(
        f"Gray–Scott to 1%: {setting[0]}² modes and dt = {setting[1]}, or {cells}² cells",
        times,
        {"py-pde": 5},
    )


def set_up():
    for name, term in (
        ("advection", "sl.laplacian(u) + u.diff(x) - u.diff(y)"),
        ("k(x)", "(2 + sp.sin(x * sp.pi / 32)) * sl.laplacian(u)"),
    ):
        first, steps, memory = map(
            float, subprocess.check_output([sys.executable, "-c", SET_UP % term], cwd=FOLDER).split()
        )
        beside = f"{duration(first)} against {duration(steps)}"
        yield Row(f"Set-up at 256² with {name}, over 1,000 steps", first / steps, high=0.1, beside=beside)
        yield Row("Its memory", memory, high=1, unit=" GB")


def fitting():
    (u,), (a, b, c) = square("u", 64), sp.symbols("a b c")
    model = sl.SPDE({u: (a * sl.laplacian(u) + b * u - c * u**3) * dt + s * dW}, (64, 64))
    truth, grid = model.subs({a: 1, b: 1, c: 1, s: 0.3}), {x: np.arange(128) / 2, y: np.arange(128) / 2}
    values = sl.reconstruct(truth, sl.simulate(truth, 0, 99.9, 0.05, seed=0, save_every=2), grid)[0]
    values += 0.03 * np.random.default_rng(0).normal(size=values.shape)
    frames, bump = sl.Frames({"u": values}, grid, dt=0.1), (1 - np.linspace(-1, 1, 19)[1:-1] ** 2) ** 8
    tenth = sl.Frames({"u": values[:100]}, grid, dt=0.1)
    times = median_times(
        {
            "fit": lambda: sl.fit(model, frames),
            "tenth": lambda: sl.fit(model, tenth),
            "filter": lambda: scipy.ndimage.correlate1d(scipy.ndimage.correlate1d(values, bump, 1), bump, 2),
        },
        5,
    )
    beside = f"{duration(times['fit'])} against {duration(times['filter'])}"
    yield Row(
        "Fit of 1,000 frames of 128², in passes of a separable filter",
        times["fit"] / times["filter"],
        high=20,
        beside=beside,
    )
    yield Row("Its time over that of 100 frames", times["fit"] / times["tenth"], high=12, unit="×")
    tracemalloc.start()
    sl.fit(model, frames)
    yield Row(
        "Its peak memory, with the frames, over theirs",
        1 + tracemalloc.get_traced_memory()[1] / values.nbytes,
        high=2,
        unit="×",
    )
    tracemalloc.stop()


def weak_sindy(frames, threshold):
    """Return the names of the terms that pysindy's weak form keeps, with the settings of its own example."""
    import pysindy

    np.random.seed(0)
    mesh = np.stack(np.meshgrid(frames.grid["x"], frames.times, indexing="ij"), axis=-1)
    powers = pysindy.PolynomialLibrary(2, include_bias=False)
    library = pysindy.WeakPDELibrary(
        function_library=powers, derivative_order=4, spatiotemporal_grid=mesh, K=500
    )
    model = pysindy.SINDy(pysindy.STLSQ(threshold, alpha=1e-12), library)
    model.fit(frames.values["u"][0].T[..., None], t=frames.dt, feature_names=["u"])
    return {
        name for name, value in zip(model.get_feature_names(), model.coefficients()[0], strict=True) if value
    }


def against_pysindy():
    names = {"u.diff(x, 2)": "u_11", "u.diff(x, 3)": "u_111", "u.diff(x, 4)": "u_1111", "u*u.diff(x)": "uu_1"}
    exact, seconds = np.zeros((9, 4), bool), np.zeros((9, 2))
    cases = [(name, share) for name in FILES for share in (0, 0.01, 0.05)]
    for k, (name, share) in enumerate(cases):
        frames, start = noisy_file(name, share), time.perf_counter()
        sl.learn(frames)
        middle = time.perf_counter()
        exact[k] = [
            weak_sindy(frames, own) == set(map(names.get, FILES[name])) for own in (0.02, 0.05, 0.2, 0.5)
        ]
        seconds[k] = middle - start, (time.perf_counter() - middle) / 4
    beside = (
        f"exact in {exact.sum(0).max()} of 9 at its best threshold, and {exact.any(1).sum()} at each one's"
    )
    ours, theirs = np.median(seconds, axis=0)
    yield Row(
        f"pysindy's weak form on its files: {duration(theirs)} against {duration(ours)}",
        theirs / ours,
        beside=beside,
        unit="×",
    )


def rows():
    for part in (allen_cahn, gray_scott, set_up, fitting, *[against_pysindy] * DATA.is_dir()):
        yield from part()
