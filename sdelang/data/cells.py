"""The cells of a table, as numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from sdelang.errors import DataError

_WORDS = ("na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "<na>", "nd")
MISSING = frozenset(
    {"", ".", "..", "-", "--", "—", "–", "?", "NaN", "NaT", r"\N"}
    | {form for word in _WORDS for form in (word, word.upper(), word.title())}
)
_VALUE = re.compile(
    r"[-+−]?([.,]?\d[\d.,' \xa0\u202f]*([eEdD][-+]?\d+)?|inf(inity)?)|\d{1,4}[-/.:]\d.*", re.I
)
_MARK = re.compile(r"\s*([$€£¥₹%])\s*")
_GROUPED = r"[-+]?\d{{1,3}}(?:{0}\d{{3}})+"


def looks_like_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day."""
    return bool(_VALUE.fullmatch(_MARK.sub("", cell.strip(), count=1)))


def _unmarked(texts: pd.Series) -> pd.Series:
    """Without the sign of a currency or of percent that most cells have. The others are then no numbers."""
    marks = texts.dropna()[:1000].str.extract(_MARK)[0]
    if 2 * marks.count() <= len(marks):
        return texts
    mark = marks.mode()[0]
    bare = texts.str.replace(rf"\s*{re.escape(mark)}\s*", "", n=1, regex=True)
    return bare.mask(~texts.str.contains(mark, regex=False, na=True), "unmarked")


@dataclass(frozen=True)
class Table:
    """A frame whose index is the line or row that each record came from. A name may be empty."""

    frame: pd.DataFrame
    source: str
    unit: str  # "line" or "row"
    subheads: tuple[Sequence[str], ...] = ()  # further lines of the header, such as units

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def headings(self, k: int) -> list[str]:
        return [self.names[k], *(row[k].strip() for row in self.subheads if k < len(row))]

    def column(self, k: int) -> pd.Series:
        return self.frame.iloc[:, k]

    def title(self, k: int) -> str:
        return f"column {self.names[k]!r}" if self.names[k] else f"column {k}"

    def place(self, position: int) -> str:
        return f"{self.source}, {self.unit} {self.frame.index[position]}"

    def texts(self, k: int) -> pd.Series:
        """The cells as trimmed text, with NA for the missing ones."""
        texts = self.column(k).astype("string").str.strip()
        return texts.mask(texts.isin(MISSING))

    def is_numeric(self, k: int) -> bool:
        """Whether the column is meant as numbers, though some cells may not be."""
        if self.column(k).dtype.kind in "fiubcmM":
            return self.column(k).dtype.kind in "fiu"
        texts = _unmarked(self.texts(k).dropna()[:1000])
        return bool(np.isfinite(self._convert(texts)).mean() > 0.5) if len(texts) else True

    def numbers(self, k: int) -> np.ndarray:
        if self.column(k).dtype.kind in "fiu":
            return self.column(k).to_numpy(dtype=float, na_value=np.nan)
        texts = _unmarked(self.texts(k))
        values = self._convert(texts)
        for position in np.flatnonzero(np.isnan(values) & texts.notna().to_numpy())[:1]:
            self.refuse(k, position, "is not a number. Correct it, or leave the cell empty if it is missing")
        with_comma = texts[texts.str.contains(",", na=False)]
        if len(with_comma) and not texts.str.contains(".", regex=False).any():
            unclear = with_comma.str.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}").all()
            if unclear and not self._comma_is_decimal():
                position = int(np.argmax(texts.str.contains(",", na=False)))
                self.refuse(
                    k,
                    position,
                    "could have a decimal comma or a thousands separator. Save it with a decimal point",
                )
        return values

    def _comma_is_decimal(self) -> bool:
        """Whether some other cell settles it: 0,125 and 1,5 are never thousands."""
        pattern = r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,})|\d{4,},\d+)"
        return any(_unmarked(self.texts(k)).str.fullmatch(pattern).any() for k in range(len(self.names)))

    def refuse(self, k: int, position: int, problem: str) -> NoReturn:
        cell = str(self.column(k).iloc[position])[:40]
        raise DataError(f"{self.place(position)}: {cell!r} in {self.title(k)} {problem}.")

    def _convert(self, texts: pd.Series) -> np.ndarray:
        texts = texts.str.replace("−", "-").str.replace(r"(?<=\d)[ '’\xa0\u202f](?=\d{3}\b)", "", regex=True)
        texts = texts.str.replace(r"(?<=\d)[dD](?=[-+]?\d+$)", "e", regex=True)
        if texts.str.contains(",", na=False).any():
            grouped = (
                texts[texts.str.contains(",", na=False)]
                .str.fullmatch(_GROUPED.format(",") + r"(\.\d*)?")
                .all()
            )
            if (
                grouped
                and texts.str.contains(r"\.\d|,.*,", na=False).any()
                and not texts.str.contains(r"\..*,", na=False).any()
            ):
                texts = texts.str.replace(",", "")
            else:
                texts = texts.str.replace(r"\.(?=\d{3}(\.\d{3})*(,|$))", "", regex=True).str.replace(",", ".")
        return np.array([_number(text) for text in texts.fillna("")], dtype=float)


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan
