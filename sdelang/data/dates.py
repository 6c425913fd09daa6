"""Columns of dates and times of day, as numbers."""

import re
import warnings

import numpy as np
import pandas as pd

from sdelang.data.cells import MISSING, Table

_THREE_NUMBERS = re.compile(r"\d{1,2}([-/.])\d{1,2}\1\d{2}(\d{2})?\b")
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|" + _THREE_NUMBERS.pattern)
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d\d", re.I)
_NAMED_FOR_DATES = re.compile(r"(.*[ _])?(date|day|month|yyyymm(dd)?)", re.I)
_TIME_OF_DAY = re.compile(r"\d+:\d\d:\d\d([.,]\d+)?")
_STAMPS = {14: "%Y%m%d%H%M%S", 12: "%Y%m%d%H%M", 10: "%Y%m%d%H", 8: "%Y%m%d", 6: "%Y%m"}


def holds_dates(table: Table, k: int) -> bool:
    if table.column(k).dtype.kind in "mM" or isinstance(table.column(k).dtype, pd.PeriodDtype):
        return True
    if table.column(k).dtype.kind in "fiubc":
        return _from_numbers(table, k) is not None
    texts = _first_texts(table, k)
    found = [_DATE.match(text) or _MONTH.search(text) or _TIME_OF_DAY.fullmatch(text) for text in texts]
    return sum(map(bool, found)) > len(found) / 2


def _first_texts(table: Table, k: int) -> list[str]:
    cells = (str(cell).strip() for cell in table.column(k)[:1000].dropna()[:40])
    return [cell for cell in cells if cell not in MISSING][:20]


def holds_times_of_day(table: Table, k: int) -> bool:
    texts = [] if table.column(k).dtype.kind in "fiubcmM" else _first_texts(table, k)
    return bool(texts) and all(re.fullmatch(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?", text) for text in texts)


def _from_numbers(table: Table, k: int) -> pd.Series | None:
    """Stamps such as 20240131235959; in a column that is named for dates, also 202401 or a spreadsheet's days."""
    column, named = table.column(k), _NAMED_FOR_DATES.fullmatch(table.names[k].strip().strip("<>"))
    if column.dtype.kind not in "fiu" or not (named or np.any(table.numbers(k)[:20] > 1e7)):
        return None
    numbers = pd.Series(table.numbers(k), table.frame.index)
    known = numbers.dropna()
    if known.empty:
        return None
    if "date" in table.names[k].casefold() and known.between(10_000, 80_000).all():
        return pd.to_datetime((numbers * 86_400_000).round(), unit="ms", origin="1899-12-30")
    digits = len(f"{known.iloc[0]:.0f}")
    if (
        digits not in _STAMPS
        or not (known // 10 ** (digits - 4)).between(1700, 2200).all()
        or (known % 1).any()
    ):
        return None
    # Seconds since 1970 have ten digits too, and a short run of any large numbers may pass for dates.
    if not named and digits != 14 and (digits == 10 or known.nunique() < 8):
        return None
    dates = _to_datetime(numbers.astype("Int64").astype("string"), _STAMPS[digits])
    return dates if dates.count() == len(known) else None


def parsed_dates(table: Table, k: int, dayfirst: bool | None) -> pd.Series:
    column = table.column(k)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if (dates := _from_numbers(table, k)) is not None:
        return dates
    return column if column.dtype.kind in "mM" else _parse(table, k, dayfirst)


def seconds_of(table: Table, k: int, dayfirst: bool | None) -> tuple[np.ndarray, float]:
    """Return the seconds since the earliest entry, and that entry in seconds since 1970."""
    column = parsed_dates(table, k, dayfirst)
    seconds = (column - column.min()).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    first = column.min()
    if pd.isna(first):
        return seconds, 0.0
    return seconds, first.total_seconds() if isinstance(first, pd.Timedelta) else first.timestamp()


def _parse(table: Table, k: int, dayfirst: bool | None) -> pd.Series:
    texts = table.texts(k)
    first = texts.dropna().iloc[0]
    if _TIME_OF_DAY.fullmatch(first) or holds_times_of_day(table, k):
        whole = texts.str.replace(",", ".").str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        parsed = pd.to_timedelta(whole, errors="coerce")
    elif _THREE_NUMBERS.match(first):
        parsed = _parse_in_order(table, k, texts, dayfirst)
    else:
        parsed = _to_datetime(texts, "ISO8601" if re.match(r"\d{4}-\d\d", first) else "mixed")
    for position in np.flatnonzero(parsed.isna() & texts.notna())[:1]:
        table.refuse(
            k, position, "is not a date like the others. Correct it, or write all dates as 2024-12-31"
        )
    return parsed


def _to_datetime(texts: pd.Series, form: str) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(texts, format=form, errors="coerce", utc=True)


def _is_monthly(day: pd.Series, month: pd.Series, year: pd.Series) -> bool:
    """Return whether dates fall on one day of evenly spaced months, over several years.

    Read the other way round, they would be the same few days of one month in each year.
    """
    steps = np.diff(np.unique((12 * year + month).dropna()))
    return bool(day.nunique() == 1 and year.nunique() > 1 and np.all(steps == steps[0]))


def _parse_in_order(table: Table, k: int, texts: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Dates like 1/2/1962. The whole column decides which number is the day, never a single cell."""
    parts = texts.str.extract(r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})\b[ ,T]*(.*)$")
    first, second, year = (parts[n].astype(float) for n in range(3))
    if dayfirst is None:
        dayfirst = bool((first > 12).any())
        ambiguous = (
            not dayfirst and not (second > 12).any() and (differ := (first != second) & first.notna()).any()
        )
        if ambiguous and (monthly := _is_monthly(first, second, year)) != _is_monthly(second, first, year):
            dayfirst = monthly
        elif ambiguous:
            table.refuse(
                k,
                int(np.argmax(differ)),
                "could have the day or the month first. Say which with dayfirst=True or False",
                # Whichever changes less often is the month.
                dayfirst=bool(first.diff().ne(0).sum() > second.diff().ne(0).sum()),
            )
    if (year < 100).any():
        # The century turns in the longest stretch of years that the data do not cover.
        seen = np.unique(year.dropna())
        oldest = seen[(np.argmax(np.diff(seen, append=seen[0] + 100)) + 1) % len(seen)]
        year = year.where(year >= 100, (year - oldest) % 100 + oldest + (1900 if oldest > 50 else 2000))
    day, month = (first, second) if dayfirst else (second, first)
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce", utc=True
    )
    if (parts[3].fillna("") == "").all():
        return dates
    return _to_datetime(dates.dt.strftime("%Y-%m-%d ") + parts[3].fillna(""), "mixed")
