"""Which columns of a table are the time, the path and the states."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.clocks import FRAMES, TIMES, counts_rows, is_age, rises_evenly, steps_of, wanders
from sdelang.data.dates import holds_dates, seconds_of
from sdelang.data.error_columns import errors_among
from sdelang.data.evident import evident, is_constant_by_path, without_markers
from sdelang.data.identities import find_label, refuse_unnamed_pair
from sdelang.data.labels import plain
from sdelang.data.options import ReadOptions, asking
from sdelang.errors import DataError, warn

_PATHS = (
    "path",
    "path_id",
    "track_id",
    "trackid",
    "track",
    "trajectory",
    "traj",
    "run",
    "replicate",
    "trial",
    "particle",
    "id",
    "object",
)
_NO_TIME = re.compile(r"(?i)depth|month|^[xyz]$|(?<![a-z])id(?![a-z])")
_COUNTERS = ("", "index", "row", "idx", "no", "#")


@dataclass(frozen=True)
class Columns:
    time: int | None
    path: int | None
    state: list[int]
    particle: int | None
    beside: Mapping[int, str]  # what those of `state` hold that are no states, such as errors or doses


def assign(table: Table, options: ReadOptions) -> Columns:
    # A mistake in a column counts only once that column is used.
    table = replace(table, lenient=True)
    places = _Places(table)
    states = [places.find(key, "state") for key in options.states]
    clock, label, member = (
        None if (key := getattr(options, role)) is None else places.find(key, role)
        for role in ("time", "path", "particle")
    )
    taken = {clock, label, member, *states}
    free, plains = [k for k in table.filled if k not in taken], list(map(plain, table.names))
    clock = _named_time(table, free, plains, options.dt is not None) if clock is None else clock
    free = [k for k in free if k != clock]
    if label is None:
        label = next((k for name in _PATHS for k in free if plains[k] == name and _repeats(table, k)), None)
    if member is None and label is not None and plains[label] in ("path", "run"):
        member = next((k for k in free if plains[k] == "particle"), None)
    free = [k for k in free if k not in (label, member)]
    unlabelled = label is None and member is None and options.layout in (None, "long")
    if clock is None and unlabelled and len(free) + len(states) > 2 and free:
        refuse_unnamed_pair(table, [*free, *states])
    clock = (
        _unnamed_time(table, free, _codes(table, label, member), options, bool(states))
        if clock is None
        else clock
    )
    free = [k for k in free if k != clock]
    if clock is not None and unlabelled and len(table.frame) > 2:
        label = _label_by_evidence(table, free, states, clock, options)
    constants: list[int] = []
    if options.state is None:
        reserved = (*TIMES[1:7], *FRAMES)
        states = [k for k in free if k != label and table.is_numeric(k) and plains[k] not in reserved]
        states = [k for k in states if not _is_counter(table, k) and not holds_dates(table, k)]
        # What `to_frame` wrote comes back whole.
        if states and table.names[:2] not in (["path", "time"], ["path", "particle"]):
            candidates, states = (
                states,
                without_markers(table, states, labels := _codes(table, label, member)),
            )
            constants = [k for k in candidates if k not in states and is_constant_by_path(table, k, labels)]
            states = evident(table, states) if options.layout is None or options.path is not None else states
    if not states:
        raise DataError(
            f"{table.source} has no column of numbers to take as the state, among {_listing(table)}. "
            "Name one with state=..."
        )
    if options.state is not None or options.layout not in (None, "long"):
        return Columns(clock, label, states, member, {})
    beside = {k: what for k, what in table.beside.items() if k in states} | errors_among(table, states)
    beside = beside if len(beside) < len(states) else {}
    return Columns(
        clock,
        label,
        [*states, *constants],
        member,
        beside | dict.fromkeys(constants, "a constant of each path"),
    )


def _label_by_evidence(
    table: Table, free: list[int], states: list[int], clock: int, options: ReadOptions
) -> int | None:
    if all(table.column(k).dtype.kind == "f" and np.any(table.numbers(k)[:100] % 1 > 0) for k in free[:30]):
        return None
    times = (
        seconds_of(table, clock, options.dayfirst)[0] if holds_dates(table, clock) else table.numbers(clock)
    )
    label = find_label(table, [*free, *states], times)
    return None if label in states else label


def _codes(table: Table, label: int | None, member: int | None) -> np.ndarray | None:
    if member is None and label is not None and table.column(label).dtype.kind in "fiu":
        return table.numbers(label)
    codes = [pd.factorize(table.column(k))[0] for k in (label, member) if k is not None]
    return None if not codes else codes[0] if len(codes) == 1 else codes[0] * (codes[1].max() + 2) + codes[1]


def _listing(table: Table) -> str:
    names = [repr(name) if name else str(k) for k, name in enumerate(table.names)]
    return ", ".join(names[:20]) + (", …" if len(names) > 20 else "")


class _Places:
    """Columns by their names, in any letter case, or by their positions from 0."""

    def __init__(self, table: Table) -> None:
        self._table, self._by_form = table, dict[Any, dict[str, list[int]]]()

    def _named(self, form: Callable[[str], str], key: Any) -> list[int]:
        if form not in self._by_form:
            self._by_form[form] = {}
            for k, name in enumerate(self._table.names):
                self._by_form[form].setdefault(form(name), []).append(k)
        return self._by_form[form].get(form(str(key)), []) if str(key) else []

    def find(self, key: Any, role: str) -> int:
        count = len(self._table.names)
        if isinstance(key, int | np.integer) and not self._named(str, key) and -count <= key < count:
            return int(key) % count
        for form in (str, str.casefold, plain):
            if len(matches := self._named(form, key)) == 1:
                return matches[0]
        raise DataError(
            f"{role}={key!r} does not name one column of {self._table.source}, which has {_listing(self._table)}."
        )


def _named_time(table: Table, free: list[int], plains: list[str], has_step: bool) -> int | None:
    dated = [k for k in free if holds_dates(table, k)]
    order = (*FRAMES, *TIMES) if has_step else (*TIMES, *FRAMES)
    named = [k for name in order for k in free if plains[k] == name and (k in dated or table.is_numeric(k))]

    def wandering(k: int) -> bool:
        return wanders(np.diff(table.numbers(k)))

    # A capital T may be a temperature.
    named = [
        k
        for k in named
        if not (re.match(r"T\b", table.names[k]) and (dated or len(named) > 1 or wandering(k)))
    ]
    ages = [k for k in free if is_age(table.names[k]) and table.is_numeric(k) and not wandering(k)]
    return next(iter([k for k in named if k in dated] + dated + named + ages), None)


def _unnamed_time(
    table: Table, free: list[int], labels: np.ndarray | None, options: ReadOptions, has_states: bool
) -> int | None:
    """The one column that rises as evenly as a clock does."""
    numeric = [k for k in free if table.is_numeric(k)]
    if len(numeric) + has_states < 2 or options.layout == "rows":
        return None
    steps = {
        k: steps_of(table.numbers(k), labels)
        for k in numeric
        if not wanders(steps_of(table.numbers(k)[:200], None if labels is None else labels[:200]))
    }
    rising = [
        k
        for k, own in steps.items()
        if not _NO_TIME.search(table.names[k]) and not counts_rows(table.numbers(k))
    ]
    clocks = [k for k in rising if rises_evenly(steps[k])]
    if len(clocks) > 1 and options.dt is None:
        likeliest = min(
            clocks, key=lambda k: (table.numbers(k)[0] != 0, np.std(steps[k]) / np.mean(steps[k]))
        )
        raise asking(
            f"In {table.source}, {' and '.join(map(table.title, clocks[:5]))} each rise as evenly as a clock. "
            "Name the time with time=...",
            time=table.key(likeliest),
        )
    if not clocks:
        _doubt_uneven_clock(table, [k for k in rising if len(steps[k]) > 20 and steps[k].min() > 0], options)
        return None
    own = steps[clocks[0]]
    multiples = own[own >= 0] / np.quantile(own[own > 0], 0.25, method="lower")
    # Given the step, a clock that was rounded too far or that jitters says no more than the rows do.
    unusable = multiples.min() == 0 or np.any(abs(multiples - multiples.round()) > 0.34)
    return None if options.dt is not None and unusable and own.min() >= 0 else clocks[0]


def _doubt_uneven_clock(table: Table, rising: list[int], options: ReadOptions) -> None:
    if rising and options.dt is None:
        raise asking(
            f"No column of {table.source} is named for the time, but {table.title(rising[0])} only ever rises. "
            "Name the time with time=..., or give the time between rows with dt=...",
            time=table.key(rising[0]),
        )
    if rising and options.state is None:
        warn(
            f"In {table.source}, {table.title(rising[0])} only ever rises. If it is the time, name it with time=... "
            "Otherwise name the states with state=..."
        )


def _repeats(table: Table, k: int) -> bool:
    column = table.column(k)
    return bool(column[:100].dropna().duplicated().any() or column.dropna().duplicated().any())


def _is_counter(table: Table, k: int) -> bool:
    if counts_rows(values := table.numbers(k)):
        return True
    if not (plain(table.names[k]) in (*_COUNTERS, "id") and table.has_names):
        return False
    values = values[~np.isnan(values)]
    return bool(np.all(values % 1 == 0) and len(np.unique(values)) == len(values))
