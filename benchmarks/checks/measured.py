"""What `auto=True` makes of measured data. CONTRIBUTING.md lists the files; SDELANG_TEST_DATA names their folder."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sdelang as sl
from sdelang.estimation.assessment import comparable_logliks
from sdelang.estimation.diagnostics.record import SERIOUS
from table import Row

SETS = {
    "Treasury yield": ("fred-dgs10/DGS10.csv", {"dt": 1 / 252}),
    "optical trap": ("optical-trap/optical-trap.xlsx", {"dt": 1 / 1500}),
    "fish": ("fish-polarisation/ectropus.csv", {"dt": 0.12}),
    "mRNA tracks": ("trackmate/Cell1_spots.csv", {}),
    "100 animals": ("idtracker-100/test_trajectories.npy", {"dt": 1, "path": 1}),
    "ice core": ("ngrip/NGRIP_10yr.csv", {"state": "Ca", "backwards": True}),
    "hopping cells": ("cell-hopping/trajectories_x_pattern5.txt", {"dt": 1 / 6}),
}


def load(name):
    file, options = SETS[name]
    data = sl.read(Path(os.environ["SDELANG_TEST_DATA"]) / file, **options)
    return sl.Trajectories(-np.log(data.values), times=data.times) if name == "ice core" else data


def split(data):
    """Every fourth path is held out; or, of few paths, every fourth of forty blocks of time."""
    values = data.values
    if len(data) >= 8:
        held = (np.arange(len(data)) % 4 == 3)[:, None]
    else:
        held = (40 * np.arange(values.shape[1]) // values.shape[1] % 4 == 3)[None]
    return [
        sl.Trajectories(np.where(chosen[..., None], values, np.nan), times=data.times, names=data.names)
        for chosen in (~held, held)
    ]


def held_out_gain(data):
    """For each point. A corrected fit has no likelihood, so the filter scores its formula."""
    kept, held = split(data)
    (best, count), (plain, _) = (
        comparable_logliks([sl.learn(kept, auto=auto)], held, True)[0] for auto in (True, False)
    )
    return (best - plain) / count


def seconds(code):
    with tempfile.TemporaryDirectory() as cache:
        began, folder = time.perf_counter(), Path(__file__).parents[1]
        subprocess.run(
            [sys.executable, "-W", "ignore", "-c", code],
            env=os.environ | {"SDELANG_CACHE_DIR": cache},
            cwd=folder,
            check=True,
        )
        return time.perf_counter() - began


def rows():
    if "SDELANG_TEST_DATA" not in os.environ:
        return
    imports = np.median([seconds("import sympy, numba, scipy.optimize, pandas") for _ in range(5)])
    for name in SETS:
        result = sl.learn(data := load(name), auto=True)
        flags = [flag + "*" * (flag in SERIOUS) for flag in result.diagnostics.flags]
        yield Row(
            f"{name}: held-out gain in log-likelihood per point",
            held_out_gain(data),
            beside=f"{result.alternatives.index[0]}; flags: {', '.join(flags) or 'none'}",
        )
        cold = seconds(f"from checks.measured import *; sl.learn(load({name!r}), auto=True)")
        yield Row(
            f"{name}: from an empty cache, over the imports",
            cold / imports,
            high=30,
            beside=f"{cold:.1f} s",
            unit="×",
        )
