"""LAMMPS dumps in text, of the styles atom and custom."""

import io
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.formats.atoms import as_particles
from sdelang.data.formats.text import EXACT_FLOATS
from sdelang.data.repeats import restart_note, superseded
from sdelang.errors import DataError

START = re.compile(r"\s*ITEM: (TIMESTEP|TIME|UNITS)")
_ITEM = re.compile(r"^ITEM: (TIMESTEP|TIME|NUMBER OF ATOMS|BOX BOUNDS|ATOMS|UNITS)(.*)$", re.M)
# Unwrapped, scaled and unwrapped, plain, and scaled. Each axis may have its own.
_STYLES = ("u", "su", "", "s")


def _box(lines: str) -> np.ndarray:
    """The corner, and then the edges. For a tilted box the file gives the bounds of all of it, and the tilts."""
    numbers = np.array(lines.split(), dtype=float).reshape(3, -1)
    if numbers.shape[1] == 4:
        return np.vstack([numbers[:, 3], numbers[:, :3]])
    xy, xz, yz = numbers[:, 2] if numbers.shape[1] == 3 else (0, 0, 0)
    low = numbers[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    sides = numbers[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0] - low
    return np.vstack([low, np.diag(sides) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])])


def _frames(text: str) -> Iterator[dict[str, tuple[list[str], str]]]:
    """Yield each frame's items by name, with the words after the name and the lines below it."""
    frame, marks = {}, list(_ITEM.finditer(text))
    for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)], strict=True):
        frame[mark[1]] = mark[2].split(), text[mark.end() : end].strip()
        if mark[1] == "ATOMS":
            yield frame
            frame = {}
    if frame:
        raise ValueError("its last frame lacks its atoms")


def _atoms(
    names: list[str], bodies: list[str], counts: np.ndarray, boxes: np.ndarray, source: str
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the atoms of frames that have the same columns, and which of their coordinates may be wrapped."""
    styles = {axis: next((s for s in _STYLES if axis + s in names), None) for axis in "xyz"}
    if "id" not in names or styles["x"] is None:
        raise DataError(
            f"{source} must have the columns id, x, y to follow its atoms; it has {' '.join(names)}."
        )
    text = io.BytesIO("\n".join(bodies).encode())
    atoms = pd.read_csv(text, sep=r"\s+", names=names, keep_default_na=False, **EXACT_FLOATS)
    lines = [body.count("\n") + bool(body) for body in bodies]
    if not np.array_equal(lines, counts) or len(atoms) != counts.sum() or (atoms[names[-1]] == "").any():
        raise ValueError("a frame lacks some of its atoms")
    given = {k: axis + style for k, (axis, style) in enumerate(styles.items()) if style is not None}
    positions, wrapped = np.zeros((len(atoms), 3)), np.zeros(3, dtype=bool)
    for k, name in given.items():
        values, flags = atoms.pop(name).to_numpy(float), "i" + name[0]
        edges = boxes[:, 1 + k].repeat(counts, axis=0)
        if "s" in name:
            positions += values[:, None] * edges
            values = boxes[:, 0, k].repeat(counts)
        positions[:, k] += values
        if "u" not in name and flags in names:
            positions += atoms[flags].to_numpy(float)[:, None] * edges
        wrapped[k] = "u" not in name and flags not in names
    axes = ["xyz"[k] for k in given]
    atoms = atoms.drop(columns=axes, errors="ignore")
    atoms[axes] = positions[:, list(given)]
    return atoms, wrapped


def parse(text: str, source: str) -> Table:
    frames = list(_frames(text))
    runs, stale = superseded(np.array([int(frame["TIMESTEP"][1]) for frame in frames]))
    frames, runs = list(itertools.compress(frames, ~stale)), runs[~stale]
    counts = np.array([int(frame["NUMBER OF ATOMS"][1]) for frame in frames])
    boxes = np.array([_box(frame["BOX BOUNDS"][1]) for frame in frames])
    wrapped = np.array([["pp", "pp", "pp", *frame["BOX BOUNDS"][0]][-3:] for frame in frames]) == "pp"
    pieces = []
    # A run that is appended may write other columns.
    for names, group in itertools.groupby(range(len(frames)), lambda k: frames[k]["ATOMS"][0]):
        chosen = list(group)
        bodies = [frames[k].pop("ATOMS")[1] for k in chosen]
        atoms, kept_inside = _atoms(names, bodies, counts[chosen], boxes[chosen], source)
        wrapped[chosen] &= kept_inside
        pieces.append(atoms)
    atoms = pd.concat(pieces, ignore_index=True)
    time, item = (
        ("time", "TIME") if all("TIME" in frame for frame in frames) else ("time (steps)", "TIMESTEP")
    )
    atoms[time] = np.array([frame[item][1] for frame in frames], dtype=float).repeat(counts)
    if runs.any():
        atoms["run"] = runs.repeat(counts)
    table = as_particles(
        atoms, time, np.arange(len(frames)).repeat(counts), boxes[:, 1:], wrapped, source, "LAMMPS"
    )
    return table.noting(restart_note(stale)) if stale.any() else table


def snapshot_time(text: str) -> float | None:
    """Return the time step of the text's frame, if it holds only one."""
    steps = re.findall(r"ITEM: TIMESTEP\s+(\d+)", text)
    return float(steps[0]) if len(steps) == 1 else None
