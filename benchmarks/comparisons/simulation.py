"""Simulation against hand-written numba loops and diffrax, in float64 on all cores."""

import math

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numba
import numpy as np

import sdelang as sl
from cases import STEP, gallery
from comparisons.timing import median_times, ratios

jax.config.update("jax_enable_x64", True)
PATHS, STEPS = 10_240, 1_000

WELL, HESTON = gallery("double_well").model, gallery("heston").model


@numba.njit(parallel=True, fastmath=True)
def well_loop(saved, steps):
    root, keep_all = math.sqrt(STEP), saved.shape[1] > 1
    for path in numba.prange(len(saved)):
        x = saved[path, 0, 0] = 0.0
        for step in range(steps):
            x += (x - x**3) * STEP + (1 + 0.4 * math.sin(x)) * root * np.random.standard_normal()
            if keep_all:
                saved[path, step + 1, 0] = x
        saved[path, -1, 0] = x


@numba.njit(fastmath=True)
def well_loop_with_generator(saved, steps, generator):
    """For one path, NumPy's ziggurat is numba's fastest source of normals."""
    root, keep_all, x = math.sqrt(STEP), len(saved) > 1, 0.0
    for step in range(steps):
        x += (x - x**3) * STEP + (1 + 0.4 * math.sin(x)) * root * generator.standard_normal()
        if keep_all:
            saved[step + 1] = x
    saved[-1] = x


@numba.njit(parallel=True, fastmath=True)
def heston_loop(saved, steps):
    keep_all = saved.shape[1] > 1
    for path in numba.prange(len(saved)):
        x, v = 1.0, 0.04
        saved[path, 0, 0], saved[path, 0, 1] = x, v
        for step in range(steps):
            held = max(v, 0.0)
            root = math.sqrt(held * STEP)
            x += 0.5 * x * STEP + root * x * np.random.standard_normal()
            v += 3 * (0.04 - held) * STEP + 0.45 * root * np.random.standard_normal()
            if keep_all:
                saved[path, step + 1, 0], saved[path, step + 1, 1] = x, max(v, 0.0)
        saved[path, -1, 0], saved[path, -1, 1] = x, max(v, 0.0)


def well_terms(y):
    return y - y**3, 1 + 0.4 * jnp.sin(y)


def heston_terms(y):
    held = jnp.maximum(y[1], 0)
    return jnp.stack([0.5 * y[0], 3 * (0.04 - held)]), jnp.sqrt(held) * jnp.stack(
        [y[0], jnp.full(PATHS, 0.45)]
    )


def with_diffrax(terms, start, keep_all):
    """All paths as one system with diagonal noise, and the cheapest Brownian path."""
    y0 = jnp.tile(jnp.array(start)[:, None], PATHS)

    @jax.jit
    def solve(key):
        path = diffrax.UnsafeBrownianPath(y0.shape, key)
        equation = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, args: terms(y)[0]),
            diffrax.ControlTerm(lambda t, y, args: lineax.DiagonalLinearOperator(terms(y)[1]), path),
        )
        return diffrax.diffeqsolve(
            equation,
            diffrax.Euler(),
            0.0,
            STEPS * STEP,
            STEP,
            y0,
            saveat=diffrax.SaveAt(steps=True) if keep_all else diffrax.SaveAt(t1=True),
            adjoint=diffrax.ForwardMode(),
            max_steps=STEPS + 1,
        ).ys

    return lambda: solve(jax.random.key(0)).block_until_ready()


def many_paths(title, model, loop, terms, start, keep_all, target, **own):
    every, shape = (1 if keep_all else "last"), (PATHS, STEPS * keep_all + 1, len(start))
    contenders = {
        "sdelang": lambda: sl.simulate(model, start, STEPS * STEP, STEP, PATHS, seed=0, save_every=every),
        "numba prange loop": lambda: loop(np.empty(shape), STEPS),
        "diffrax": with_diffrax(terms, start, keep_all),
    }
    yield from ratios(title, median_times(contenders), dict.fromkeys(contenders, target) | own)


def one_path(title, keep_all, steps=10_000_000):
    every, saves = (1 if keep_all else "last"), steps * keep_all + 1
    contenders = {
        "sdelang": lambda: sl.simulate(WELL, 0.0, steps * STEP, STEP, seed=0, save_every=every),
        "numba loop": lambda: well_loop(np.empty((1, saves, 1)), steps),
        "numba loop, ziggurat": lambda: well_loop_with_generator(
            np.empty(saves), steps, np.random.default_rng(0)
        ),
    }
    yield from ratios(title, median_times(contenders), dict.fromkeys(contenders, 1))


def rows():
    yield from many_paths(
        "Simulate double well, last state", WELL, well_loop, well_terms, [0.0], False, 6, diffrax=9
    )
    yield from many_paths(
        "Simulate Heston, last state", HESTON, heston_loop, heston_terms, [1.0, 0.04], False, 4
    )
    yield from many_paths("Simulate double well, every step", WELL, well_loop, well_terms, [0.0], True, 3)
    yield from many_paths(
        "Simulate Heston, every step", HESTON, heston_loop, heston_terms, [1.0, 0.04], True, 3
    )
    yield from one_path("Simulate one path of 10⁷ steps, last state", False)
    yield from one_path("Simulate one path of 10⁷ steps, every step", True)
