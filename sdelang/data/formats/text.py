"""Delimited text as people save it: the encoding, the separator, and where the table starts."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sdelang.data.cells import MISSING, Table, looks_like_value
from sdelang.data.encoding import decode, marked_encoding
from sdelang.data.formats.text_lines import (
    COMMENT,
    Line,
    aligned_names,
    cells_of,
    first_row_of_values,
    header_of,
    separator_of,
    ungrouped,
    without_notes,
)
from sdelang.errors import DataError

_LINES_EXAMINED, _SIZE_EXAMINED, _FEWEST_LINES = 2000, 12_000, 12
_MOST_LINES_IN_A_CELL, _LONGEST_FOOTER = 10, 200
_OPENS, _CLOSES = re.compile(r'(^|[,;|\t])"([^"]|"")*$'), re.compile(r'([^"]|"")*"([,;|\t]|$)')
# Older pandas misreads the last digit unless asked not to.
EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if int(pd.__version__.split(".")[0]) < 3 or pd.__version__.startswith("3.0")
    else {}
)
_FRAME_RATE = re.compile(r"(?i)\b(?:frame[ _]?rate|fps)\W{1,4}(\d+\.?\d*)|(\d+\.?\d*) ?fps\b")


@dataclass(frozen=True)
class Layout:
    source: str
    unit: str
    separator: str
    width: int
    start: int  # the first line of values
    header: list[list[str]]  # the names, and any further lines
    regular: bool  # whether the rows that were examined all have every cell
    words: int  # the most cells of a row that are no values, but for rare ones
    tag: str | None  # the word that starts every row, if any
    frame_rate: float | None  # if a line above the table gives one

    @classmethod
    def of(cls, lines: list[str], source: str, unit: str) -> "Layout":
        numbered = [(n, line) for n, line in enumerate(lines[:_LINES_EXAMINED], 1) if line.strip()]
        body = [(n, line) for n, line in numbered if not COMMENT.match(line)]
        # Long lines show the layout sooner.
        sizes = itertools.accumulate(len(line) for _, line in body)
        body = body[: max(sum(size < _SIZE_EXAMINED for size in sizes), _FEWEST_LINES)]
        separator = separator_of([line for _, line in body])
        rows = [Line(n, cells_of(line, separator)) for n, line in body]
        rows = without_notes(rows)
        first = first_row_of_values(rows, source)
        header = header_of(rows, first, numbered, separator)
        if separator == " " and (
            stacked := aligned_names([line for _, line in body[max(first - 5, 0) : first + 1]])
        ):
            header = Line(rows[first].number, stacked)
        width = max(len(rows[first].cells), len(header.cells) if header else 0)
        heads = (
            [
                header.cells,
                *(
                    row.cells
                    for row in rows[:first]
                    if row.number > header.number and (separator != " " or len(row.cells) >= width)
                ),
            ]
            if header
            else []
        )
        below = [row for row in rows[first:] if row.has_values] or rows[first:]
        regular = len(below) > 2 and sum(len(row.cells) < width for row in below[:-1]) <= len(below) // 10
        words = sorted(row.words for row in below if len(row.cells) >= len(rows[first].cells))
        tag, count = Counter(row.cells[0] for row in below).most_common(1)[0]
        tagged = count > max(len(below) - 3, 2) and not looks_like_value(tag)
        most = words[len(words) * 3 // 4] if words else width
        rate = _FRAME_RATE.search("\n".join(lines[: rows[first].number - 1]))
        return cls(
            source,
            unit,
            separator,
            width,
            rows[first].number,
            heads,
            regular,
            most,
            tag if tagged else None,
            float(rate[1] or rate[2]) or None if rate else None,
        )

    def footer(self, lines: list[str]) -> list[str]:
        """The last lines, if they are remarks. One lone number just above them is their first line."""
        remarks = 0
        for count, line in enumerate(reversed(lines[-_LONGEST_FOOTER:]), 1):
            row = Line(0, [cell for cell in cells_of(line, self.separator) if cell.strip()])
            if COMMENT.match(line) or not row.cells:
                continue
            if not self._is_remark(row):
                lone = remarks and len(row.cells) == 1 and self.width > 2 and self.regular
                return lines[len(lines) - (count if lone else remarks) :]
            remarks = count
        return []

    def _is_remark(self, row: Line) -> bool:
        """A row with a mistake in it, or one that was cut short, is none."""
        if self.tag and len(row.cells) < self.width and not self.tag.startswith(row.cells[0]):
            return True
        if row.words <= self.words:
            return False
        if self.width == 1:
            return (
                " " in row.cells[0].strip()
                or len(row.cells) > 1
                or row.cells[0].strip().casefold() in ("end", "eof")
            )
        in_prose = self.separator == " " and row.words > self.words + 1
        return in_prose or (
            not looks_like_value(row.cells[0]) and (len(row.cells) != self.width or not row.has_values)
        )

    def framed(self, frame: pd.DataFrame, footer: list[str]) -> Table:
        # An apostrophe is how a spreadsheet is told that a name is no formula.
        names = [re.sub(r"^'(?='*[-=+@])", "", name.strip()) for row in self.header[:1] for name in row]
        frame.columns = (names + [""] * frame.shape[1])[: frame.shape[1]]
        # NOAA gives its code for a missing value on the footer's first line.
        codes = tuple(float(line) for line in footer[:1] if re.fullmatch(r"\s*-9[9.]*0*\s*", line))
        notes = (f"a footer of {len(footer)} {self.unit}(s) was skipped",) if footer else ()
        return Table(
            frame,
            self.source,
            self.unit,
            tuple(self.header[1:]),
            notes=notes,
            codes=codes,
            frame_rate=self.frame_rate,
        )

    def table(self, lines: list[str], first: int, ended: bool) -> Table:
        """`first` is the number of the first of these lines, and `ended` says whether the last has its line break."""
        if footer := self.footer(lines):
            lines, ended = lines[: -len(footer)], True
        cells = len(cells_of(lines[-1], self.separator))
        # Long tables repeat their header, and so do files that were joined.
        again = {
            own
            for own in lines[: max(self.start - first, 0)]
            if self.header and cells_of(own, self.separator) in self.header
        }
        if self.regular and cells < self.width and not ended and not COMMENT.match(lines[-1]):
            raise DataError(
                f"{self.source}, line {first + len(lines) - 1}: the file ends after {cells} of {self.width} cells, "
                "so it seems cut short. Restore it, or delete that line."
            )
        # A blank line in a lone column is a missing value. Elsewhere it is layout.
        kept = [
            n
            for n, line in enumerate(lines, first)
            if n >= self.start
            and (line.strip() or self.width == 1)
            and not COMMENT.match(line)
            and line not in again
        ]
        rows = ungrouped([lines[n - first] for n in kept], self.separator)
        frame = _parse_rows(rows, kept, self.separator, self.width, bool(self.header), self.source)
        return self.framed(frame, footer)


def _unbroken(lines: list[str]) -> list[str]:
    """With each quoted cell on one line. Comments fill the places left, so that line numbers hold."""
    odd = [n for n, line in enumerate(lines) if '"' in line and line.count('"') % 2]
    for first, last in itertools.pairwise(odd):
        if (
            last - first < _MOST_LINES_IN_A_CELL
            and _OPENS.search(lines[first])
            and _CLOSES.match(lines[last])
        ):
            lines[first : last + 1] = [" ".join(lines[first : last + 1]), *["#"] * (last - first)]
    return lines


def parse_text(text: str, source: str, unit: str = "line") -> Table:
    lines = _unbroken(text.rstrip().split("\n"))
    return Layout.of(lines, source, unit).table(lines, 1, ended=text[-1:].isspace() or unit != "line")


def text_blocks(file: Path, rows: int) -> Iterator[Table]:
    """The same table, so many lines at a time."""
    with open(file, "rb") as opened:
        head = opened.read(1 << 16)
    encoding = marked_encoding(head)
    if encoding is None:
        decode(head, str(file))
    with open(
        file, encoding=encoding or "utf-8", errors="replace" if encoding else "sdelang.windows"
    ) as text:
        layout, first = None, 1
        while lines := list(itertools.islice(text, max(rows, _LINES_EXAMINED if layout is None else 1))):
            ended = lines[-1].endswith("\n")
            lines = _unbroken([line.rstrip("\n") for line in lines])
            layout = layout or Layout.of(lines, str(file), "line")
            if any(line.strip() and not COMMENT.match(line) for line in lines):
                yield layout.table(lines, first, ended)
            first += len(lines)


def _parse_rows(
    lines: list[str], numbers: list[int], separator: str, width: int, named: bool, source: str
) -> pd.DataFrame:
    if separator == " ":
        counts = [len(line.split()) if '"' not in line else len(cells_of(line, " ")) for line in lines]
    else:
        counts = [
            line.count(separator) + 1 if '"' not in line else len(cells_of(line, separator)) for line in lines
        ]
    for line, number, count in zip(lines, numbers, counts, strict=True):
        cells = cells_of(line, separator) if count > width else []
        # Between blanks, a word after a whole row of values is a remark, such as Provisional.
        remark = (
            separator == " "
            and cells
            and not Line(0, cells[:width]).words
            and all(map(str.isalpha, cells[width:]))
        )
        extra = not remark and any(cell.strip() for cell in cells[width:])
        # Between blanks, nothing shows which of the cells is the absent one.
        if extra or (count < width and separator == " " and named):
            raise DataError(
                f"{source}, line {number}: {count} cells, where the table has {width} columns. "
                "Quote cells that hold the separator, and write NaN for a missing value."
            )
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(line or '""' for line in lines)),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(max(width, *counts)),
            na_values=list(MISSING),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            **EXACT_FLOATS,
            low_memory=False,
        )
    except pd.errors.ParserError:
        frame = pd.DataFrame()
    if len(frame) != len(numbers):
        number = next((n for line, n in zip(lines, numbers, strict=True) if line.count('"') % 2), numbers[-1])
        raise DataError(f"{source}, line {number}: a quote is not closed. Keep each row on one line.")
    frame.index = numbers
    return frame.iloc[:, :width]
