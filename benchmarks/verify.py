"""Full-size checks beyond the paper's experiments."""

import argparse
import warnings

import sdelang as sl
from checks import (
    analysis,
    auto,
    calibration,
    corrections,
    declared,
    fields,
    formulas,
    frames,
    hidden,
    measured,
    particles,
    passages,
    sampled,
    schemes,
    streaming,
    tracks,
    untuned,
)
from table import chosen, print_header, print_rows

PARTS = {
    part.__name__.split(".")[1]: part
    for part in (
        schemes,
        particles,
        fields,
        frames,
        formulas,
        corrections,
        hidden,
        declared,
        sampled,
        tracks,
        calibration,
        untuned,
        auto,
        measured,
        analysis,
        passages,
        streaming,
    )
}


def main():
    parts = chosen(argparse.ArgumentParser(description=__doc__), PARTS).parts
    warnings.simplefilter("ignore", sl.SdelangWarning)
    print_header("beside")
    for name in parts:
        print_rows(PARTS[name].rows())


if __name__ == "__main__":
    main()
