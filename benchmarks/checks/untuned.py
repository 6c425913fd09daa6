"""The verdict on systems and faults that no threshold was set on. Tune nothing here: use calibration.py for that."""

import numpy as np

from checks.calibration import verdict
from checks.untuned_systems import FAULTS, SYSTEMS, data
from table import Row

SIZES = {300: 4, 3000: 4, 30_000: 2}  # and the seeds for each


def verdicts():
    """Return the verdict of each run, by system, fault, size and seed."""
    return {
        (name, fault, points, seed): verdict(system.model, data(name, fault, points, seed), system.truth)
        for name, system in SYSTEMS.items()
        for fault in FAULTS
        for points, seeds in SIZES.items()
        for seed in range(seeds)
    }


def rows(runs=None):
    runs = runs or verdicts()

    def shares(place, value):
        return 100 * np.mean([run for key, run in runs.items() if key[place] == value], axis=0)

    misleading = 100 * np.mean([run[0] for run in runs.values()])
    yield Row("Untuned fits that mislead", misleading, high=3, beside=f"{len(runs):,} runs", unit="%")
    for place, (kind, values) in enumerate({"system": SYSTEMS, "fault": FAULTS}.items()):
        worst = max(values, key=lambda value, place=place: shares(place, value)[0])
        yield Row(f"The same for the worst {kind}", shares(place, worst)[0], beside=worst, unit="%")
    for title, long, target in (("1,000 points or more", True, {"high": 10}), ("300 points", False, {})):
        sound = [run[1] for key, run in runs.items() if key[1] == "none" and (key[2] >= 1000) == long]
        yield Row(
            f"Sound fits of {title} that are doubted",
            100 * np.mean(sound),
            beside=f"{len(sound)} runs",
            unit="%",
            **target,
        )
