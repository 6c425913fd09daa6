"""ODEBench's systems with noise (d'Ascoli et al., arXiv 2310.05573), and how a formula is judged against each."""

import csv
import functools
import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import least_squares

import sdelang as sl

PATHS, T_END, STEP, SUBSTEPS = 20, 10, 0.005, 10
_RUNAWAY = 100


class System(NamedTuple):
    number: int
    state: tuple
    drift: tuple
    noise: tuple
    starts: np.ndarray  # two corners of a box

    @property
    def is_polynomial(self):
        return all(f.is_polynomial(*self.state) for f in self.drift)

    def at(self, expressions, points):
        return np.stack(
            np.broadcast_arrays(*_function(self.state, tuple(expressions))(*points.T), points[:, 0])[:-1], 1
        )

    @np.errstate(all="ignore")
    def paths(self, seed, count=PATHS, widening=0.0):
        """Return paths by Heun's method in NumPy. `widening` moves the starts beyond the box, away from the origin."""
        random, h = np.random.default_rng([seed, self.number]), STEP / SUBSTEPS
        z = (self.starts[0] + random.random((count, len(self.state))) * np.diff(self.starts, axis=0)) * (
            1 + widening
        )
        saved = [z]
        for n in range(1, round(T_END / h) + 1):
            slope = self.at(self.drift, z)
            ahead = z + slope * h + self.at(self.noise, z) * h**0.5 * random.normal(size=z.shape)
            z = ahead + (self.at(self.drift, ahead) - slope) * h / 2
            saved += [z] * (n % SUBSTEPS == 0)
        paths = np.stack(saved, axis=1)
        # Noise can push a path out of its basin, and one that runs away is no measurement.
        sizes = np.nan_to_num(abs(paths), nan=np.inf).max(axis=(1, 2))
        return paths[sizes < _RUNAWAY * np.median(sizes)]

    def data(self, seed):
        return sl.Trajectories(self.paths(seed), dt=STEP, names=[x.name for x in self.state])

    def error(self, drift, paths):
        """Return the relative error of a drift over the points of these paths."""
        points = paths.reshape(-1, len(self.state))
        points = points[np.isfinite(points).all(axis=1)]
        with np.errstate(all="ignore"):
            truth = self.at(self.drift, points)
            return np.nan_to_num(
                np.linalg.norm(self.at(drift, points) - truth) / np.linalg.norm(truth), nan=np.inf
            )

    def own_fit(self, data, **options):
        """Return the drift of the true form, with each of its numbers fitted."""
        drift, values = _opened(self.drift, self.state)
        noise, sizes = _opened(self.noise, self.state, "s")
        noises = sl.wiener(" ".join(f"W{k}" for k in range(len(self.state) + 1)))
        model = sl.SDE(
            {x: f * sl.dt + g * dW for x, f, g, dW in zip(self.state, drift, noise, noises, strict=False)}
        )
        return list(sl.fit(model, data, initial=values | sizes, **options).model.drift)

    def has_form(self, drift, paths):
        """Return whether this drift is the true one but for its numbers, and has no more terms.

        Its own numbers are refitted to the true drift itself, which must then leave nothing.
        """
        points = paths[np.isfinite(paths).all(axis=2)][::37]
        for found, true in zip(drift, self.drift, strict=True):
            if len(_terms(found, self.state)) > len(_terms(true, self.state)):
                return False
            (form,), values = _opened([found], self.state)
            function, truth = sp.lambdify([self.state, list(values)], form), self.at([true], points)[:, 0]
            start = np.array(list(values.values()))

            def residuals(scales, function=function, truth=truth, start=start):
                return np.nan_to_num(function(points.T, scales * start) - truth, nan=1e9) / np.linalg.norm(
                    truth
                )

            with np.errstate(all="ignore"):
                left = (
                    least_squares(residuals, np.ones(len(start)), gtol=1e-15, xtol=1e-15).fun
                    if len(start)
                    else 1
                )
            if np.linalg.norm(left) > 1e-7:
                return False
        return True


@functools.cache
def _function(state, expressions):
    return sp.lambdify(state, [sp.nan if sp.sympify(e).has(sp.zoo) else e for e in expressions])


def _terms(expression, state):
    """Return the distinct functions of the state in a sum, with their coefficients."""
    terms = {}
    for term in sp.Add.make_args(sp.expand(expression, deep=False, power_exp=False)):
        for part in sp.Add.make_args(sp.expand(term) if term.is_polynomial(*state) else term):
            weight, function = part.as_independent(*state, as_Add=False)
            terms[function] = terms.get(function, 0) + weight
    return terms


def _opened(expressions, state, stem="c"):
    """Return the expressions with a symbol for each coefficient and each inner decimal, and the symbols' values."""
    values = {}

    def symbol(number):
        values[name := sp.Symbol(f"{stem}{len(values)}")] = float(number)
        return name

    def inner(node):
        if node.is_Float:
            return symbol(node)
        return node.func(*map(inner, node.args)) if node.args else node

    return [sp.Add(*(symbol(w) * inner(f) for f, w in _terms(e, state).items())) for e in expressions], values


def systems():
    """Return the systems in the folder of test data, or none if there is no such folder."""
    file = Path(os.environ.get("SDELANG_TEST_DATA", "")) / "odebench" / "systems.tsv"
    found = []
    for row in csv.DictReader(file.read_text().splitlines(), delimiter="\t") if file.exists() else ():
        drift, noise = (tuple(map(sp.sympify, row[name].split("|"))) for name in ("drift", "noise"))
        starts = np.array([json.loads(row["start_a"]), json.loads(row["start_b"])], dtype=float)
        found.append(System(int(row["id"]), sp.symbols(f"x_:{len(drift)}"), drift, noise, starts))
    return found
