"""Dates that are split over columns: year, month, day and so on, or a date beside a time of day."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sdelang.data.cells import Table
from sdelang.data.clocks import is_time
from sdelang.data.dates import holds_dates, holds_times_of_day, parsed_dates
from sdelang.data.labels import plain
from sdelang.data.options import ReadOptions

# In order, since mm is the month before the day and the minute after it.
_PARTS = {
    "year": ("year", "yr", "yy", "yyyy"),
    "month": ("month", "mon", "mo", "mm", "mn"),
    "day": ("day", "dy", "dd", "da", "doy", "day_of_year"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mm", "mn", "mi"),
    "second": ("second", "sec", "ss"),
}
_MOST = {"month": 12, "day": 366, "hour": 24, "minute": 59, "second": 61}
_LEAP = 2000  # stands for the year, if there is none and the dates have a 29 February


def interpret(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    if options.layout == "rows" or (table := table.without_empty_rows()).frame.empty:
        return None
    if parts := _named_parts(table) or _leading_parts(table):
        if "year" not in parts and (options.time, options.path) != (None, None):
            return None
        if options.time is not None and options.time not in (parts["year"], table.names[parts["year"]]):
            return None
        others = (k for k in table.filled if k not in parts.values())
        if options.time is None and any(is_time(table.names[k]) for k in others):
            return replace(table, spent=table.spent | set(parts.values())), options
        times, name, zero = _from_parts(table, parts)
        return _joined(replace(table, zero=zero), parts, times, name, options)
    first = table.filled[:20]
    hours = [k for k in first if holds_times_of_day(table, k)]
    days = [k for k in first if hours and k not in hours and holds_dates(table, k)]
    if not days or options.time is not None or not table.column(days[0]).duplicated().any():
        return None
    dates = parsed_dates(table, days[0], options.dayfirst) + parsed_dates(table, hours[0], None)
    return _joined(table, {"date": days[0], "time": hours[0]}, dates, "date", options)


def _joined(
    table: Table, parts: dict[str, int], times: object, name: str, options: ReadOptions
) -> tuple[Table, ReadOptions]:
    first, *others = parts.values()
    note = f"the time is made of {', '.join(table.title(k).removeprefix('column ') for k in parts.values())}"
    table = table.with_column(first, times, name).noting(note)
    return replace(table, spent=table.spent | set(others)), replace(options, time=first)


def _named_parts(table: Table) -> dict[str, int]:
    names = {k: plain(name).lstrip("#") for k, name in enumerate(table.names[:40])}
    found: dict[str, int] = {}
    for part, spellings in _PARTS.items():
        k = next((k for k, name in names.items() if name in spellings and k not in found.values()), None)
        if k is not None and table.is_numeric(k) and (part == "year" or _within(table, k, _MOST[part])):
            found[part] = k
        elif part not in ("year", "month"):
            break
    if "year" not in found:
        return found if {"month", "day"} <= found.keys() and _is_one_year(table, found) else {}
    quarter = next((k for k, name in names.items() if name in ("quarter", "qtr", "q")), None)
    if (
        list(found) == ["year"]
        and quarter is not None
        and table.is_numeric(quarter)
        and _within(table, quarter, 4)
    ):
        found["quarter"] = quarter
    return found if len(found) > 1 else {}


def _is_one_year(table: Table, parts: dict[str, int]) -> bool:
    """Return whether months and days are dates in order, and so need no year."""
    months, days = (table.numbers(parts[part]) for part in ("month", "day"))
    dates = pd.to_datetime({"year": np.full(len(days), _LEAP), "month": months, "day": days}, errors="coerce")
    return bool(dates.notna().all() and dates.is_monotonic_increasing and np.ptp(months))


def _leading_parts(table: Table) -> dict[str, int]:
    """Without a header: a year that repeats, and then numbers that tell its rows apart."""
    if any(table.names) or len(table.names) < 3 or not all(map(table.is_numeric, (0, 1))):
        return {}
    years = table.numbers(0)
    if not (1600 < years[0] < 2400 and _within(table, 0, 2400) and years.min() > 1600):
        return {}
    for count, part in enumerate(list(_PARTS)[1 : len(table.names) - 1], 2):
        if not (
            table.is_numeric(count - 1) and _within(table, count - 1, 31 if part == "day" else _MOST[part])
        ):
            break
        if not table.frame.iloc[:, :count].duplicated().any():
            return dict(zip(_PARTS, range(count), strict=False)) if len(set(years)) < len(years) else {}
    return {}


def _within(table: Table, k: int, most: int) -> bool:
    values = table.numbers(k)
    return bool(np.all((values >= 0) & (values <= most) & ((values % 1 == 0) | (most == 61))))


def _from_parts(table: Table, parts: dict[str, int]) -> tuple[object, str, float | None]:
    """Return the times, their name, and the date from which they count if they are seconds."""
    numbers = {part: table.numbers(k) for part, k in parts.items()}
    years = numbers.get("year")
    if years is None:
        years = np.array(_LEAP + (not np.any((numbers["month"] == 2) & (numbers["day"] == 29))))
    if "quarter" in parts:
        return years + (numbers["quarter"] - 1) / 4, "time (years)", None
    if "day" not in parts:
        return years + (numbers["month"] - 1) / 12, "time (years)", None
    years = np.where(years < 100, years + np.where(years < 50, 2000, 1900), years)
    months = ((years - 1970) * 12 + numbers.get("month", 1) - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (numbers["day"] - 1).astype("timedelta64[D]")
    for position in np.flatnonzero(days.astype("datetime64[M]") != months)[:1] if "month" in parts else ():
        table.refuse(parts["day"], position, "is no day of that month")
    elapsed = (days - days.min()).astype(float)
    if "hour" not in parts and "year" not in parts:
        return elapsed, "time (days)", None
    if "hour" not in parts:
        return pd.Series(days.astype("datetime64[s]"), table.frame.index), "date", None
    seconds = sum(
        numbers.get(part, 0) * size for part, size in (("hour", 3600), ("minute", 60), ("second", 1))
    )
    return (
        elapsed * 86400 + seconds,
        "time (s)",
        days.min().astype(float) * 86400 if "year" in parts else None,
    )
