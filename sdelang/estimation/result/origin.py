"""What a fit remembers of its data, so that later questions can recognise them."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdelang.data.times import Epoch
from sdelang.data.trajectories import Trajectories
from sdelang.language.model import Model

_MARKED = 4  # values at each end of a path


@dataclass(frozen=True, eq=False)
class Origin:
    """The dates, the paths and the stray points of a fit's data."""

    dates: tuple[float, ...] = ()  # the fields of an `Epoch`, if the times were dates
    labels: tuple[str, ...] = ()  # of the paths, if they have values of their own
    marks: np.ndarray | None = None  # for such paths, checksums of how each begins and ends
    strays: np.ndarray | None = None  # the step into each stray point: the value before it, and its own
    begins: float | None = None  # when a declared start held, if that was the same for all the paths
    longest_step: float | None = None  # beyond which auto=True cut the paths

    @property
    def epoch(self) -> Epoch | None:
        return Epoch(*self.dates) if self.dates else None


def marks_of(paths: Trajectories, column: int) -> np.ndarray:
    """Return checksums of the first and the last few values of each path, as (paths, 2)."""
    known = (values[~np.isnan(values)] for values in np.split(paths._rows[:, column], paths._ends[:-1]))
    # Single precision, so that the last digits which a text file loses do not matter.
    ends = ((values[:_MARKED], values[-_MARKED:]) for values in known)
    return np.array(
        [[zlib.crc32(end.astype(np.float32).tobytes()) for end in pair] for pair in ends], dtype=float
    )


def steps_into(data: Trajectories, column: int) -> np.ndarray:
    """Return each point's value in one column after the value before it, as (rows, members, 2)."""
    values = data._rows[..., column].reshape(len(data._rows), -1)
    return np.stack([np.roll(values, 1, axis=0), values], axis=-1)


class Scale(NamedTuple):
    """How a fit's columns were transformed, and the model that was fitted to them."""

    transform: str
    names: tuple[str, ...]  # of the columns that were transformed
    model: Model
    jacobian: float  # what the fit's log-likelihood holds for the change of variables
