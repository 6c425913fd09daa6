"""Jumps, stray points, walls and individuals, on data from independent simulators."""

import numpy as np
import sympy as sp

import independent
import sdelang as sl
from cases import dW, f, relative, s, x
from sdelang import dt
from table import Row

a, c, k, rate = sp.symbols("a c k rate")
PLAIN = sl.SDE({x: f(x) * dt + s * dW})
JUMPING = sl.SDE({x: f(x) * dt + s * dW + sl.jumps("J", rate, std=c)})
TRAPS = sl.SDE({x: k * (c - x) * dt + s * dW})


def drift_error(drift, states):
    at = states.ravel()[::7]
    return relative(drift(at), at - at**3)


def jumps(coarse=False):
    errors, covered, truth = [], [], np.array([0.5, 2, 0.7, 0, 1, 0, -1])
    for seed in range(200):
        result = sl.fit(
            JUMPING, sl.Trajectories(states := independent.well_with_jumps(seed), dt=0.01), coarse=coarse
        )
        table = result.table()
        errors.append([drift_error(result[f], states), *abs(table.value[:3] / truth[:3] - 1)])
        covered.append(abs(table.value - truth) < 1.96 * table.stderr)
    for name, error, bound in zip(
        ("drift", "size", "rate", "σ"), np.median(errors, axis=0), (0.06, 0.05, 0.05, 0.05), strict=True
    ):
        yield Row(
            f"A well with jumps, coarse={coarse}: error of the {name}", error, high=bound, beside="200 seeds"
        )
    for label, share in zip(table.index, np.mean(covered, axis=0), strict=True):
        yield Row(
            f"Its 95% interval for {label}", round(100 * share, 6), *((90, 98) if coarse else ()), unit="%"
        )


def strays():
    errors = []
    for seed in range(9):
        states = independent.well_with_jumps(seed, 0.0)
        result = sl.fit(
            PLAIN, sl.Trajectories(independent.with_strays(states, 0.01, 1, seed), dt=0.01), robust=True
        )
        errors.append([drift_error(result[f], states), abs(result[s].value / 0.7 - 1), result.stray])
    for name, own, bound in zip(
        ("error of the drift", "error of σ", "share"), np.transpose(errors), (0.08, 0.03, np.inf), strict=True
    ):
        yield Row(
            f"1% stray points: {name}",
            np.median(own),
            high=bound,
            beside=f"9 seeds, {own.min():.3f} to {own.max():.3f}",
        )


def declared():
    def drifting(**options):
        return sl.SDE({x: a * dt + s * dW}, **options)

    cases = {
        "Trials between absorbing walls": (
            drifting(bounds={x: (-1, 1)}, walls="absorb"),
            independent.trials,
            {},
            a,
            0.8,
        ),
        "Traps with their own centres": (TRAPS, independent.traps, {"per_path": [c]}, k, 1),
        "A reflecting floor": (
            drifting(bounds={x: (0, sp.oo)}, walls="reflect"),
            independent.floored,
            {},
            a,
            -1,
        ),
        "A periodic box": (drifting(bounds={x: (0, 10)}, walls="periodic"), independent.wrapped, {}, s, 0.6),
    }
    for name, (model, make, options, p, truth) in cases.items():
        found = np.array(
            [(own.value, own.stderr) for own in (sl.fit(model, make(n), **options)[p] for n in range(60))]
        )
        beside = f"{p} = {found[:, 0].mean():.3f} ± {found[:, 1].mean():.3f} on average, for {truth}"
        yield Row(
            f"{name}: coverage in 60 runs",
            100 * np.mean(abs(found[:, 0] - truth) < 1.96 * found[:, 1]),
            85,
            beside=beside,
            unit="%",
        )


def individuals(runs=100):
    """40 traps, each with a centre of its own, seen for 10 time scales: with jumps, or through errors."""
    r = sp.Symbol("r")
    sides = {x: k * (c - x) * dt + s * dW}
    cases = {
        "jumps": (sl.SDE({x: sides[x] + sl.jumps("J", rate, std=a)}), {k: 1, s: 0.5, rate: 1, a: 0.8}),
        "observe=": (sl.SDE(sides, observe={x: x + r * sl.normal("e")}), {k: 1, s: 0.5, r: 0.1}),
    }
    for name, (model, truth) in cases.items():
        covered = []
        for seed in range(runs):
            values, centres = independent.traps_with(
                truth.get(rate, 0), truth.get(a, 0), truth.get(r, 0), seed
            )
            result = sl.fit(model, sl.Trajectories(values, dt=0.02), per_path=[c], coarse=name == "jumps")
            shared = [abs(result[p].value - value) < 1.96 * result[p].stderr for p, value in truth.items()]
            covered.append([*shared, np.mean(abs(result[c].value - centres) < 1.96 * result[c].stderr)])
        for p, share in zip((*truth, c), np.mean(covered, axis=0), strict=True):
            yield Row(f"per_path with {name}: coverage of {p} in {runs} runs", 100 * share, 88, unit="%")


def walls():
    floor = sl.SDE({x: -dt + dW}, bounds={x: (0, sp.oo)}, walls="reflect")
    ends = sl.simulate(floor, 0.5, 12, 1e-3, 400_000, seed=0, save_every="last").values
    yield Row(
        "Mean of a reflected law at a step of 10⁻³, over the true one",
        ends.mean() / 0.5,
        0.99,
        1.01,
        f"{ends.mean() / 0.5:.4f}",
    )
    choice = sl.SDE({x: 0.8 * dt + dW}, bounds={x: (-1, 1)}, walls="absorb")
    alive = ~np.isnan(sl.simulate(choice, 0, 12, 1e-3, 200_000, seed=0, save_every=50).values)
    ratio = (alive.sum(axis=1).mean() - 0.5) * 0.05 / (np.tanh(0.8) / 0.8)
    yield Row("Mean time to absorption, likewise", ratio, 0.99, 1.01, f"{ratio:.4f}")


def rows():
    for part in (jumps, lambda: jumps(True), strays, declared, individuals, walls):
        yield from part()
