"""Finding what tells paths apart, when no column is named for it."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.clocks import rises_evenly, steps_of
from sdelang.data.options import asking
from sdelang.errors import warn

_IDENTITY = re.compile(
    r"(?i)(?<![a-z])(id|tid|identifier|individual|subject|animal|label|ticker|symbol|track|trajectory|object)(?![a-z])"
    r"|(?-i:[a-z]I[Dd]$)|[ _](no|nr|num|number|n°)\.?$"
)
_ROWS, _COLUMNS = 50_000, 24
# Sorting several paths into one makes its steps this many times larger, at least.
_SMOOTHER = 3.0
_SLIPS = 0.02


def is_identity(name: str) -> bool:
    return bool(_IDENTITY.search(name))


def _labels(table: Table, free: Sequence[int]) -> Iterator[tuple[int, np.ndarray]]:
    """Columns of a few words or whole numbers."""
    for k in dict.fromkeys([*free[:_COLUMNS], *free[-3:]]):
        column = table.column(k)
        if column.dtype.kind != "f" or not np.any(column[:100].to_numpy(float, na_value=0) % 1):
            codes = pd.factorize(column)[0]
            if codes.min() >= 0 and 2 <= codes.max() + 1 <= len(codes) / 3:
                yield k, codes


def _roughness(
    table: Table, free: Sequence[int], without: Sequence[int], times: np.ndarray, codes: np.ndarray
) -> float:
    """The geometric mean of the other columns' steps, in order of time within each label."""
    order = np.lexsort((times[:_ROWS], codes[:_ROWS]))
    others = [k for k in free[:_COLUMNS] if k not in without and table.is_numeric(k)][:4]
    steps = (abs(steps_of(table.numbers(k)[order], codes[order])) for k in others)
    return float(np.exp(np.mean([np.log(own.mean()) for own in steps if own.any()] or [0])))


def _separates(codes: np.ndarray, times: np.ndarray) -> bool:
    """Return whether the labels account for the repeated times, but for a few slips."""
    left = pd.DataFrame({"code": codes, "time": times}).duplicated().sum()
    return bool(left <= _SLIPS * pd.Series(times).duplicated().sum())


def find_label(table: Table, free: Sequence[int], times: np.ndarray) -> int | None:
    """A column within whose labels the time makes sense, if it does not without them."""
    steps, found = np.diff(times), []
    ordered = bool(np.all(steps > 0) or np.all(steps < 0))
    if ordered:
        free = [k for k in free if is_identity(table.names[k]) or table.column(k).dtype.kind not in "iub"]
    restarts = np.flatnonzero(steps * np.sign(np.nanmedian(steps) if np.isfinite(steps).any() else 1) <= 0)
    for k, codes in _labels(table, free):
        if ordered or _separates(codes, times):
            named = is_identity(table.names[k])
            changes = np.flatnonzero(np.diff(codes))
            # With dates, a path may also begin after the one before has ended.
            at_changes = np.isin(restarts[steps[restarts] != 0], changes)
            in_blocks = (
                len(changes) == codes.max() and at_changes.all() and 3 * at_changes.sum() >= len(changes)
            )
            found.append((not in_blocks, not named, _roughness(table, free, [k], times, codes), k))
    if not found:
        return None
    scattered, unnamed, roughness, k = min(found)
    repeats = not ordered and pd.Series(times).dropna().duplicated().any()
    smoother = _roughness(table, free, [k], times, np.zeros(len(times), int)) > _SMOOTHER * roughness
    if (repeats or smoother) and not (scattered and unnamed):
        return k
    if repeats:
        raise asking(
            f"{table.source} has several rows for one time. Name the column that tells paths apart "
            f"({table.title(k)} does) with path=...",
            path=table.key(k),
        )
    if smoother:
        warn(
            f"The rows of {table.source} were read as one path, but {table.title(k)} seems to tell "
            f"several apart. If so, name it with path=..."
        )
    return None


def refuse_unnamed_pair(table: Table, free: Sequence[int]) -> None:
    """A frame number beside an identity. Neither is a state, and only the data's smoothness says which is which."""
    found = []
    for label, codes in _labels(table, free[:6]):
        for time in (k for k in dict.fromkeys([*free[:6], free[-1]]) if k != label and table.is_numeric(k)):
            times = table.numbers(time)
            steps = steps_of(times, codes)
            if not np.all(np.diff(times) > 0) and np.all(steps > 0) and rises_evenly(steps):
                found.append((_roughness(table, free, [label, time], times, codes), time, label))
    if found and len(free) > 2:
        _, time, label = min(found)
        raise asking(
            f"In {table.source}, {table.title(time)} looks like the time and {table.title(label)} like what tells "
            f"paths apart. If so, say it with time={time} path={label}.",
            time=table.key(time),
            path=table.key(label),
        )


def restarts(times: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    """Return which rows begin a path, if the time starts again within a label. Rows merely out of order give None."""
    steps, same = np.diff(times), np.diff(labels) == 0
    forwards = 1 if np.count_nonzero(steps[same] > 0) >= np.count_nonzero(steps[same] < 0) else -1
    again = same & (forwards * steps < 0)
    if not again.any():
        return None
    firsts = np.flatnonzero(np.append(True, again | ~same))
    lengths, resumed = np.diff(firsts, append=len(times)), np.flatnonzero(again[firsts[1:] - 1]) + 1
    if np.mean(lengths[resumed] < 3) > 0.2 or lengths.mean() < 3:
        return None
    starts, ends = forwards * times[firsts], forwards * times[firsts + lengths - 1]
    # Among labelled paths, one that only steps back over its last rows was corrected, and did not start again.
    if labels.any() and np.mean(2 * starts[resumed] > starts[resumed - 1] + ends[resumed - 1]) > 0.5:
        return None
    # Half of the shorter stretch must lie within the other's span. A misplaced row, or an hour that repeats, does not.
    owner = np.repeat(np.arange(len(firsts)), lengths)
    inside = [
        np.bincount(
            owner,
            (forwards * times >= np.roll(starts, n)[owner]) & (forwards * times <= np.roll(ends, n)[owner]),
        )
        for n in (1, -1)
    ]
    shared = np.minimum(inside[0][resumed], inside[1][resumed - 1])
    if np.mean(shared >= np.maximum(np.minimum(lengths[resumed], lengths[resumed - 1]) / 3, 2)) < 0.3:
        return None
    return np.append(True, again | ~same)


def wraps(times: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the rows at which a path's rising time falls back, just once, and then stops well short of its start."""
    paths = np.append(0, np.cumsum(np.diff(labels) != 0))
    falls = np.flatnonzero((np.diff(times) < 0) & (np.diff(paths) == 0)) + 1
    own = paths[falls]
    firsts, lasts = np.searchsorted(paths, own), np.searchsorted(paths, own, side="right") - 1
    once = np.bincount(own)[own] == 1
    # Two parts that were merely swapped would join by a usual step.
    apart = times[firsts] - times[lasts] > 1.5 * np.median(abs(np.diff(times)))
    return falls[once & apart & (firsts + 1 < falls) & (falls < lasts)]
