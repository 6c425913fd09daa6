"""Fits of 4 GB on disk, each in a process of its own. It takes 4 GB in the temporary folder, and 5 GB of memory."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import sdelang as sl
from cases import RIPPLE, STEP, well
from peak_memory import FOLDER
from table import Row

FIT = """
import json, sys, time, sdelang as sl
from peak_memory import peak_bytes
start = time.perf_counter()
table = sl.learn(getattr(sl, sys.argv[1])(sys.argv[2], dt=1e-3), sparse=False).table()
print(json.dumps([peak_bytes(), time.perf_counter() - start, table[["value", "stderr"]].to_numpy().tolist()]))
"""


def rows():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "paths.npy"
        values = np.lib.format.open_memmap(file, "w+", shape=(500, 1_000_001, 1))
        for seed, part in enumerate(np.split(values, 10)):
            part[:] = sl.simulate(well(RIPPLE), 0, 1000, STEP, len(part), seed=seed).values
        values.flush()
        (peak, seconds, streamed), (_, whole_seconds, whole) = (
            json.loads(subprocess.check_output([sys.executable, "-c", FIT, verb, file], cwd=FOLDER))
            for verb in ("scan", "read")
        )
    beside = f"{seconds:.0f} s, and {whole_seconds:.0f} s in memory"
    yield Row("Peak memory of `learn` on a scan of 4 GB", peak / 1e9, high=1, beside=beside, unit=" GB")
    yield Row(
        "Its largest relative difference from the fit in memory",
        abs(np.divide(streamed, whole) - 1).max(),
        high=1e-9,
    )
