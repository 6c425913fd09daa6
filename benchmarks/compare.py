"""Every comparison with other packages, side by side. A ratio is the peer's time over sdelang's."""

import argparse
import importlib
import multiprocessing
import warnings

import sdelang as sl
from table import chosen, print_header, print_rows

PARTS = (
    "simulation",
    "fitting",
    "releases",
    "splines",
    "sparsity",
    "formulas",
    "forecasts",
    "dimensions",
    "particles",
    "fields",
    "spectral",
    "corrections",
    "hidden",
    "cholera",
    "tracks",
    "checking",
    "reading",
    "schemes",
    "entropy",
    "startup",
    "without_fma",
)


def run(name):
    warnings.simplefilter("ignore", sl.SdelangWarning)
    print_rows(importlib.import_module(f"comparisons.{name}").rows())


def main():
    parts = chosen(argparse.ArgumentParser(description=__doc__), PARTS).parts
    print_header("beside")
    for name in parts:
        # A process for each, since JAX's precision is global and the peers want different ones.
        process = multiprocessing.get_context("spawn").Process(target=run, args=[name])
        process.start()
        process.join()
        if process.exitcode:
            raise SystemExit(f'The part "{name}" failed. The peers come with: pip install ".[benchmarks]"')


if __name__ == "__main__":
    main()
