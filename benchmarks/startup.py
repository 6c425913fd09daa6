"""What a short script waits for: imports and compilation, each time in a new process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import best_times

EXAMPLE = str(Path(__file__).parents[1] / "tutorials" / "treasury.py")
TEN_DIMENSIONS = """
import numpy as np, sympy as sp, sdelang as sl
x, dW = sp.symbols("x:10"), sl.wiener(" ".join(f"W{{k}}" for k in range(10)))
truth = sl.SDE({{x[k]: ((x[(k + 1) % 10] - x[k - 2]) * x[k - 1] - x[k] + 2) * sl.dt + dW[k] for k in range(10)}})
data = sl.simulate(truth, 1.0, 10, 0.01, 100, seed=0)
result = sl.learn(data, sl.Polynomial(2), sl.Polynomial({degree}), structure={structure!r}, sparse=False)
assert sl.metrics.drift_error(truth, result, data) < 0.2
"""


def run(*arguments, cache=None):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"SDELANG_CACHE_DIR": cache or empty}
        subprocess.run([sys.executable, *arguments], env=environment, check=True, stdout=subprocess.DEVNULL)


def main():
    with tempfile.TemporaryDirectory() as cache:
        times = best_times(
            {
                "imports": lambda: run("-c", "import sympy, numba, scipy.optimize, pandas"),
                "empty cache": lambda: run(EXAMPLE),
                "run again": lambda: run(EXAMPLE, cache=cache),
            },
            rounds=5,
        )
    print(f"Importing sympy, numba, scipy.optimize and pandas: {times['imports']:.2f} s")
    for name, target in (("empty cache", 4), ("run again", 2)):
        print(
            f"    README example, {name}: {times[name]:.2f} s, {times[name] / times['imports']:.1f}× (target {target}×)"
        )
    print("A quadratic drift in 10 dimensions, 10⁵ increments, empty cache (target 60 s):")
    for degree, structure in ((0, "full"), (2, None)):
        start = time.perf_counter()
        run("-c", TEN_DIMENSIONS.format(degree=degree, structure=structure))
        print(
            f"    Σ of degree {degree}, structure={structure}: {time.perf_counter() - start:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
