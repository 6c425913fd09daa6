"""The cells of a table, as numbers."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sdelang.data.options import asking

_WORDS = ("na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "#n/a", "<na>", "nd")
MISSING = frozenset(
    {"", ".", "..", "-", "--", "---", "—", "–", "?", "NaN", "NaT", r"\N"}
    | {"*" * count for count in range(1, 13)}
    | {form for word in _WORDS for form in (word, word.upper(), word.title())}
)
_VALUE = re.compile(
    r"[-+−]?([.,]?\d[\d.,' \xa0\u202f]*([eEdD][-+]?\d+)?|inf(inity)?)|\d{1,4}[-/.:]\d.*", re.I
)
# These are missing among numbers, but may be names elsewhere.
_MISSING_NUMBERS = ("M", "MM")
_BRACKETED = r"^\((.+)\)$"
_FOOTNOTE = r"(?<=\d)[*#†]{1,3}$"
_MARK = re.compile(r"\s*([$€£¥₹%])\s*")
_GROUPED = r"[-+]?\d{{1,3}}(?:{0}\d{{3}})+"


def looks_like_value(cell: str) -> bool:
    """Whether a cell holds a number, a date or a time of day."""
    bare = _MARK.sub("", cell.strip().rstrip("*#†"), count=1)
    return bool(_VALUE.fullmatch(bare[1:-1] if bare[:1] + bare[-1:] == "()" else bare))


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
    program: str = ""  # that wrote it, if its conventions were recognised
    notes: tuple[str, ...] = ()  # what was done to it, for the reader of the result
    spent: frozenset[int] = (
        frozenset()
    )  # columns that have been made into others, or that are known to be no states
    frames: int | None = None  # the column of frame numbers, if a frame without a row is a gap
    roles: Mapping[str, Any] = field(default_factory=dict)  # arguments of `read` that the format settles
    members: str | None = None  # the column of particles, unless the user takes them as paths
    codes: tuple[float, ...] = ()  # for missing values, if the file declares them
    frame_rate: float | None = None  # in frames a second, if the file declares it
    zero: float | None = None  # the date at which a time in seconds starts, in seconds since 1970
    beside: Mapping[int, str] = field(
        default_factory=dict
    )  # what the columns hold that are known to be no states
    lenient: bool = (
        False  # whether a cell that is no number counts as missing, as when a column is only looked at
    )

    @functools.cached_property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @functools.cached_property
    def has_names(self) -> bool:
        return any(self.names)

    def renamed(self, names: Mapping[int, str]) -> "Table":
        labels = [names.get(k, name) for k, name in enumerate(self.names)]
        return replace(self, frame=self.frame.set_axis(labels, axis=1))

    def with_column(self, k: int, values: Any, name: str) -> "Table":
        frame = self.frame.copy(deep=False)
        frame.isetitem(k, values)
        return replace(self, frame=frame).renamed({k: name})

    def without_empty_rows(self) -> "Table":
        if not self.column(0).hasnans:
            return self
        return replace(self, frame=self.frame.dropna(how="all"))

    def noting(self, note: str) -> "Table":
        return replace(self, notes=(*self.notes, note))

    def key(self, k: int) -> str | int:
        """What a user would call it in an argument."""
        return self.names[k] if self.names[k] and self.names.count(self.names[k]) == 1 else k

    def headings(self, k: int) -> list[str]:
        return [self.names[k], *(row[k].strip() for row in self.subheads if k < len(row))]

    def column(self, k: int) -> pd.Series:
        return self._columns[k]

    @functools.cached_property
    def _columns(self) -> list[pd.Series]:
        return [column for _, column in self.frame.items()]

    @functools.cached_property
    def _kinds(self) -> list[str]:
        return [own.kind for own in self.frame.dtypes]

    @functools.cached_property
    def filled(self) -> list[int]:
        """The columns that hold anything, and are not spent."""
        return [
            k for k in np.flatnonzero(self.frame.notna().any().to_numpy()).tolist() if k not in self.spent
        ]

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
        if (kind := self._kinds[k]) in "fiubcmM":
            return kind in "fiu"
        texts = self.column(k).dropna()[:1000].astype("string").str.strip()
        texts = _unmarked(texts[~texts.isin([*MISSING, *_MISSING_NUMBERS])])
        return bool(np.isfinite(self._convert(texts)).mean() > 0.5) if len(texts) else True

    def numbers(self, k: int) -> np.ndarray:
        if k not in self._numbers:
            self._numbers[k] = self._as_numbers(k)
        return self._numbers[k]

    @functools.cached_property
    def _numbers(self) -> dict[int, np.ndarray]:
        return {}

    def _as_numbers(self, k: int) -> np.ndarray:
        if self.column(k).dtype.kind in "fiu":
            return self.column(k).to_numpy(dtype=float, na_value=np.nan)
        texts = self.texts(k)
        texts = _unmarked(texts.mask(texts.isin(_MISSING_NUMBERS)))
        values = self._convert(texts)
        if self.lenient:
            return values
        for position in np.flatnonzero(np.isnan(values) & texts.notna().to_numpy())[:1]:
            self.refuse(
                k,
                position,
                "is not a number. Correct it, or declare it with missing=[...] if it marks a missing value",
            )
        with_comma = texts[texts.str.contains(",", na=False)]
        if len(with_comma) and not texts.str.contains(".", regex=False).any():
            unclear = with_comma.str.fullmatch(r"[-+(]?[1-9]\d{0,2},\d{3}\)?").all()
            if unclear and not self._comma_is_decimal:
                position = int(np.argmax(texts.str.contains(",", na=False)))
                self.refuse(
                    k,
                    position,
                    "could have a decimal comma or a thousands separator. Save it with a decimal point",
                )
        return values

    @functools.cached_property
    def _comma_is_decimal(self) -> bool:
        """Whether some other cell settles it: 0,125 and 1,5 are never thousands."""
        pattern = r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,})|\d{4,},\d+)"
        return any(_unmarked(self.texts(k)).str.fullmatch(pattern).any() for k in range(len(self.names)))

    def refuse(self, k: int, position: int, problem: str, **answer: Any) -> NoReturn:
        cell = str(self.column(k).iloc[position])[:40]
        raise asking(f"{self.place(position)}: {cell!r} in {self.title(k)} {problem}.", **answer)

    def _convert(self, texts: pd.Series) -> np.ndarray:
        texts = texts.str.replace(_FOOTNOTE, "", regex=True).str.replace(_BRACKETED, r"-\1", regex=True)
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
