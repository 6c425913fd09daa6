"""Numbers that stand for a missing value, as −999 does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.data.cells import Table
from sdelang.data.options import ReadOptions
from sdelang.errors import warn

_NINES = [
    float("9" * whole + "." + "9" * part) for whole in range(1, 10) for part in range(5) if whole + part > 1
]
_CODES = np.outer(
    [1, -1], [*_NINES, 7777, 8888, 999.25, 32767, 32768, 1e20, 1e30, 1e32, 1e34, 1e36, 9.96921e36]
).ravel()
_POWERS_OF_TEN, _FEWEST_OTHERS = 10.0 ** np.arange(10), 5


def without_words(table: Table, options: ReadOptions) -> Table:
    """With the declared words as empty cells."""
    words = [code for code in options.missing or () if isinstance(code, str)]
    if not words:
        return table
    frame = table.frame.copy(deep=False)
    for k in (k for k in table.filled if table.column(k).dtype.kind not in "fiubcmM"):
        frame.isetitem(k, table.column(k).mask(table.texts(k).isin(words)))
    return replace(table, frame=frame)


def _is(values: Any, code: Any) -> Any:
    """Return where the values are the code, perhaps in single precision. But 10000 is not 9999.999."""
    rounded_up = np.isin(abs(values), _POWERS_OF_TEN) & (values != code)
    return (abs(values - code) <= 2e-7 * abs(code)) & ~rounded_up


def _suspects(values: np.ndarray) -> Iterator[float]:
    """Usual codes that stand apart from all the other values."""
    ends = {np.fmin.reduce(values), np.fmax.reduce(values)}
    if not any(_is(end, _CODES).any() for end in ends):
        return
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    coded = np.zeros(len(distinct), dtype=bool)
    for places in (range(len(distinct)), range(len(distinct) - 1, -1, -1)):
        for n in places:
            if not _is(distinct[n], _CODES).any():
                break
            coded[n] = True
    if counts[~coded].sum() < _FEWEST_OTHERS:
        return
    low, high = distinct[~coded][[0, -1]]
    for code, count in zip(distinct[coded], counts[coded], strict=True):
        if max(low - code, code - high) > (high - low) * (0.25 if count > 2 else 1):
            yield float(code)


def blank_codes(
    rows: np.ndarray, options: ReadOptions, known: Sequence[float], title: Callable[[int], str]
) -> list[float]:
    """Set them to NaN in place, and return those that were not declared."""
    table, found = rows.reshape(-1, rows.shape[-1]), []
    for code in (*known, *options.missing) if options.missing else () if options.missing == () else known:
        if not isinstance(code, str):
            table[_is(table, code)] = np.nan
    for k in range(table.shape[1]) if options.missing != () else ():
        for code in _suspects(table[:, k]):
            chosen = _is(table[:, k], code)
            table[chosen, k] = np.nan
            found.append((code, k, int(chosen.sum())))
    if found:
        codes = list(dict.fromkeys(code for code, _, _ in found))
        listed = ", ".join(f"{code:g} in {title(k)} ({count:,} times)" for code, k, count in found[:5])
        warn(
            f"These stand apart from the data, and were taken for missing values: {listed}. "
            f"Declare that with missing=[{', '.join(f'{code:g}' for code in codes)}], or keep them with missing=[]."
        )
        return codes
    return []
