"""xyz trajectories. The extended form gives its box as Lattice="..." in each frame's comment."""

import io
import re

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.formats.atoms import as_particles
from sdelang.data.formats.text import EXACT_FLOATS
from sdelang.errors import DataError

_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
START = re.compile(
    rf"\s*\d+[ \t]*\n(?![ \t]*(?:{_NUMBER}[ \t]+){{3,}}{_NUMBER}[ \t]*\n).*\n[ \t]*\w+(?:[ \t]+{_NUMBER}){{3}}"
)
_TIMES = {
    "time": re.compile(rf"(?i)\btime\s*[=:]\s*({_NUMBER})"),
    "time (steps)": re.compile(r"(?i)\b(?:time)?step\s*[=:]\s*(\d+)"),
}


def parse(text: str, source: str) -> Table:
    lines = text.strip().split("\n")
    count = int(lines[0])
    if len(lines) % (count + 2) or any(line.strip() != str(count) for line in lines[:: count + 2]):
        raise DataError(
            f"{source} is cut short, or its number of atoms changes. Every frame needs the same {count}."
        )
    comments = lines[1 :: count + 2]
    atoms = "\n".join(line for n, line in enumerate(lines) if n % (count + 2) > 1)
    frame = pd.read_csv(io.StringIO(atoms), sep=r"\s+", header=None, keep_default_na=False, **EXACT_FLOATS)
    first = _first_position(comments[0])
    frame = frame.iloc[:, first : first + 3].astype(float).set_axis(list("xyz"), axis=1)
    frame["id"] = np.tile(np.arange(count), len(comments))
    time, values = "frame", np.arange(len(comments), dtype=float)
    for name, pattern in reversed(_TIMES.items()):
        if all(found := list(map(pattern.search, comments))):
            time, values = name, np.array([float(own[1]) for own in found if own])
    frame[time] = values.repeat(count)
    lattices = [re.search(r'(?i)lattice="([^"]*)"', own) for own in comments]
    cells = np.array([own[1].split() for own in lattices if own], dtype=float).reshape(-1, 3, 3)
    flags = re.search(r'(?i)pbc="([^"]*)"', comments[0])
    periodic = np.array([own[0] in "Tt" for own in (flags[1] if flags else "T T T").split()])
    frames, wrapped = np.arange(len(comments)).repeat(count), np.tile(periodic, (len(comments), 1))
    return as_particles(frame, time, frames, cells if all(lattices) else None, wrapped, source, "xyz")


def snapshot_time(text: str) -> float | None:
    """Return 0 if the text holds a single frame. Such files are taken in the order of their names."""
    lines = text.strip().split("\n")
    return 0.0 if len(lines) == int(lines[0]) + 2 else None


def _first_position(comment: str) -> int:
    before = re.search(r"(?i)properties=(\S*?)pos:R:3", comment)
    return sum(map(int, before[1].split(":")[2::3])) if before else 1
