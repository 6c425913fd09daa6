"""What a short script waits for: imports and compilation, each time in a new process."""

import os
import subprocess
import sys
import tempfile

from cases import ROOT
from comparisons.timing import median_times
from table import Row

RATES, CKLS = ROOT / "tutorials" / "data" / "10yrCMrate.csv", ROOT / "models" / "ckls.py"
EXAMPLE = "-m", "sdelang", "fit", RATES, "--dt", "1/252", "--model", CKLS
IMPORTS = "-c", "import sympy, numba, scipy.optimize, pandas"


def run(*arguments, cache=None, shown=False):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"SDELANG_CACHE_DIR": cache or empty}
        subprocess.run(
            [sys.executable, *arguments],
            env=environment,
            check=True,
            cwd=ROOT / "benchmarks",
            stdout=None if shown else subprocess.DEVNULL,
        )


def rows():
    with tempfile.TemporaryDirectory() as cache:
        times = median_times(
            {
                "imports": lambda: run(*IMPORTS),
                "empty cache": lambda: run(*EXAMPLE),
                "run again": lambda: run(*EXAMPLE, cache=cache),
            },
            rounds=5,
        )
    beside = f"over importing sympy, numba, scipy.optimize and pandas ({times['imports']:.1f} s)"
    for name, target in (("empty cache", 4), ("run again", 2)):
        yield Row(
            f"A fit of the Treasury yield by the command, {name}",
            times[name] / times["imports"],
            high=target,
            beside=beside,
            unit="×",
        )
