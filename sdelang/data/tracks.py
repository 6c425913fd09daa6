"""From the tracks of single particles to whole frames."""

from collections.abc import Sequence

import numpy as np

from sdelang.data import times as clock
from sdelang.errors import DataError
from sdelang.memory import shortfall


def gather(
    tracks: Sequence[np.ndarray], runs: np.ndarray, times: clock.Clock, lengths: np.ndarray, source: str
) -> tuple[list[np.ndarray], clock.Clock]:
    """One (times, particles, dim) array for each run, with NaN where a particle was not seen."""
    stamps = np.split(times.at(np.arange(lengths.sum()), lengths), np.cumsum(lengths)[:-1])
    members = [np.flatnonzero(runs == run).tolist() for run in np.unique(runs)]
    frames = [np.unique(np.concatenate([stamps[k] for k in own])) for own in members]
    cells = sum(map(len, frames)) * max(map(len, members))
    if len(tracks) > len(members) and sum(map(len, frames)) > 0.9 * lengths.sum():
        raise DataError(
            f"The particles of {source} are hardly ever seen at the same time, so they form no frames. "
            "Use a column of frame numbers as time=..., or read the tracks apart with path=... in place of particle=..."
        )
    if too_large := shortfall(24.0 * cells * tracks[0].shape[1]):
        raise DataError(
            f"A place for every particle of {source} in every frame takes {too_large}. Read fewer frames."
        )
    arrays = []
    for own, seen in zip(members, frames, strict=True):
        arrays.append(np.full((len(seen), len(own), tracks[0].shape[1]), np.nan))
        for particle, k in enumerate(own):
            arrays[-1][np.searchsorted(seen, stamps[k]), particle] = tracks[k]
    return arrays, times.with_stamps(np.concatenate(frames), np.array([len(seen) for seen in frames]))
