"""GROMACS xvg files: a table whose names are in lines for the Grace plotter."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.formats.text import parse_text

START = re.compile(r"(#.*\n|[ \t]*\n)*@")
_LABEL = re.compile(
    r'^@\s*(title|xaxis\s+label|yaxis\s+label|s\d+\s+legend|legend\s+string\s+\d+)\s+"(.*)"', re.M
)


def parse(text: str, source: str) -> Table:
    labels = {re.sub(r"legend|string|label|\s|^s", "", key): name for key, name in _LABEL.findall(text)}
    table = parse_text(re.sub(r"(?m)^[@&#].*", "#", text), source)
    axes = [re.sub(r"\s*\(.*", "", name) for key, name in _LABEL.findall(text) if key.startswith("yaxis")]
    table = _side_by_side(table, [n for n, line in enumerate(text.split("\n"), 1) if line.startswith("&")])
    names = [labels.get(str(k), "") for k in range(len(table.names) - 1)]
    if not any(names) and len(set(axes)) == len(names):
        names = axes
    if names == [""]:
        names = [labels.get("title", "")]
    table = table.renamed(
        dict(enumerate([labels.get("xaxis", "time"), *(re.sub(r"\\[sSN]", "", own) for own in names)]))
    )
    return replace(table, program="GROMACS")


def _side_by_side(table: Table, ends: list[int]) -> Table:
    """Return the sets that end on these lines as columns, if they are curves over the same times."""
    sets = [rows.to_numpy() for _, rows in table.frame.groupby(np.searchsorted(ends, table.frame.index))]
    if len(sets) < 2 or not all(np.array_equal(rows[:, 0], sets[0][:, 0]) for rows in sets):
        return table
    values = np.hstack([sets[0], *(rows[:, 1:] for rows in sets[1:])])
    return replace(
        table, frame=pd.DataFrame(values, table.frame.index[: len(values)], [""] * values.shape[1])
    )
