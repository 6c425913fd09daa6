"""This checkout beside the last release, each in a process of its own."""

import os
import subprocess
import sys
import tempfile

from cases import ROOT
from comparisons.timing import median_times, ratios

RELEASE = "117ee37"
# The title, the least gain wanted, and the rounds.
CASES = {
    "ckls": ("Fit CKLS to 5·10⁶ increments", 2, 7),
    "full_covariance": ("Fit cubic f and a full quadratic Σ in 2-D to 2·10⁶ increments", 2, 7),
    "lorenz": ("Fit Lorenz with noise that varies to 2·10⁶ increments", 2, 7),
    "epidemic": ("Simulate 5,000 × 12,000 steps of a seasonal epidemic with six states", 1.5, 7),
    "networks": ("Fit four networks to Heston's model for ten epochs", 2, 3),
}


def worker(folder):
    script, environment = (
        ROOT / "benchmarks" / "comparisons" / "released_cases.py",
        {"PYTHONPATH": str(folder)},
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-P", script], env=os.environ | environment, **pipes)


def task(process, name):
    def run():
        print(name, file=process.stdin, flush=True)
        if not process.stdout.readline():
            raise SystemExit(f"{name} failed.")

    return run


def rows(names=CASES):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "sdelang"], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-xC", folder], input=archive.stdout, check=True)
        with worker(ROOT) as new, worker(folder) as old:
            for name in names:
                title, target, rounds = CASES[name]
                times = median_times({"sdelang": task(new, name), RELEASE: task(old, name)}, rounds)
                yield from ratios(title, times, {RELEASE: target})
