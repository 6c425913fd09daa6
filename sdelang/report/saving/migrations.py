"""Bringing the records of older files up to date.

To change a saved record: add the step from the present version to MIGRATIONS, and write fixtures of the new
version beside the old ones in tests/report/saved.
"""

from collections.abc import Callable
from typing import Any

Record = dict[str, Any]
# The fields that version 2 added, with the values that a file of version 1 implies.
_ADDED_IN_2: dict[str, Record] = {
    "Equations": {"inputs": 0, "observed": [], "observations": [], "errors": []}
    | {"jump_increments": [], "jumps": [], "walls": []},
    "Fit": {"stray": None, "strays": None, "tails": {"float": "inf"}, "tried": [], "why": "", "digest": ""},
}
_ADDED_IN_3: dict[str, Record] = {
    "SDE": {"declared": None},
    "ParameterEstimate": {"interval": None},
    "Equations": {
        "input_kinds": [],
        "starts": [],
        "start_time": None,
        "effects": [],
        "laws": [],
        "regimes": [],
        "edges": [],
        "spectrum": [],
    },
    "Axis": {"edges": []},
}


def _to_version_2(record: Record) -> Record:
    return _ADDED_IN_2.get(record["type"], {}) | record


def _to_version_3(record: Record) -> Record:
    """Return the record of a model that declares no more, or of a fit with a kind for each note and no memory."""
    if record["type"] != "Fit":
        return _ADDED_IN_3.get(record["type"], {}) | record
    return record | {
        "remembered": None,
        "effects": None,
        "loglik_stderr": 0.0,
        "sampling": None,
        "formulas": None,
        "rivals": [],
        "scale": None,
        "story": ["", ""],
        "kinds": ["rival" if text.startswith("A rival formula") else "remark" for text in record["notes"]],
    }


# Entry k turns a record of version k + 1, as plain JSON, into one of the next version.
MIGRATIONS: list[Callable[[Record], Record]] = [_to_version_2, _to_version_3]


def current_version() -> int:
    return len(MIGRATIONS) + 1


def migrated(record: Record, version: int) -> Record:
    for step in MIGRATIONS[version - 1 :]:
        record = step(record)
    return record
