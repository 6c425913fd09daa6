"""Kernels beyond the paper's. Errors are relative, in L² over the data, and medians of 5 seeds."""

import numpy as np
import sympy as sp

import sdelang as sl
from cases import dB, dW, gallery, r, relative, run_swarm, s, separations, x, y
from sdelang import dt
from table import Row

u, v = sp.symbols("u v")
phi = sl.Unknown("phi", sl.BSpline())


def selection():
    system, library = gallery("particles_1"), sl.Unknown("phi", sl.Polynomial(4))
    noises = (sp.sqrt(sl.Unknown(name, sl.BSpline(6))(x, y)) for name in "ab")
    candidate = system.swarm(library(r), *noises)
    found = [sl.fit(candidate, run_swarm(system.model, seed), sparse=True)[library](x) for seed in range(5)]
    return Row(
        "Runs of 5 in which `sparse=True` finds the terms of r − 1",
        sum(set(sp.Poly(e, x).as_dict()) == {(0,), (1,)} for e in found),
        5,
    )


def kuramoto():
    def model(coupling, noise):
        return sl.ParticleSystem({x: (1 + sl.pair_mean(coupling)) * dt + noise * dW}, box=2 * sp.pi)

    gap, g, errors = sl.other(x) - x, sl.Unknown("g", sl.Fourier(3, period=2 * sp.pi)), []
    for seed in range(5):
        start = np.random.default_rng(seed).uniform(0, 2 * np.pi, (100, 30))
        data = sl.simulate(model(1.5 * sp.sin(gap), 0.5), start, 10, 0.01, seed=seed)
        seen = separations(data, [0])[:, 0]
        errors.append(relative(sl.fit(model(g(gap), s), data)[g](seen), 1.5 * np.sin(seen)))
    return Row("Kuramoto coupling", np.median(errors), high=0.05)


def cucker_smale():
    def model(kernel, noise):
        turns = {w: sl.pair_mean(kernel * (sl.other(w) - w)) * dt + noise * d for w, d in ((u, dW), (v, dB))}
        return sl.ParticleSystem({x: u * dt, y: v * dt, **turns})

    errors = []
    for seed in range(5):
        start = np.random.default_rng(seed).normal(size=(100, 30, 4))
        data = sl.simulate(model((1 + r**2) ** -0.75, 0.1), start, 2, 0.002, seed=seed)
        seen = np.linalg.norm(separations(data, [0, 1]), axis=1)
        errors.append(relative(sl.fit(model(phi(r), s), data)[phi](seen), (1 + seen**2) ** -0.75))
    return Row("Cucker–Smale kernel", np.median(errors), high=0.05)


def rows():
    return (part() for part in (selection, kuramoto, cucker_smale))
