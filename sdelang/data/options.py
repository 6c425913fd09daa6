"""The arguments of `read` and `scan`."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdelang.data.times import positive_step
from sdelang.errors import DataError

LAYOUTS = ("long", "rows", "columns")


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a source."""

    time: Any = None
    state: Any = None
    path: Any = None
    particle: Any = None
    dt: float | None = None
    layout: str | None = None
    dayfirst: bool | None = None
    backwards: bool | None = None
    sheet: Any = None
    missing: Any = None
    confidence: float | None = None
    beside: bool = False  # whether a scan keeps the columns that are no states, such as errors

    def __post_init__(self) -> None:
        if self.layout is not None and self.layout not in LAYOUTS:
            raise DataError(f"layout must be one of {LAYOUTS}; got {self.layout!r}.")
        object.__setattr__(self, "dt", None if self.dt is None else positive_step(self.dt))
        object.__setattr__(self, "missing", None if self.missing is None else tuple(_as_list(self.missing)))
        if not all(isinstance(code, numbers.Real | str) for code in self.missing or ()):
            raise DataError(
                f"missing takes numbers or words, as in missing=[-999, 'M']; got {self.missing!r}."
            )
        if not isinstance(self.confidence, numbers.Real | None):
            raise DataError(
                f"confidence takes the least score to keep, such as 0.9; got {self.confidence!r}."
            )

    @property
    def states(self) -> list[Any]:
        """Those that were named, if any."""
        return [] if self.state is None else _as_list(self.state)


def _as_list(given: Any) -> list[Any]:
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def asking(message: str, **answer: Any) -> DataError:
    """An error with the likeliest answer to it, from which the command makes a line to try."""
    error = DataError(message)
    error._answer = answer
    return error
