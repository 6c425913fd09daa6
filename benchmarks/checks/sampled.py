"""The particle filter and regimes, on data from independent code: their intervals, and how their cost grows."""

import runpy

import numpy as np
import sympy as sp

import sdelang as sl
from cases import ROOT
from checks.declared import covered
from comparisons.timing import median_times
from table import Row

RUNS = 50
x, a, b, s, slow, fast = sp.symbols("x a b s slow fast")
TWO = sl.SDE({x: sl.regime("z", [[0, a], [b, 0]])(slow, fast) * sl.wiener("W")})
HESTON, OUTBREAK = (
    runpy.run_path(ROOT / "models" / f"{name}.py")["candidate"] for name in ("heston_prices", "outbreak")
)


def prices(seed, days=2000):
    kicks, price, variance, values = np.random.default_rng(seed).normal(size=(10 * days, 2)), 0.0, 0.04, []
    for first, second in kicks.tolist():
        values.append(price)
        held = max(variance, 0) / 2520
        price += 0.05 / 2520 - held / 2 + held**0.5 * first
        variance += 3 * (0.04 / 2520 - held) + 0.4 * held**0.5 * (0.8 * second - 0.6 * first)
    return sl.Trajectories(values[::10], dt=1 / 252)


def cases(seed):
    """Whole people, by Gillespie's method. Half of each day's recoveries are reported."""
    random, time, healthy, ill, recoveries = np.random.default_rng(seed), 0.0, 490, 10, []
    while ill:
        infecting, recovering = 0.6 * healthy * ill / 500, 0.25 * ill
        time += random.exponential(1 / (infecting + recovering))
        infected = random.random() < infecting / (infecting + recovering)
        healthy, ill = healthy - infected, ill + 2 * infected - 1
        recoveries += [] if infected else [time]
    counts = random.binomial(np.histogram(recoveries, np.arange(51))[0], 0.5)
    return sl.Trajectories(np.append(np.nan, counts), dt=1)


def switching(seed, count=10_000):
    """Exact increments at steps of 0.01, for stays that end at any time."""
    random = np.random.default_rng(seed)
    regimes = (np.arange(count // 20) + (random.random() < 1 / 3)) % 2
    stays = random.exponential(1 / np.array([1, 2])[regimes])
    ends, variances = (np.append(0, part.cumsum()) for part in (stays, stays * np.array([1, 9])[regimes]))
    steps = np.diff(np.interp(0.01 * np.arange(count + 1), ends, variances))
    return sl.Trajectories(random.normal(0, np.sqrt(steps)).cumsum(), dt=0.01)


def coverage(name, model, make, truth):
    for symbol, share in covered(model, map(make, range(RUNS)), truth):
        yield Row(f"Coverage of {symbol}: {name}", share, 88, unit="%")


def costs():
    model = HESTON.subs({"mu": 0.05, "kappa": 3, "theta": 0.04, "xi": 0.4, "rho": -0.6})
    sizes = {"plain": (prices(0), 2000), "samples": (prices(0), 20_000), "data": (prices(0, 20_000), 2000)}
    times = median_times(
        {name: lambda d=d, n=n: sl.metrics.loglik(model, d, samples=n) for name, (d, n) in sizes.items()}
    )
    for name in ("samples", "data"):
        yield Row(f"A pass with ten times the {name}", times[name] / times["plain"], high=12, unit="×")
    for count in (10**4, 10**5, 10**6):
        data, models = switching(0, count), (TWO, sl.SDE({x: s * sl.wiener("W")}))
        times = median_times(
            {k: lambda model=model, data=data: sl.fit(model, data) for k, model in enumerate(models)}
        )
        yield Row(
            f"Two regimes in {count:,} points, over a plain fit", times[0] / times[1], high=30, unit="×"
        )


def rows():
    yield from costs()
    yield from coverage("two regimes", TWO, switching, {a: 1, b: 2, slow: 1, fast: 3})
    yield from coverage("an outbreak of counts", OUTBREAK, cases, {"beta": 0.6, "gamma": 0.25})
    truth = {"mu": 0.05, "kappa": 3, "theta": 0.04, "xi": 0.4, "rho": -0.6}
    yield from coverage("Heston from 2,000 prices", HESTON, prices, truth)
