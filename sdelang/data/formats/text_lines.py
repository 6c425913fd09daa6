"""The lines of a text table: their separator, which of them hold the names, and where the values start."""

import csv
import functools
import itertools
import re
from collections import Counter
from dataclasses import dataclass

from sdelang.data.cells import MISSING, looks_like_value
from sdelang.errors import DataError

# In order of preference. A comma comes late, since it may be a decimal mark. " " is any blank.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SPOILT = re.compile(r"\d[.,．]\d|^#[A-Z]")
_DATE = re.compile(r"\d{4}[-/]\d\d|\d\d?[-/.]\d\d?[-/.]\d{4}")
_CELL = r"""(?<![^\s;|"])[-+]?(?:{})(?![^\s;|"])"""
# 0,125 and 1,5 are never thousands, and neither are 0.125 and 1.5.
_DECIMAL = r"0{0}\d+|\d+{0}(?:\d\d?|\d{{4,}})|\d{{4,}}{0}\d+"
_WITH_COMMA, _WITH_POINT = (re.compile(_CELL.format(_DECIMAL.format(mark))) for mark in (",", r"\."))
_THOUSANDS = re.compile(_CELL.format(r"[1-9]\d{0,2}(?:\.\d{3})+"))
COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV|VALUE|NUM|REF|NAME|NULL)|%|//)")


@dataclass(frozen=True)
class Line:
    number: int
    cells: list[str]

    @functools.cached_property
    def has_values(self) -> bool:
        return any(map(looks_like_value, self.cells))

    @functools.cached_property
    def words(self) -> int:
        return sum(not looks_like_value(cell) and cell.strip() not in MISSING for cell in self.cells)


def cells_of(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True)) or [""]
    except csv.Error:
        return [line]


def has_decimal_commas(lines: list[str], separator: str) -> bool:
    return separator != "," and any(_WITH_COMMA.search(line) for line in lines[:200] + lines[-200:])


def ungrouped(lines: list[str], separator: str) -> list[str]:
    """Return the lines with 1.200 as 1200, if the decimal mark is a comma throughout."""
    if not has_decimal_commas(lines, separator) or _WITH_POINT.search(text := "\n".join(lines)):
        return lines
    return _THOUSANDS.sub(lambda cell: cell[0].replace(".", ""), text).split("\n")


def separator_of(lines: list[str]) -> str:
    """The first separator that splits nearly all lines, and leaves values in the cells."""
    lines = lines[-200:]
    for separator in _SEPARATORS:
        rows = [cells_of(line, separator) for line in lines]
        split = sum(len(row) > 1 for row in rows) > len(rows) / 2
        if split and any(looks_like_value(cell) for row in rows for cell in row):
            return separator
    return ";"


def without_notes(rows: list[Line]) -> list[Line]:
    """Return the rows less any notes between the names and dated rows, as central banks write them."""
    first = next((k for k, row in enumerate(rows) if _DATE.match(row.cells[0].strip())), 0)
    width = len(rows[first].cells) if rows else 0
    above = list(itertools.takewhile(lambda row: len(row.cells) == width, rows[:first][::-1]))[::-1]
    names = next(
        (k for k, row in enumerate(above) if not row.has_values and row.words >= max(width - 2, 1)), first
    )
    notes = above[names + 1 :]
    if any(row.has_values for row in notes) and not any(re.search(r"\d", row.cells[0]) for row in notes):
        return rows[: first - len(notes)] + rows[first:]
    return rows


def first_row_of_values(rows: list[Line], source: str) -> int:
    """Titles may hold numbers too, but they are not as wide as the table, or not as full of them."""
    valued = [row for row in rows if row.has_values]
    if not valued:
        raise DataError(f"{source} has no rows of numbers. Expected a table with a column for each state.")
    width = Counter(len(row.cells) for row in valued).most_common(1)[0][0]
    words = Counter(row.words for row in valued).most_common(1)[0][0]
    for k, row in enumerate(rows):
        if len(row.cells) == width and _is_calendar(row) and k + 1 < len(rows):
            return k + 1
        if k > 0 and _is_full(rows[k - 1], width, words):
            break
    for k, row in enumerate(rows):
        blank = all(cell.strip() in MISSING for cell in row.cells)
        under_header = k > 0 and rows[k - 1].words > max(words, (width - 1) // 2, 1 if width > 1 else 0)
        under_header = under_header and row.words < rows[k - 1].words
        # A value with a mistake in it must not make its row pass for a header.
        spoilt = sum(bool(_SPOILT.search(cell)) and not looks_like_value(cell) for cell in row.cells)
        values = sum(map(looks_like_value, row.cells)) if spoilt == 1 else 0
        if (blank and under_header) or (
            values
            and len(row.cells) == width == values + 1 + words
            and k + 1 < len(rows)
            and values >= width / 3
        ):
            return k
        if row.has_values and (under_header or (len(row.cells) >= width and row.words <= words)):
            return k
    return rows.index(valued[0])


def _is_full(row: Line, width: int, words: int) -> bool:
    return row.has_values and len(row.cells) >= width and row.words <= words


def _is_calendar(row: Line) -> bool:
    """Return whether a row is some names and then successive years or dates, so that it heads a path in each row."""
    times = [cell.strip() for cell in row.cells if looks_like_value(cell)]
    if len(times) < max(len(row.cells) / 2, 4) or looks_like_value(row.cells[0]):
        return False
    if all(re.fullmatch(r"(1[6-9]|2[0-3])\d\d", cell) for cell in times):
        return len({int(b) - int(a) for a, b in itertools.pairwise(times)} - {1, 5, 10}) == 0
    return all(re.match(r"\d{4}-\d\d|\d\d?([-/.])\d\d?\1\d\d", cell) for cell in times)


def aligned_names(lines: list[str]) -> list[str] | None:
    """Names with blanks in them, perhaps over several lines, by where they stand above the last line's values."""
    *above, values = (line.expandtabs() for line in lines)
    centres = [sum(own.span()) / 2 for own in re.finditer(r"\S+", values)]
    phrases = [list(re.finditer(r"\S+(?: \S+)*", line)) for line in above]
    if not above or len(phrases[-1]) != len(centres) or len(centres) < 2:
        return None
    stack = list(
        itertools.takewhile(
            lambda own: len(own) > 1 or (own[0].start() > centres[0] and len(own[0][0]) < 16), phrases[::-1]
        )
    )
    if len(above[-1].split()) == len(centres) and not any(" " in own[0] for line in stack for own in line):
        return None
    names = [[own[0]] for own in stack[0]]
    for own in itertools.chain.from_iterable(stack[1:]):
        names[min(range(len(centres)), key=lambda k: abs(centres[k] - sum(own.span()) / 2))].insert(0, own[0])
    return [" ".join(own) for own in names]


def header_of(rows: list[Line], first: int, numbered: list[tuple[int, str]], separator: str) -> Line | None:
    """The top line of the names above the values. Further lines of it hold units or aliases."""
    width = len(rows[first].cells) - (rows[first].cells[-1] == "" and len(rows[first].cells) > 1)
    above = [row for row in rows[:first] if any(cell.strip() for cell in row.cells)]
    header = None
    # Between blanks, a line of units is short of the columns that have none.
    if (
        separator == " "
        and len(above) > 1
        and above[-2].words == len(above[-2].cells) == width > len(above[-1].cells)
    ):
        above.pop()
    for row in reversed(above):
        filled = sum(bool(cell.strip()) for cell in row.cells)
        title = header is not None and (width == 1 or filled < max(width - 1, 2) or row.has_values)
        prose = header is not None and separator == " " and len(row.cells) > len(header.cells)
        if len(row.cells) < width or title or prose:
            break
        header = row
    if header is None:
        # numpy.savetxt writes the names as a comment, and some agencies write their units in a second.
        for n, line in reversed([(n, line) for n, line in numbered if n < rows[first].number][-2:]):
            cells = cells_of(COMMENT.sub("", line, count=1).strip(), separator)
            cells = cells[0].split() if len(cells) == 1 and separator == "\t" else cells
            if not (
                COMMENT.match(line) and len(cells) == width and all(" " not in own.strip() for own in cells)
            ):
                break
            if header is None or (width > 3 and Line(n, cells).words >= width - 1 and re.match(r"#\w", line)):
                header = Line(n, cells)
    return header
