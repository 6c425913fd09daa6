"""A table's times as numbers: their direction and unit, and the even steps that rounding hid."""

import re
from typing import NamedTuple

import numpy as np

from sdelang.data import times as clock
from sdelang.data.cells import Table
from sdelang.data.clocks import FRAMES, is_age
from sdelang.data.dates import holds_dates, seconds_of
from sdelang.data.labels import plain
from sdelang.data.options import ReadOptions, asking
from sdelang.data.summer_time import without_summer_time

_UNIT = re.compile(
    r"[(\[]([^\W\d]{1,12})[)\]]$|[_ /](s|sec|ms|us|ns|min|h|hr|d)$|^(seconds|days|year)$", re.I
)


class Stamps(NamedTuple):
    """The time of each row of a table, unless the rows are simply dt apart."""

    values: np.ndarray | None
    unit: str = ""
    epoch: clock.Epoch | None = None
    note: str = ""


def stamps_of(table: Table, k: int | None, options: ReadOptions) -> Stamps:
    if k is None:
        if options.dt is None:
            raise asking(
                f"No column of {table.source} is recognised as the time. Name it with time=..., "
                "or give the time between rows with dt=...",
                dt=1,
            )
        return Stamps(None)
    if options.backwards is None and is_age(table.names[k]):
        raise asking(
            f"The {table.title(k)} of {table.source} looks like an age, which runs against time: the larger, "
            "the earlier. If so, pass backwards=True. If it grows with time, pass backwards=False.",
            backwards=True,
        )
    if holds_dates(table, k):
        stamps = _dated(*seconds_of(table, k, options.dayfirst), in_days=True)
    elif table.zero is not None:
        stamps = _dated(table.numbers(k), table.zero, in_days=False)
    else:
        stamps = _numbered(table, k, options.dt)
    assert stamps.values is not None
    return Stamps(-stamps.values, stamps.unit) if options.backwards else stamps


def _dated(seconds: np.ndarray, zero: float, in_days: bool) -> Stamps:
    """Return the times in days if that is allowed and no step is shorter, and otherwise in seconds."""
    steps = np.diff(np.unique(seconds[~np.isnan(seconds)]))
    # A day is 23 hours long when the clocks go forward.
    if in_days and len(steps) and steps.min() >= 23 * 3600:
        return Stamps(seconds / clock.DAY, "days", clock.Epoch(zero, clock.DAY))
    if (true := without_summer_time(seconds, zero)) is None:
        return Stamps(seconds, "s", clock.Epoch(zero, 1.0))
    return Stamps(true, "s", clock.Epoch(zero, 1.0), "the hour of summer time was taken out")


def _numbered(table: Table, k: int, dt: float | None) -> Stamps:
    values = table.numbers(k)
    if plain(table.names[k]) in FRAMES:
        if table.frame_rate and dt is None:
            return Stamps(values / table.frame_rate, "s", None, f"{table.frame_rate:g} frames a second")
        return Stamps(values, "frames")
    units = (match[match.lastindex or 0] for text in table.headings(k) if (match := _UNIT.search(text)))
    return Stamps(_unrepeated(values, dt) if dt else values, next(units, ""))


def _unrepeated(stamps: np.ndarray, step: float) -> np.ndarray:
    """Times that were rounded until they repeat, if the rows are `step` apart to within that rounding."""
    gaps, even = np.diff(stamps), stamps[0] + step * np.arange(len(stamps))
    return (
        even if len(gaps) > 8 and gaps.min() == 0 and abs(stamps - even).max() <= 1.1 * gaps.max() else stamps
    )


def in_steps(table: Table, k: int, stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Times as multiples of the user's dt."""
    # Calendars skip weekends and have unequal months, so each date that occurs is one step.
    if holds_dates(table, k):
        return np.unique(stamps, return_inverse=True)[1].astype(float)
    gaps = clock.steps_within(stamps, lengths)
    if plain(table.names[k]) in FRAMES or not len(gaps):
        return stamps
    gaps = clock.steps_within(stamps := unrounded(stamps, lengths), lengths)
    counts, moves = np.zeros(len(gaps)), gaps > 0
    unit, counts[moves] = whole_steps(gaps[moves])
    if np.any(abs(gaps / np.quantile(gaps[moves], 0.25, method="lower") - counts) > 0.34):
        raise asking(
            f"The times in {table.title(k)} of {table.source} are uneven, so no single dt "
            "describes them. Leave dt out to use them as they are.",
            dt=None,
        )
    firsts = np.cumsum(lengths) - lengths
    return _counted(counts, lengths) + np.repeat((stamps[firsts] / unit).round(), lengths)


def whole_steps(gaps: np.ndarray) -> tuple[float, np.ndarray]:
    """The usual step, and how many of it each gap is."""
    rough = np.quantile(gaps, 0.25, method="lower")
    counts = np.maximum((gaps / gaps[gaps < 1.6 * rough].mean()).round(), 1)
    return float(gaps.sum() / counts.sum()), counts


def _counted(counts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The steps from the start of its path to each point."""
    firsts, taken = np.cumsum(lengths) - lengths, np.zeros(lengths.sum())
    taken[np.delete(np.arange(len(taken)), firsts)] = counts
    taken = np.cumsum(taken)
    return taken - np.repeat(taken[firsts], lengths)


def unrounded(stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """0.033, 0.067, 0.1 are steps of 1/30. Times move only if that explains each to its last digit."""
    if lengths.min() == lengths.max() and np.all((table := stamps.reshape(len(lengths), -1))[1:] == table[0]):
        shared = _on_a_grid(table[0], lengths[:1])
        return stamps if shared is None or np.shares_memory(shared, stamps) else np.tile(shared, len(lengths))
    distinct, places = np.unique(stamps, return_inverse=True)
    shared = _on_a_grid(distinct, np.array([len(distinct)]))
    if shared is not None:
        return shared[places]
    own = _on_a_grid(stamps, lengths) if len(lengths) > 1 else None
    return stamps if own is None else own


def _on_a_grid(stamps: np.ndarray, lengths: np.ndarray) -> np.ndarray | None:
    gaps = clock.steps_within(stamps, lengths)
    if len(gaps) < 5 or not gaps.all():
        return None
    if np.ptp(gaps) <= 1e-9 * gaps[0] + 4 * np.spacing(max(stamps.max(), -stamps.min())):
        return stamps
    step, counts = whole_steps(gaps)
    if np.all(abs(gaps - step * counts) <= 1e-9 * step + 4 * np.spacing(abs(stamps).max())):
        return stamps
    taken = _counted(counts, lengths)
    firsts = np.cumsum(lengths) - lengths
    # A clock that was kept in single precision may be printed to more digits than it has.
    rounding = np.maximum(_last_digit(stamps), np.minimum(3e-7 * abs(stamps), 1e-3 * step))
    if rounding.max() > step / 2.4 or np.mean(counts == 1) < 0.5:
        return None
    weights = 1 / np.maximum(rounding, 1e-3 * rounding.max()) ** 2

    def centred(values: np.ndarray) -> np.ndarray:
        return values - np.repeat(
            np.add.reduceat(weights * values, firsts) / np.add.reduceat(weights, firsts), lengths
        )

    along, since = centred(taken), centred(stamps - np.repeat(stamps[firsts], lengths))
    misses = since - along * (weights * along @ since) / (weights * along @ along)
    return (
        stamps - misses if np.all(abs(misses) <= 0.75 * np.maximum(rounding, 1e-3 * rounding.max())) else None
    )


def _last_digit(stamps: np.ndarray) -> np.ndarray:
    """The size of each number's last digit: for fixed decimals, for fixed significant digits, or in float32."""
    sizes = 10.0 ** np.floor(np.log10(np.maximum(abs(stamps), 1e-300)))
    some = slice(None, None, len(stamps) // 5000 + 1)

    def finest(scales: np.ndarray) -> np.ndarray:
        for digits in range(14):
            scaled = stamps[some] / scales[some] * 10.0**digits
            if np.all(abs(scaled - scaled.round()) <= 1e-15 * abs(scaled) + 1e-9):
                return scales / 10.0**digits
        return np.zeros(len(stamps))

    with np.errstate(over="ignore"):
        single = stamps.astype(np.float32)
    in_single = (
        2 * np.spacing(abs(single)).astype(float) if np.array_equal(single, stamps) else np.zeros(len(stamps))
    )
    return np.max([finest(np.ones(len(stamps))), finest(sizes), in_single], axis=0)
