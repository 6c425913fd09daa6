"""TrackMate's tables of spots."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.formats.spots import as_tracks
from sdelang.data.labels import plain
from sdelang.data.options import ReadOptions
from sdelang.errors import DataError


def interpret(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    names = {plain(name): k for k, name in enumerate(table.names)}
    if "spot_id" in names:
        # The second line of the header has its own spelling.
        names |= {f"position_{axis}": names[axis] for axis in "xyzt" if axis in names}
    if not {"track_id", "position_x", "frame"} <= names.keys():
        return None
    axes = [names[n] for axis in "xyz" if (n := f"position_{axis}") in names]
    # A spot that belongs to no track has a mark in place of its number, and a filtered track is not visible.
    glance = replace(table, lenient=True)
    tracked = glance.numbers(names["track_id"]) >= 0
    if (
        "track_visible" in names
        and (visible := tracked & (glance.numbers(names["track_visible"]) != 0)).any()
    ):
        tracked = visible
    table = replace(table, frame=table.frame[tracked])
    if not len(table.frame):
        raise DataError(f"{table.source} has no spot that belongs to a track.")
    table = _cut_at_branches(table, names["track_id"], names["frame"], axes)
    if options.confidence is not None and "quality" in names:
        doubtful = table.numbers(names["quality"]) < options.confidence
        for k in axes:
            table = table.with_column(k, np.where(doubtful, np.nan, table.numbers(k)), table.names[k])
        options = replace(options, confidence=None)
    return as_tracks(
        table, options, "TrackMate", axes, names["track_id"], names["frame"], names.get("position_t")
    )


def _cut_at_branches(table: Table, label: int, frame: int, axes: list[int]) -> Table:
    """Return the table with a label for each branch of a track that splits or merges.

    The table holds no links. So a track is cut where its number of spots changes, and elsewhere each spot follows
    the nearest one.
    """
    from scipy.optimize import linear_sum_assignment

    labels, frames = table.numbers(label).copy(), table.numbers(frame)
    branched = np.unique(labels[pd.DataFrame({"track": labels, "frame": frames}).duplicated().to_numpy()])
    positions, fresh = np.column_stack([table.numbers(k) for k in axes]), itertools.count(labels.max() + 1)
    for track in branched:
        rows, before = np.flatnonzero(labels == track), np.zeros(0, dtype=int)
        for _, places in sorted(pd.Series(rows).groupby(frames[rows]).indices.items()):
            spots = rows[places]
            if len(spots) == len(before):
                squares = np.sum((positions[spots, None] - positions[before]) ** 2, axis=-1)
                labels[spots] = labels[before[linear_sum_assignment(squares)[1]]]
            elif len(before) or len(spots) > 1:
                labels[spots] = [next(fresh) for _ in spots]
            before = spots
    table = table.with_column(label, labels, table.names[label])
    return (
        table.noting(f"{len(branched):,} track(s) were cut where they split or merge")
        if len(branched)
        else table
    )
