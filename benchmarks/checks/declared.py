"""What a model declares: intervals on a ridge and for the spread of an effect, and the cost of many individuals."""

import numpy as np
import sympy as sp

import sdelang as sl
from comparisons.timing import median_times
from sdelang import dt
from table import Row

RUNS, PEOPLE = 100, 38_000
S, I, C, dose = sp.symbols("S I C dose")  # noqa: E741
beta, eta, rho, k, V, k0, V0, w, u, r = sp.symbols("beta eta rho k V k0 V0 w u r")
(dW, dB), e = sl.wiener("W B"), sl.normal("e")
DRUG = sl.SDE(
    {C: (dose / V - k * C) * dt},
    observe={C: C + r * e},
    inputs={dose: "impulse"},
    start={C: 0},
    effects={k: sl.laws.LogNormal(k0, w), V: sl.laws.LogNormal(V0, u)},
)


def outbreak(seed):
    """Whole people, of whom 6% of the ill are reported."""
    random, healthy, ill, reported = np.random.default_rng(seed), int(0.6 * PEOPLE), 20, []
    for step in range(1600):
        reported += [random.binomial(ill, 0.06)] if step % 20 == 0 else []
        new = random.binomial(healthy, 1 - np.exp(-0.045 * ill / PEOPLE))
        healthy, ill = healthy - new, ill + new - random.binomial(ill, 1 - np.exp(-0.02))
    return sl.Trajectories(reported, dt=0.2)


def epidemic(declared):
    infections = beta * S * I / PEOPLE
    new = infections * dt + sp.sqrt(infections) * dW
    return sl.SDE(
        {S: -new, I: new - 2 * I * dt - sp.sqrt(2 * I) * dB},
        observe={"cases": rho * I + sp.sqrt(rho * I) * e},
        bounds={S: (0, PEOPLE), I: (0, PEOPLE), rho: (0, 1)} | ({eta: (0, 1)} if declared else {}),
        start={S: eta * PEOPLE, I: 20} if declared else None,
    )


def patients(count, seed):
    random, times = np.random.default_rng(seed), np.array([0, 0.5, 1, 2, 4, 6, 9.0])
    rates, volumes = np.array([0.3, 20])[:, None, None] * np.exp(
        [[[0.4]], [[0.2]]] * random.normal(size=(2, count, 1))
    )
    levels = 100 / volumes * np.exp(-rates * times) + 0.2 * random.normal(size=(count, len(times)))
    values = np.stack([np.where(times > 0, levels, np.nan), 0 * levels + 100 * (times == 0)], axis=-1)
    return sl.Trajectories(values, times=times, names=["C", "dose"])


def holds(estimate, value):
    """Whether the printed interval has the value. It is the profile's where the fit prints that in place of the ±."""
    low, high = estimate._interval or estimate.value + np.array([-1.96, 1.96]) * estimate.stderr
    return low < value < high


def covered(model, sets, truth):
    """The percentage of runs whose interval holds each true value. A failed fit reaches none."""
    hits = []
    for data in sets:
        try:
            result = sl.fit(model, data)
            hits.append([holds(result[p], value) for p, value in truth.items()])
        except sl.FitError:
            hits.append([False] * len(truth))
    return zip(truth, 100 * np.mean(hits, axis=0), strict=True)


def outbreaks():
    for declared in (True, False):
        for known in ({}, {rho: 0.06}):
            name = f"{'declared' if declared else 'hidden'} start, ρ {'known' if known else 'fitted'}"
            for _, share in covered(epidemic(declared).subs(known), map(outbreak, range(RUNS)), {beta: 4.5}):
                yield Row(f"Coverage of β in an outbreak: {name}", share, 88, unit="%")


def populations():
    for symbol, share in covered(
        DRUG, (patients(50, seed) for seed in range(RUNS)), {k0: 0.3, w: 0.4, u: 0.2}
    ):
        yield Row(f"Coverage of {symbol} among 50 patients", share, 88, unit="%")
    times = median_times({n: lambda data=patients(n, 0): sl.fit(DRUG, data) for n in (100, 1000)}, rounds=3)  # noqa: B008
    beside = f"{times[100]:.1f} s"
    yield Row(
        "1,000 patients with two effects, over 100",
        times[1000] / times[100],
        high=12,
        beside=beside,
        unit="×",
    )


def rows():
    yield from outbreaks()
    yield from populations()
