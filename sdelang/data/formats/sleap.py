"""SLEAP's analysis files."""

import json
from typing import Any

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.formats.hdf5 import as_text, loaded
from sdelang.data.formats.poses import from_poses
from sdelang.data.options import ReadOptions


def recognises(root: Any) -> bool:
    return {"tracks", "node_names"} <= root.keys() and getattr(root["tracks"], "ndim", 0) == 4


def _ordered(dataset: Any, axes: tuple[str, ...]) -> np.ndarray | None:
    """Return the array with its axes in this order, if it names them, as sleap-io's files do."""
    if "dims" not in dataset.attrs:
        return None
    named = dataset.attrs["dims"]
    named = json.loads(as_text(named)) if isinstance(named, str | bytes) else list(map(as_text, named))
    return loaded(dataset).transpose([named.index(axis) for axis in axes])


def read(root: Any, source: str, options: ReadOptions) -> Table:
    """Return the poses. Unnamed axes are (track, xy, node, frame), or the reverse if not transposed for MATLAB."""
    parts, scored = list(map(as_text, loaded(root["node_names"]))), root.get("point_scores")
    if (points := _ordered(root["tracks"], ("track", "xy", "node", "frame"))) is not None:
        scores = None if scored is None else _ordered(scored, ("track", "node", "frame"))
    else:
        points, scores = loaded(root["tracks"]), None if scored is None else loaded(scored)
        if points.shape[1:3] != (2, len(parts)) or not root.attrs.get("transpose", True):
            points, scores = points.T, None if scores is None else scores.T
    if points.shape[1:3] != (2, len(parts)):
        raise ValueError(f"its tracks of shape {points.shape} do not fit its {len(parts)} nodes")
    scores = None if scores is None else scores.swapaxes(1, 2)
    return from_poses(
        source, "SLEAP", np.arange(points.shape[-1]), points.transpose(0, 3, 2, 1), scores, parts, options
    )
