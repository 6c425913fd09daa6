"""Local fits and searches: on independent finite differences through a noisy window, and on real fields."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import sympy as sp

import sdelang as sl
from finite_differences import SYSTEMS, D, a, b, c, dW, observed, s, x, y
from sdelang import dt
from table import Row

DATA = Path(os.environ.get("SDELANG_TEST_DATA", "")) / "fields"
# The terms of pysindy's files, and those that a search must find in three stochastic systems.
FILES = {
    "burgers": {"u.diff(x, 2)": 0.1, "u*u.diff(x)": -1},
    "kdv": {"u.diff(x, 3)": -1, "u*u.diff(x)": -6},
    "kuramoto_sivashinsky": {"u.diff(x, 2)": -1, "u.diff(x, 4)": -1, "u*u.diff(x)": -1},
}
SEARCHED = {
    "Burgers": "f[u.diff(x, 2)]; f[u*u.diff(x)]; sigma",
    "Fisher–KPP": "f[u.diff(x, 2)]; f[u]; f[u**2]; sigma",
    "FitzHugh–Nagumo": "f_u[laplacian(u)]; f_u[u]; f_u[u**3]; f_u[v]; f_v[u]; f_v[v]; sigma_u",
}


def errors_of(name, seed):
    """Return each estimate's relative error, and its error in standard errors."""
    result, truth = sl.fit(*observed(SYSTEMS[name], seed)), SYSTEMS[name].truth
    gaps = np.array([result[key].value - value for key, value in truth.items()])
    return abs(gaps) / list(truth.values()), abs(gaps) / [result[key].stderr for key in truth]


def systems():
    for name in SYSTEMS:
        covered = name in ("Burgers", "damped wave")
        shares, errors = np.swapaxes([errors_of(name, seed) for seed in range(50 if covered else 5)], 0, 1)
        worst = 100 * shares[:, :-1].max(axis=1)
        beside = f"the worst of {len(worst)} seeds: {worst.max():.1f}%"
        yield Row(
            f"{name}: median error of the worst coefficient",
            np.median(worst),
            high=10,
            beside=beside,
            unit="%",
        )
        yield Row(f"{name}: that of the noise", 100 * np.median(shares[:, -1]), high=15, unit="%")
        if covered:
            yield Row(
                f"{name}: least coverage of a 95% interval", 100 * (errors < 1.96).mean(0).min(), 88, unit="%"
            )


def noisy_file(name, share):
    frames = sl.read_frames(DATA / f"{name}.mat")
    (values,) = frames.values.values()
    noise = share * values.std() * np.random.default_rng(0).normal(size=values.shape)
    return sl.Frames({"u": values + noise}, frames.grid, frames.dt)


def searches():
    for name, terms in SEARCHED.items():
        found = [
            set(sl.learn(observed(SYSTEMS[name], seed)[1])) == set(terms.split("; ")) for seed in range(10)
        ]
        yield Row(f"{name}: exact terms, of 10 seeds", sum(found), 8)


def files():
    exact, worst = 0, 0.0
    for name, terms in FILES.items():
        for share in (0, 0.01, 0.05):
            result = sl.learn(noisy_file(name, share))
            if set(result) == {f"f[{term}]" for term in terms}:
                exact += 1
                worst = max(
                    worst, *(abs(result[f"f[{term}]"].value / value - 1) for term, value in terms.items())
                )
    yield Row(
        "pysindy's files at 0%, 1% and 5% noise: exact terms",
        exact,
        9,
        beside=f"coefficients within {worst:.1%}",
    )


def soil():
    frames, u = sl.read_frames(DATA / "soil.csv"), sl.Field("T", {x: (0, 225)})
    for top in (80, 5):
        deep = frames.grid["x"] >= top
        part = sl.Frames(
            {"T": frames.values["T"][..., deep]},
            {"x": frames.grid["x"][deep] / 100},
            times=frames.times / 86400,
        )
        found = sl.fit(sl.SPDE({u: D * u.diff(x, 2) * dt + s * dW}), part)[D]
        limits = (0.75 * 0.031, 1.25 * 0.035) if top == 80 else ()
        yield Row(
            f"Soil from {top} to 225 cm: D in m²/day", found.value, *limits, beside=f"± {found.stderr:.2g}"
        )


def scratches():
    frames, u = sl.read_frames(DATA / "scratch.npz"), sl.Field("U", {x: (0, 1900)})
    frames = sl.Frames({"U": frames.values["U"][..., 1:]}, {"x": frames.grid["x"][1:]}, times=frames.times)
    model = sl.SPDE({u: (D * u.diff(x, 2) + a * u * (1 - u / 0.0017)) * dt})
    for k, published in enumerate((310, 254, 682, 541, 736, 979)):
        result = sl.fit(model, frames[k])
        found, beside = result[D], f"{result[D]}, against {published}; {result[a]}"
        yield Row(
            f"Scratch assay {k + 1}: errors from the published D",
            abs(found.value - published) / found.stderr,
            high=2,
            beside=beside,
        )


def bacteria():
    file, u = scipy.io.loadmat(DATA / "TolB_nondiv_2s.mat"), sl.Field("u", {x: (0, 3)})
    ratios = []
    for cell, published in zip(file["cells"].ravel(), file["results"][:, 0], strict=True):
        values = cell[3:-3, 1:].T
        grid = {"x": file["pixelsize"].item() * np.arange(values.shape[1])}
        frames = sl.Frames({"u": values / values.mean(axis=1, keepdims=True)}, grid, dt=2)
        ratios.append(sl.fit(sl.SPDE({u: D * u.diff(x, 2) * dt}), frames)[D].value / published)
    yield Row("Bacteria with a positive D", np.sum(np.array(ratios) > 0), 25)
    yield Row("Their median D over the authors'", np.median(ratios), 0.75, 1.25, "an independent fit: 0.79")


def weather():
    u = sl.Field("u", {x: (0, 1), y: (0, 1)})
    moving = D * sl.laplacian(u) - a * u.diff(x) - b * u.diff(y)
    result = sl.fit(sl.SPDE({u: moving * dt + s * dW}), sl.read_frames(DATA / "radar.csv", dt=1))
    miss = 100 * np.hypot(result[a].value - 1.55, result[b].value - 5.62) / np.hypot(1.55, 5.62)
    yield Row(
        "Radar: error of the shift (1.55, 5.62)", miss, high=15, beside=f"{result[a]}, {result[b]}", unit="%"
    )
    length = sp.Symbol("length")
    model = sl.SPDE({u: (moving - c * u) * dt + s * dW}, spectrum=lambda own: 1 / (1 + length**2 * own))
    result = sl.fit(model, sl.read_frames(DATA / "sst.npz"))
    yield Row(
        "The Pacific: months that an anomaly lasts",
        1 / result[c].value,
        beside=f"{result[D]}; {result.diagnostics.flags}",
    )


def rows():
    for part in (files, soil, scratches, bacteria, weather) if DATA.is_dir() else ():
        yield from part()
    yield from systems()
    yield from searches()
