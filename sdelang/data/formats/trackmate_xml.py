"""TrackMate's XML: a whole session, or its export of simple tracks."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, NoReturn
from xml.parsers import expat

import pandas as pd

from sdelang.data.cells import Table
from sdelang.errors import DataError, warn

START = re.compile(r"\s*<(\?xml|!DOCTYPE|!--|TrackMate\b|Tracks\b)", re.I)
_COLUMNS = ("POSITION_X", "POSITION_Y", "POSITION_Z", "POSITION_T", "FRAME", "QUALITY")


class _Session:
    def __init__(self, source: str) -> None:
        self.source, self.root, self.unit, self.interval, self.track = source, "", "", 1.0, 0
        self.spots: dict[Any, list[float]] = {}
        self.edges: list[tuple[int, str, str]] = []
        self.labels: dict[Any, int] = {}
        self.shown: set[int] | None = None

    def start(self, tag: str, facts: dict[str, str]) -> None:
        self.root = self.root or tag
        if self.root not in ("TrackMate", "Tracks"):
            raise DataError(
                f"{self.source} is XML, but not TrackMate's: it starts with <{tag[:40]}>. Export a table."
            )
        if tag == "Spot":
            self.spots[facts["ID"]] = [float(facts.get(name, 0)) for name in _COLUMNS]
        elif tag == "Edge":
            self.edges.append((self.track, facts["SPOT_SOURCE_ID"], facts["SPOT_TARGET_ID"]))
        elif tag == "detection":
            x, y, z, frame = (float(facts.get(name, 0)) for name in "xyzt")
            self.labels[len(self.spots)] = self.track
            self.spots[len(self.spots)] = [x, y, z, frame * self.interval, frame]
        elif tag in ("Track", "particle"):
            self.track = int(facts.get("TRACK_ID", self.track + 1))
        elif tag == "FilteredTracks":
            self.shown = set()
        elif tag == "TrackID" and self.shown is not None:
            self.shown.add(int(facts["TRACK_ID"]))
        elif tag in ("Model", "Tracks"):
            self.unit, self.interval = (
                facts.get("timeunits", facts.get("timeUnits", "")),
                float(facts.get("frameInterval", 1)),
            )

    def follow_edges(self) -> None:
        """A track that splits or merges is cut there, since no increment leads to two places."""
        spots = self.spots
        edges = [
            (track, *sorted(ends, key=lambda spot: spots[spot][4]))
            for track, *ends in self.edges
            if not self.shown or track in self.shown
        ]
        leaving, arriving = (Counter(edge[k] for edge in edges) for k in (1, 2))
        for _, earlier, later in sorted(edges, key=lambda edge: (edge[0], spots[edge[1]][4])):
            label = self.labels.setdefault(earlier, len(self.labels))
            self.labels.setdefault(
                later, label if leaving[earlier] == arriving[later] == 1 else len(self.labels)
            )


def parse(text: str, source: str) -> Table:
    def refuse(*_: Any) -> NoReturn:
        raise DataError(
            f"{source} declares XML entities or a document type, which are never expanded. Remove its DOCTYPE."
        )

    session, parser = _Session(source), expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = session.start, refuse
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(error) from None
    session.follow_edges()
    if not session.labels:
        raise DataError(f"{source} has no spot that belongs to a track.")
    if session.shown == set():
        warn(f"None of the tracks of {source} passed TrackMate's filter, so all were read. Check the filter.")
    frame = pd.DataFrame([session.spots[spot] for spot in session.labels])
    frame = frame.set_axis(_COLUMNS[: frame.shape[1]], axis=1).assign(TRACK_ID=list(session.labels.values()))
    return replace(Table(frame, source, "spot"), subheads=(["", "", "", f"({session.unit})"],))
