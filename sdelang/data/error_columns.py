"""Columns that hold the errors of measurement of another, as in light curves."""

import re
from collections.abc import Sequence

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.labels import plain

ERRORS = "known errors"
_ALONE = "err|errs|error|errors|unc|uncertainty|stderr"
_BESIDE_A_NAME = f"{_ALONE}|sigma|sd|std|se|e"
_OF_A_STATE = re.compile(rf"(?:{_BESIDE_A_NAME})[_.](.+)|(.+?)(?:[_.](?:{_BESIDE_A_NAME})|{_ALONE})")
_FEWEST_ROWS = 30


def errors_among(table: Table, states: Sequence[int]) -> dict[int, str]:
    """Return the columns that are named for errors, or that behave like them in a table without names."""
    if not table.has_names:
        unnamed = len(states) == 2 and _are_errors_of(*map(table.numbers, states))
        return {states[1]: ERRORS} if unnamed else {}
    names = {k: plain(table.names[k]) for k in states}
    known = set(names.values())

    def is_named(name: str) -> bool:
        match = _OF_A_STATE.fullmatch(name)
        return bool(re.fullmatch(_ALONE, name) or (match and (match[1] or match[2]) in known))

    return {k: ERRORS for k in states if is_named(names[k]) and not np.any(table.numbers(k) < 0)}


def _are_errors_of(values: np.ndarray, errors: np.ndarray) -> bool:
    """Return whether they are positive, no larger than the steps allow, and without any motion of their own."""
    whole = np.isfinite(values) & np.isfinite(errors)
    values, errors = values[whole], errors[whole]
    # Errors of size r alone make the mean square of a step 2r².
    if (
        len(values) < _FEWEST_ROWS
        or errors.min() <= 0
        or np.median(errors) ** 2 > np.mean(np.diff(values) ** 2)
    ):
        return False
    # Errors may grow with the value. What remains of a state would still remember its past.
    design = np.vander((values - values.mean()) / values.std(), 3)
    rest = errors - design @ np.linalg.lstsq(design, errors)[0]
    return bool(rest[1:] @ rest[:-1] < rest @ rest / 2)
