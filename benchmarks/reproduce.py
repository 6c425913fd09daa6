"""Reproduce the experiments and figures of Guo, Cialenco and Zhong (arXiv 2411.00002).

Errors are relative, in L² over the data, and medians over the seeds 0, 1, 2, … The figures show seed 0.
"""

import argparse
import warnings
from pathlib import Path

import sdelang as sl
from paper import convergence, double_well, heat, heston, particles, van_der_pol
from paper.session import Session
from table import chosen, print_header, print_rows

PARTS = {
    "heston": heston.rows,
    "particles": particles.rows,
    "heat": heat.rows,
    "noise-level": double_well.noise_level,
    "measurement-noise": double_well.measurement_noise,
    "coarse-steps": double_well.coarse_steps,
    "van-der-pol": van_der_pol.rows,
    "convergence": convergence.slopes,
    "coverage": convergence.coverage,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer seeds, paths and epochs, so no verdicts")
    parser.add_argument("--figures", type=Path, default=Path("figures"), help="the folder to draw in")
    options = chosen(parser, PARTS)
    options.figures.mkdir(parents=True, exist_ok=True)
    # The paper's estimator is also run on data that it does not suit, and says so.
    warnings.simplefilter("ignore", sl.SdelangWarning)
    print_header("paper")
    for name in options.parts:
        print_rows(PARTS[name](Session(options.quick, options.figures)), judged=not options.quick)


if __name__ == "__main__":
    main()
