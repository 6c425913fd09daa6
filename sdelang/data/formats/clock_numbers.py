"""Times of day that loggers write as one number, such as 930 and 2350, perhaps beside a count of days."""

from dataclasses import replace

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.labels import plain
from sdelang.data.options import ReadOptions

_CLOCKS, _DAYS = ("time", "hhmm", "hrmn", "hourmin"), ("day", "doy", "day_of_year", "julday")
_DAY = 1440  # minutes


def interpret(table: Table, options: ReadOptions) -> tuple[Table, ReadOptions] | None:
    if options.time is not None or options.layout == "rows":
        return None
    table = table.without_empty_rows()
    clock, day = (
        next((k for k in table.filled[:40] if plain(table.names[k]) in names and table.is_numeric(k)), None)
        for names in (_CLOCKS, _DAYS)
    )
    if clock is None or (minutes := _minutes(table.numbers(clock))) is None:
        return None
    note = f"{table.title(clock)} was read as hours and minutes"
    if day is None:
        # Midnight has passed where the clock goes back after a step as short as any other.
        steps = np.diff(minutes, prepend=minutes[0])
        days = np.cumsum((steps < 0) & (steps + _DAY <= steps.max()))
    else:
        days, note = table.numbers(day), f"{note} within {table.title(day)}"
        table = replace(table, spent=table.spent | {day})
    seconds = 60 * (minutes + _DAY * (days - np.nanmin(days)))
    return table.with_column(clock, seconds, "time (s)").noting(note), replace(options, time=clock)


def _minutes(numbers: np.ndarray) -> np.ndarray | None:
    """Return the minutes since midnight, if the steps leap by 40 at two full hours or more, and are otherwise even."""
    if not 0 <= numbers[0] <= 2400 or numbers.max() > 2400:
        return None
    hours, rest = np.divmod(numbers, 100)
    if not np.all((numbers >= 0) & (rest < 60) & (rest % 1 == 0)):
        return None
    minutes = 60 * hours + rest
    steps, crossings = np.diff(minutes), np.diff(hours) == 1
    within = steps[(np.diff(hours) == 0) & (steps > 0)]
    even = (
        len(within) and np.count_nonzero(crossings) > 1 and np.median(steps[crossings]) == np.median(within)
    )
    return minutes if even else None
