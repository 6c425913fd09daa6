"""Measured or simulated paths."""

import copy
import functools
import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sdelang.data import times as clock, views
from sdelang.data.labels import as_names, asks_for_more
from sdelang.data.stacking import as_floats, stacked
from sdelang.data.writing import write_csv, write_parquet
from sdelang.durations import in_seconds
from sdelang.errors import DataError
from sdelang.terminal import for_printing

if TYPE_CHECKING:
    import pandas as pd


class Trajectories:
    """Paths and their times. Its length and its indices count paths.

    Parameters
    ----------
    values : array or list of arrays
        (times,), (times, dim), (paths, times, dim), or a list of paths of any lengths. For particles it
        is (paths, times, particles, dim), or a list of (times, particles, dim) runs. NaN is a missing
        observation, and no increment spans one. An array above 16 MB is not copied, so leave it
        unchanged afterwards.
    dt : float, optional
        The time between points. Give either this or `times`.
    times : array or list of arrays, optional
        One array for all paths, or one for each.
    names : str or sequence of str, optional
        Of the columns, so that a fit can match them to the states.

    Examples
    --------
    >>> sl.Trajectories(np.zeros((5, 100, 2)), dt=0.1, names=["x", "y"])
    Trajectories of x, y: 5 paths of 100 points, step 0.1, no gaps
    """

    _sources: tuple[int, ...] = ()  # where each column was in its file
    _labels: np.ndarray | None = None  # what each path was called there
    _whole: "Trajectories | None" = (
        None  # the same with the columns that are no states, such as errors and doses
    )

    _is_projected = False  # whether they are the modes of values on a grid

    def __init__(
        self,
        values: Any,
        dt: float | None = None,
        *,
        times: Any = None,
        names: Sequence[Any] | str | None = None,
    ) -> None:
        labels = as_names(names)
        rows, lengths = stacked(values, labels)
        rows, lengths, times = clock.without_padding(rows, lengths, times)
        self._store(rows, lengths, clock.resolve(dt, times, lengths), labels)
        if labels and (len(labels) != self.dim or len(set(labels)) < len(labels)):
            raise DataError(
                f"names must be {self.dim} different label(s), one for each column; got {list(labels)}."
            )
        self._has_gaps = views.has_gaps(self)

    def _store(
        self, rows: np.ndarray, lengths: np.ndarray, times: clock.Clock, names: tuple[str, ...] | None
    ) -> None:
        # Paths lie end to end, so that unequal ones cost no padding.
        self._rows, self._lengths, self._clock, self._names = rows.view(), lengths, times, names
        self._rows.flags.writeable = False
        self._has_gaps, self._origin, self._place = False, "", ""

    @classmethod
    def _unchecked(
        cls,
        rows: np.ndarray,
        lengths: np.ndarray,
        times: clock.Clock,
        names: tuple[str, ...] | None,
        has_gaps: bool,
    ) -> "Trajectories":
        data = cls.__new__(cls)
        data._store(rows, lengths, times, names)
        data._has_gaps = has_gaps
        return data

    @classmethod
    def _from_simulation(
        cls, values: Any, times: clock.Clock, names: Sequence[Any], absorbed: bool = False
    ) -> "Trajectories":
        """Skips the copy and the checks: the values are new, and none is infinite."""
        rows = as_floats(values).reshape(-1, *values.shape[2:])
        # Otherwise only a particle that is absent from the start can be missing.
        has_gaps = absorbed or (rows.ndim == 3 and bool(np.isnan(rows[:: values.shape[1]]).any()))
        data = cls._unchecked(rows, np.full(len(values), values.shape[1]), times, as_names(names), has_gaps)
        if not isinstance(values, np.ndarray):
            # A tensor stays one, with its device and its gradients.
            data.values = values
        return data

    @functools.cached_property
    def values(self) -> np.ndarray:
        """(paths, times, dim) or (paths, times, particles, dim), padded with NaN."""
        return clock.padded(self._rows, self._lengths)

    @functools.cached_property
    def times(self) -> np.ndarray:
        """(times,), or (paths, times) if the paths have times of their own."""
        return self._clock.table(self._lengths)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the columns, if they have any."""
        return self._names

    @property
    def dt(self) -> float | None:
        """The step, or None if the times are uneven."""
        return self._clock.step

    @property
    def dim(self) -> int:
        """The number of columns."""
        return int(self._rows.shape[-1])

    @property
    def particles(self) -> int | None:
        """The most particles in any path, or None if these are not particles."""
        return int(self._rows.shape[1]) if self._rows.ndim == 3 else None

    def __len__(self) -> int:
        """The number of paths."""
        return len(self._lengths)

    def __getitem__(self, paths: Any) -> "Trajectories":
        """Some of the paths: `data[0]`, `data[:10]`."""
        if isinstance(paths, str):
            raise DataError(f"An index selects paths. For a column, use data.to_frame()[{paths!r}].")
        chosen = np.atleast_1d(np.arange(len(self))[paths])
        ends = self._ends
        rows = [self._rows[ends[k] - self._lengths[k] : ends[k]] for k in chosen]
        if not rows:
            raise DataError(f"{paths!r} selects none of the {len(self)} paths.")
        some = self._with_paths(np.concatenate(rows), chosen)
        some._whole = self._whole and self._whole[paths]
        return some

    def split(self, longest: float) -> "Trajectories":
        """Start a new path after each long step, so that a fit leaves those steps out.

        Parameters
        ----------
        longest : float
            The longest step to keep.

        Returns
        -------
        Trajectories
            The same points, in more paths.

        Examples
        --------
        >>> len(sl.Trajectories([1.0, 1.5, 1.2, 1.3], times=[0, 1, 50, 51]).split(10))
        2
        """
        longest = in_seconds(longest)
        if not (isinstance(longest, numbers.Real) and float(longest) > 0):
            raise DataError(f"split takes the longest step to keep, a positive number; got {longest!r}.")
        times = self._row_times()
        ends = np.union1d(self._ends, np.flatnonzero(np.diff(times) > longest) + 1)
        if len(ends) == len(times):
            raise DataError(
                f"Every step is longer than {longest:g}, so none would be left. Give a longer one."
            )
        lengths = np.diff(ends, prepend=0)
        return self._changed(
            _lengths=lengths,
            _clock=self._clock.with_stamps(times, lengths),
            _labels=None if self._labels is None else self._labels[self._path_of(ends - 1)],
            _whole=self._whole and self._whole.split(float(longest)),
        )

    def thin(self, every: int) -> "Trajectories":
        """Keep every n-th point of each path.

        Parameters
        ----------
        every : int
            The n.

        Returns
        -------
        Trajectories
            With longer steps.

        Examples
        --------
        >>> sl.Trajectories(np.arange(7.0), dt=0.5).thin(3).times
        array([0. , 1.5, 3. ])
        """
        if not isinstance(every, numbers.Integral) or not 1 <= every < self._lengths.max():
            raise DataError(f"thin takes a whole number from 1 to below the length of a path; got {every!r}.")
        places = np.arange(len(self._rows)) - self._starts.repeat(self._lengths)
        kept, lengths = places % every == 0, (self._lengths - 1) // every + 1
        return self._changed(
            _rows=self._rows[kept],
            _lengths=lengths,
            _clock=self._clock.with_stamps(self._row_times()[kept], lengths),
            _whole=self._whole and self._whole.thin(every),
        )

    def _for(self, columns: Sequence[str]) -> "Trajectories":
        """Return the data for a model with these columns, which may name errors or doses beside the states."""
        return self._whole if self._whole and asks_for_more(columns, self.names, self.dim) else self

    @property
    def _ends(self) -> np.ndarray:
        """The row after each path's last."""
        return np.cumsum(self._lengths)

    @property
    def _starts(self) -> np.ndarray:
        """Each path's first row."""
        return self._ends - self._lengths

    def _path_of(self, rows: Any) -> np.ndarray:
        """Return the path that each of these rows belongs to."""
        if np.ndim(rows) != 1 or len(rows) < 1024 or (np.diff(rows) < 0).any():
            return np.searchsorted(self._ends, rows, side="right")
        # Many rows in order are far quicker to count between the few ends among them.
        first, last = np.searchsorted(self._ends, rows[[0, -1]], side="right")
        places = np.searchsorted(rows, self._ends[first:last])
        return np.arange(first, last + 1).repeat(np.diff(places, prepend=0, append=len(rows)))

    def _stretches(self, starts: np.ndarray, stops: np.ndarray) -> "Trajectories":
        """Return the rows from each start to before its stop as a path of its own, at their own times."""
        lengths = stops - starts
        rows = np.arange(lengths.sum()) + (stops - np.cumsum(lengths)).repeat(lengths)
        times = replace(self._clock, stamps=self._clock.at(rows, self._lengths))
        return self._changed(
            _rows=self._rows[rows], _lengths=lengths, _clock=times, _labels=None, _whole=None
        )

    def _changed(self, **fields: Any) -> "Trajectories":
        """Return a copy in which these internal attributes differ."""
        data = copy.copy(self)
        vars(data).update(fields)
        # Kernels read the rows by their addresses.
        data._rows = np.ascontiguousarray(data._rows).view()
        data._rows.flags.writeable = False
        return data

    def _followed_by(self, *others: "Trajectories") -> "Trajectories":
        """Return these paths and then those of the others, which have the same columns and step."""
        parts = (self, *others)
        return self._changed(
            _rows=np.concatenate([part._rows for part in parts]),
            _lengths=np.concatenate([part._lengths for part in parts]),
            _clock=replace(self._clock, stamps=np.concatenate([part._row_times() for part in parts])),
            _has_gaps=any(part._has_gaps for part in parts),
            _labels=None,
            _whole=None,
        )

    def _first_known(self, table: np.ndarray, last: bool = False) -> np.ndarray:
        """Return each path's first or `last` row at which `table` is whole, for one particle at least."""
        known = np.flatnonzero((~np.isnan(table).any(axis=-1)).reshape(len(table), -1).any(axis=1))
        known = known[::-1] if last else known
        return known[np.unique(self._path_of(known), return_index=True)[1]]

    def _epoch(self) -> clock.Epoch | None:
        return self._clock.epoch

    def _row_times(self) -> np.ndarray:
        return self._clock.at(np.arange(len(self._rows)), self._lengths)

    def _with_paths(self, rows: np.ndarray, paths: np.ndarray) -> "Trajectories":
        """New rows, at the times of these paths."""
        times = self._clock.select(paths, self._lengths)
        data = self._unchecked(rows, self._lengths[paths], times, self._names, self._has_gaps)
        data._labels = None if self._labels is None else self._labels[paths]
        return data

    @for_printing
    def __repr__(self) -> str:
        return views.description(self)

    def to_frame(self) -> "pd.DataFrame":
        """The data as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each observation: its path, its particle if any, its time, the states, and any errors or doses.

        Examples
        --------
        >>> data = sl.Trajectories([1.0, 1.5, 1.2], dt=0.1, names="x")
        >>> list(data.to_frame().columns)
        ['path', 'time', 'x']
        """
        return views.as_frame(views.with_errors_and_doses(self))

    def to_csv(self, file: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as CSV, so that `read` gives these data back.

        Parameters
        ----------
        file : str or path
            If writing fails, an old file of this name stays whole.

        Examples
        --------
        >>> data = sl.Trajectories([1.0, 1.5, 1.2], dt=0.1, names="x")
        >>> data.to_csv("data.csv")
        >>> sl.read("data.csv").values.ravel()
        array([1. , 1.5, 1.2])
        """
        write_csv(self.to_frame(), file)

    def to_parquet(self, file: str | os.PathLike[str]) -> None:
        """Write `to_frame()` as Parquet, so that `read` gives these data back.

        Parameters
        ----------
        file : str or path
            If writing fails, an old file of this name stays whole.

        Examples
        --------
        >>> data = sl.Trajectories([1.0, 1.5, 1.2], dt=0.1, names="x")
        >>> data.to_parquet("data.parquet")
        >>> sl.read("data.parquet").values.ravel()
        array([1. , 1.5, 1.2])
        """
        write_parquet(self.to_frame(), file)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("values", "times")}

    def _particles_as_paths(self) -> "Trajectories":
        """Each particle as a path of its own, for models in which they do not interact."""
        if self.particles is None:
            return self
        runs = np.split(self._rows, self._ends[:-1])
        rows = np.concatenate([run.swapaxes(0, 1).reshape(-1, self.dim) for run in runs])
        return self._with_paths(rows, np.arange(len(self)).repeat(self.particles))

    def _column_name(self, column: int) -> str:
        return self._names[column] if self._names else f"column {(self._sources or range(self.dim))[column]}"

    def _locate(self, row: int) -> str:
        """Where a row is, in the user's terms."""
        path = int(self._path_of(row))
        return (
            f"{self._place or f'path {path}'}, t = {self._clock.at(np.array([row]), self._lengths)[0]:.10g}"
        )


class OnDisk:
    """Data that stay in their files."""

    names: tuple[str, ...] | None
    dim: int
    particles: int | None

    def _for(self, columns: Sequence[str]) -> "OnDisk":
        """Return the data for a model with these columns, which may name errors or doses beside the states."""
        raise NotImplementedError

    def _epoch(self) -> clock.Epoch | None:
        raise NotImplementedError

    def _first_chunk(self) -> Trajectories:
        raise NotImplementedError


def require_trajectories(data: Any, verb: str) -> None:
    if isinstance(data, OnDisk):
        raise DataError(f"{verb} needs data in memory. Use sl.read on some of the files.")
    if type(data).__name__ == "Frames":
        raise DataError(
            f"{verb} is not supported for Frames. Those go to fit, learn, resimulate and plot.overview."
        )
    if not isinstance(data, Trajectories):
        raise DataError(
            f"{verb} takes Trajectories, not {type(data).__name__}. Use sl.Trajectories(values, dt=...) "
            "for an array, or sl.read(...) for a file or DataFrame."
        )


def require_particles(data: Trajectories) -> None:
    if data.particles is None:
        raise DataError(
            f"A ParticleSystem needs whole frames, and these data are {len(data):,} separate path(s). In a file, "
            "name the column or axis of the particles with sl.read(..., particle=...). An array must be (paths, "
            "times, particles, dim): for one run pass values[None], and for one state values[..., None]."
        )
