"""The verdict on systems and faults that were written without a look at the checks. Set no threshold on these."""

import numpy as np

from checks import untuned_instruments, untuned_systems
from checks.calibration import verdict
from table import Row

SETS = {"faults of the model": untuned_systems, "faults of instruments": untuned_instruments}
SIZES = {300: 4, 3000: 4, 30_000: 2}  # and the seeds for each


def verdicts(cases):
    """Return the verdict of each run, by system, fault, size and seed."""
    return {
        (name, fault, points, seed): verdict(
            system.model, cases.data(name, fault, points, seed), system.truth
        )
        for name, system in cases.SYSTEMS.items()
        for fault in cases.FAULTS
        for points, seeds in SIZES.items()
        for seed in range(seeds)
    }


def rows():
    for title, cases in SETS.items():
        runs = verdicts(cases)

        def share(chosen, place=0, runs=runs):
            return 100 * np.mean([run[place] for key, run in runs.items() if chosen(*key[1:3])])

        by_fault = {fault: share(lambda own, _, fault=fault: own == fault) for fault in cases.FAULTS}
        worst = max(by_fault, key=by_fault.get)
        yield Row(
            f"Fits that mislead, {title}",
            share(lambda *_: True),
            high=3,
            beside=f"{len(runs):,} runs",
            unit="%",
        )
        yield Row("The same with 1,000 points or more", share(lambda _, points: points >= 1000), unit="%")
        yield Row("The same for the worst fault", by_fault[worst], beside=worst, unit="%")
        doubted = share(lambda fault, points: fault == "none" and points >= 1000, 1)
        yield Row("Sound fits of 1,000 points or more that are doubted", doubted, high=10, unit="%")
        yield Row(
            "The same at 300 points",
            share(lambda fault, points: fault == "none" and points < 1000, 1),
            unit="%",
        )
