"""Stochastic fields by Euler's steps on central differences, in NumPy alone, and what a camera would see of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang import dt

x, y = sp.symbols("x y")
a, b, c, D, E, s = sp.symbols("a b c D E s")
dW = sl.wiener("W")


def laplacian(u, h):
    return sum(np.roll(u, 1, k) + np.roll(u, -1, k) - 2 * u for k in range(u.ndim)) / h**2


def slope(u, h):
    return (np.roll(u, -1) - np.roll(u, 1)) / (2 * h)


class System(NamedTuple):
    equations: Callable  # from the fields to the model's equations
    truth: dict
    step: Callable  # from the arrays, the cell and a source of white noise to their rates
    start: Callable
    shape: tuple
    cell: float
    dt: float
    every: int  # steps between frames
    frames: int
    settle: int  # frames that are left out at first


def _spots(shape, random):
    u, v = np.ones(shape), np.zeros(shape)
    for corner in random.integers(0, shape[0] - 8, (8, len(shape))):
        inside = tuple(slice(k, k + 8) for k in corner)
        u[inside], v[inside] = 0.5, 0.25
    return u, v


def _conserved(size, white, h):
    """Return the divergence of independent fluxes on the faces of the cells."""
    fluxes = [(size + np.roll(size, -1, k)) / 2 * white() for k in range(size.ndim)]
    return sum(flux - np.roll(flux, 1, k) for k, flux in enumerate(fluxes)) / h


def _root(u):
    return np.sqrt(u.clip(0))


SYSTEMS = {
    "FitzHugh–Nagumo": System(
        lambda u, v: {
            u: (D * sl.laplacian(u) + a * u - b * u**3 - c * v) * dt + s * dW,
            v: E * (u - 0.5 * v) * dt,
        },
        {D: 1, a: 1, b: 1, c: 1, E: 0.2, s: 0.3},
        lambda u, v, h, white: (laplacian(u, h) + u - u * u * u - v + 0.3 * white(), 0.2 * (u - 0.5 * v)),
        lambda shape, random: (random.normal(size=shape), np.zeros(shape)),
        (96, 96), 0.5, 0.01, 10, 600, 50,
    ),
    "Gray–Scott": System(
        lambda u, v: {
            u: (D * sl.laplacian(u) - c * u * v**2 + a * (1 - u)) * dt,
            v: (E * sl.laplacian(v) + c * u * v**2 - b * v) * dt + s * dW,
        },
        {D: 0.32, E: 0.16, a: 0.03, b: 0.085, c: 1, s: 0.003},
        lambda u, v, h, white: (
            0.32 * laplacian(u, h) - u * v * v + 0.03 * (1 - u),
            0.16 * laplacian(v, h) + u * v * v - 0.085 * v + 0.003 * white(),
        ),
        _spots,
        (96, 96), 1.0, 0.2, 10, 600, 100,
    ),
    "Cahn–Hilliard–Cook": System(
        lambda u: {u: sl.laplacian(b * u**3 - a * u - c * sl.laplacian(u)) * dt + sl.conserved(s * dW)},
        {a: 1, b: 1, c: 1, s: 0.3},
        lambda u, h, white: (
            laplacian(u * u * u - u - laplacian(u, h), h) + _conserved(0.3 + 0 * u, white, h),
        ),
        lambda shape, random: (0.1 * random.normal(size=shape),),
        (512,), 0.4, 0.001, 100, 1500, 10,
    ),
    "Fisher–KPP": System(
        lambda u: {u: (D * u.diff(x, 2) + a * u - b * u**2) * dt + s * sp.sqrt(u) * dW},
        {D: 1, a: 1, b: 1, s: 0.3},
        lambda u, h, white: (laplacian(u, h) + u.clip(0) * (1 - u) + 0.3 * _root(u) * white(),),
        lambda shape, random: (np.exp(-((np.arange(shape[0]) / shape[0] - 0.5) ** 2) * 200),),
        (512,), 0.25, 0.005, 10, 2000, 0,
    ),
    "damped wave": System(
        lambda u, v: {u: v * dt, v: (c * u.diff(x, 2) - a * v - b * u) * dt + s * dW},
        {c: 1, a: 0.5, b: 0.3, s: 0.5},
        # The new velocity moves the position, which keeps the waves from growing.
        lambda u, v, h, white: (v + 0.005 * (force := laplacian(u, h) - 0.5 * v - 0.3 * u + 0.5 * white()), force),
        lambda shape, random: (np.zeros(shape), np.zeros(shape)),
        (256,), 0.25, 0.005, 20, 2000, 100,
    ),
    "KPZ": System(
        lambda u: {u: (D * u.diff(x, 2) + a * u.diff(x) ** 2) * dt + s * dW},
        {D: 1, a: 1, s: 0.5},
        lambda u, h, white: (laplacian(u, h) + slope(u, h) ** 2 + 0.5 * white(),),
        lambda shape, random: (3 * np.sin(8 * np.pi * np.arange(shape[0]) / shape[0]),),
        (512,), 0.25, 0.005, 10, 2000, 0,
    ),
    "Burgers": System(
        lambda u: {u: (D * u.diff(x, 2) - a * u * u.diff(x)) * dt + s * dW},
        {D: 0.5, a: 1, s: 0.4},
        lambda u, h, white: (0.5 * laplacian(u, h) - slope(u * u / 2, h) + 0.4 * white(),),
        lambda shape, random: (np.zeros(shape),),
        (256,), 0.2, 0.005, 10, 2000, 200,
    ),
    "Dean–Kawasaki": System(
        lambda u: {u: D * u.diff(x, 2) * dt + sl.conserved(s * sp.sqrt(u) * dW)},
        {D: 1, s: 2**0.5},
        lambda u, h, white: (laplacian(u, h) + _conserved(_root(2 * u), white, h),),
        lambda shape, random: (200 + 50 * np.sin(4 * np.pi * np.arange(shape[0]) / shape[0]),),
        (256,), 0.25, 0.005, 10, 2000, 20,
    ),
}  # fmt: skip


def observed(system, seed, camera=0.05):
    """Return the model, and frames of the middle three quarters of each axis with this share of camera noise."""
    random, h, dim = np.random.default_rng(seed), system.cell, len(system.shape)
    fields, kept = system.start(system.shape, random), []
    inside = tuple(slice(n // 8, n - n // 8) for n in system.shape)

    def white():
        return random.standard_normal(system.shape) / np.sqrt(system.dt * h**dim)

    for _ in range(system.settle + system.frames):
        kept.append([u[inside] for u in fields])
        for _ in range(system.every):
            fields = [
                u + system.dt * rate for u, rate in zip(fields, system.step(*fields, h, white), strict=True)
            ]
    movies = dict(zip("uv", np.array(kept[system.settle :]).swapaxes(0, 1), strict=False))
    seen = {
        name: own + camera * own.std() * random.standard_normal(own.shape) for name, own in movies.items()
    }
    grid = {z: h * np.arange(n)[own] for z, n, own in zip((x, y), system.shape, inside, strict=False)}
    domain = {z: (0, h * n) for z, n in zip(grid, system.shape, strict=True)}
    model = sl.SPDE(system.equations(*(sl.Field(name, domain, "periodic") for name in seen)))
    return model, sl.Frames(seen, grid, dt=system.dt * system.every)
