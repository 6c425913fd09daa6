"""DeepLabCut's tables, whose columns are named by scorer, perhaps individual, body part and coordinate."""

from dataclasses import replace

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.formats.poses import from_poses
from sdelang.data.options import ReadOptions


def interpret(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    if not table.subheads:
        return None
    headings = [[own.casefold() for own in table.headings(k)] for k in range(len(table.names))]
    places = [
        k for k, own in enumerate(headings) if len(own) > 2 and own[-1] in ("x", "y", "z", "likelihood")
    ]
    kinds = {headings[k][-1] for k in places}
    if not ({"x", "y"} <= kinds and ("likelihood" in kinds or headings[0][-1] == "coords")):
        return None
    axes = [axis for axis in ("x", "y", "z", "likelihood") if axis != "z" or axis in kinds]
    animals = {name: n for n, name in enumerate(dict.fromkeys(headings[k][-3] for k in places))}
    parts = {name: n for n, name in enumerate(dict.fromkeys(table.headings(k)[-2] for k in places))}
    values = np.full((len(animals), len(table.frame), len(parts), len(axes)), np.nan)
    for k in places:
        values[animals[headings[k][-3]], :, parts[table.headings(k)[-2]], axes.index(headings[k][-1])] = (
            table.numbers(k)
        )
    counted = places[0] > 0 and table.is_numeric(0)
    frames = table.numbers(0) if counted else np.arange(len(table.frame))
    # A column's number stands for its name.
    states = [
        "_".join(table.headings(k)[-2:]) if isinstance(k, int) and k in places else k for k in options.states
    ]
    scores = values[..., -1] if "likelihood" in kinds else None
    # Where it detects nothing, DeepLabCut 3 writes −1 for the coordinates and the likelihood.
    values[values[..., -1] < 0, :-1] = np.nan
    chosen = replace(options, state=states or None)
    return from_poses(
        table.source, "DeepLabCut", frames, values[..., :-1], scores, list(parts), chosen
    ), options
