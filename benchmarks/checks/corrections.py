"""Whether the error bars of coarse=True and noisy=True hold, and whether fits warn when they should."""

import warnings

import numpy as np

import sdelang as sl
from cases import QUADRATIC, RIPPLE, STEP, blurred, f, run_well, s, well, with_gamma, x
from table import Row


def coverage():
    cases = [
        (2, 0.1, 0, ["coarse"]),
        (0.7, STEP, 0.7 * STEP**0.5, ["noisy"]),
        (2, 0.05, 0.05, ["coarse", "noisy"]),
    ]
    for noise, step, blur, options in cases:
        sets = (blurred(run_well(noise, seed, step, paths=100), blur, seed) for seed in range(200))
        tables = [sl.fit(well(s, f(x)), data, **dict.fromkeys(options, True)).table() for data in sets]
        covered = np.mean([abs(t.value - [noise, 0, 1, 0, -1]) < 1.96 * t.stderr for t in tables], axis=0)
        for word, share in (("least", covered.min()), ("most", covered.max())):
            title = f"95% intervals with {' and '.join(options)}, the {word} covered of 5, 200 runs"
            yield Row(title, round(100 * share, 6), 90, 98, unit="%")


def count_warnings(make, word):
    count = 0
    for seed in range(20):
        with warnings.catch_warnings(record=True, action="always") as caught:
            sl.fit(well(QUADRATIC, f(x)), make(seed))
        count += any(word in str(warning.message) for warning in caught)
    return count


def rows():
    yield from coverage()
    yield Row(
        "Runs of 20 at Δt = 0.1 that name `coarse=True`",
        count_warnings(lambda n: run_well(2, n, 0.1), "coarse=True"),
        18,
    )
    yield Row(
        "Runs of 20 at γ = 1 that name `noisy=True`",
        count_warnings(lambda n: with_gamma(1, n)[1], "noisy=True"),
        18,
    )
    yield Row(
        "Clean runs of 20 with any warning", count_warnings(lambda n: run_well(RIPPLE / 2, n), ""), high=2
    )
    yield Row("The same with 5 paths", count_warnings(lambda n: run_well(1, n, paths=5), ""), high=2)
