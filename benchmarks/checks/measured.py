"""What `auto=True` makes of measured data. CONTRIBUTING.md lists the files; SDELANG_TEST_DATA names their folder."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sdelang as sl
from cases import ROOT, measured_file
from peak_memory import FOLDER, peak_bytes
from table import Row

SETS = {
    "global temperature": ("newcomers/giss.csv", {}),
    "carbon dioxide": ("newcomers/co2.txt", {"state": 3}),
    "river": ("newcomers/usgs.txt", {}),
    "stock index": ("newcomers/spy.csv", {}),
    "grid frequency": ("newcomers/gbfreq.csv", {}),
    "blowflies": ("newcomers/blowflies.csv", {}),
    "quasar": ("newcomers/quasar.dat", {}),
    "ring colloid": ("newcomers/ring.txt", {"layout": "columns"}),
    "migrating cells": ("newcomers/mosaic.csv", {}),
    "T cells": ("newcomers/tcells.txt", {"time": 2, "path": 1}),
    "pedestrians": ("newcomers/eth.txt", {"time": 0, "path": 1}),
    "bottleneck": ("newcomers/bottleneck.txt", {"particle": "id"}),
    "Treasury yield": ("fred-dgs10/DGS10.csv", {"dt": 1 / 252}),
    "optical trap": ("optical-trap/optical-trap.xlsx", {"dt": 1 / 1500}),
    "fish": ("fish-polarisation/ectropus.csv", {"dt": 0.12}),
    "mRNA tracks": ("trackmate/Cell1_spots.csv", {}),
    "100 animals": ("idtracker-100/test_trajectories.npy", {"dt": 1, "particle": 1}),
    "ice core": ("ngrip/NGRIP_10yr.csv", {"state": "Ca", "backwards": True}),
    "hopping cells": ("cell-hopping/trajectories_x_pattern5.txt", {"dt": 1 / 6}),
    "dragged bead": ("dragged-bead/StochThermoTrajectory_data.txt", {"time": 2, "state": [1, 0]}),
    "climate indices": ("enso/XRO_indices_oras5.nc", {}),
    "three mice": ("sleap/three-mice.analysis.h5", {}),
    "a mouse's snout": ("deeplabcut/open-field.h5", {"state": "Snout"}),
    "measles": ("published/Measles_Consett_1948.csv", {}),
    "single molecules": ("published/saspt.csv", {}),
    "sunspots": (ROOT / "tutorials" / "data" / "sunspots.csv", {}),
}
POSITIVE = {"river", "stock index", "blowflies", "Treasury yield", "ice core", "measles", "sunspots"}
FLAGS = {"unstable", "domain", "spread"}


def load(name):
    file, options = SETS[name]
    return sl.read(measured_file(file), **options)


def seconds(code):
    """Return how long a new process with an empty cache takes."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", code],
            env=os.environ | {"SDELANG_CACHE_DIR": cache},
            cwd=FOLDER,
            check=True,
        )
        return time.perf_counter() - began


def learn_into(name, file):
    result = sl.learn(load(name), auto=True)
    Path(file).write_bytes(pickle.dumps((result, peak_bytes() / 1e9)))


def faults(name, result, data):
    """Return how 20 resimulations differ from the data, judged here and not by the fit's own checks."""
    runs, values = [run.values for run in sl.resimulate(result, data, seed=1)], data.values
    axes = tuple(range(values.ndim - 1))
    sizes = {
        "spread": (1.5, lambda v: np.nanstd(v, axes)),
        "step": (1.25, lambda v: np.nanstd(np.diff(v, axis=1), axes)),
    }
    lost = np.mean([np.isnan(run).mean() > np.isnan(values).mean() for run in runs])
    found = [f"{lost:.0%} blow up"] * bool(lost > 0.05)
    for what, (limit, size) in sizes.items():
        ratios = np.median([size(run) for run in runs], axis=0) / size(values)
        worst = ratios[np.argmax(abs(np.log(ratios)))]
        found += [f"{what} {worst:.2f}×"] * (not 1 / limit <= worst <= limit)
    return found + ["below zero"] * (name in POSITIVE and any(np.nanmin(run) < 0 for run in runs))


def rows():
    if "SDELANG_TEST_DATA" not in os.environ:
        return
    imports = np.median([seconds("import sympy, numba, scipy.optimize, pandas") for _ in range(5)])
    times, memories, behaved, silent = [], [], 0, 0
    for name in SETS:
        with tempfile.TemporaryDirectory() as folder:
            file = str(Path(folder, "fit.pickle"))
            times.append(
                seconds(f"from checks.measured import learn_into; learn_into({name!r}, {file!r})") / imports
            )
            result, memory = pickle.loads(Path(file).read_bytes())
        found, flagged = faults(name, result, load(name)), not FLAGS.isdisjoint(result.diagnostics.flags)
        memories.append(memory)
        behaved, silent = behaved + (not found), silent + (bool(found) and not flagged)
        verdict = (", ".join(found) or "behaves") + ", flagged" * flagged
        yield Row(
            f"{name}: time over the imports",
            times[-1],
            beside=f"{result.alternatives.index[0]}; {verdict}",
            unit="×",
        )
    yield Row(
        "The median time, from an empty cache",
        np.median(times),
        high=8,
        beside=f"imports: {imports:.1f} s",
        unit="×",
    )
    yield Row("The worst", max(times), high=25, unit="×")
    yield Row("The most memory", max(memories), high=2, unit=" GB")
    yield Row("Files whose resimulations behave", 100 * behaved / len(SETS), 85, unit="%")
    yield Row("Files whose resimulations misbehave without a flag", silent, high=0)
