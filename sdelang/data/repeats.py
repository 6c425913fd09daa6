"""Rows that share a time: a stretch that was written again, several readings at once, or a mistake."""

import numpy as np


def superseded(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the run of each frame of a simulation, and whether a restart from an earlier time wrote it again.

    A restart from the very beginning is another run.
    """
    runs, begins = np.zeros(len(times), dtype=int), [0]
    for frame in np.flatnonzero(np.diff(times) < 0) + 1:
        if times[frame] <= times[begins[-1]]:
            begins.append(int(frame))
    stale = np.zeros(len(times), dtype=bool)
    for run, (first, stop) in enumerate(zip(begins, [*begins[1:], len(times)], strict=True)):
        earliest_later = np.minimum.accumulate(times[first:stop][::-1])[::-1]
        runs[first:stop], stale[first : stop - 1] = run, times[first : stop - 1] >= earliest_later[1:]
    return runs, stale


def restart_note(stale: np.ndarray) -> str:
    return f"of {np.count_nonzero(stale):,} frame(s) that a restart wrote again, the later was kept"


def written_again(rows: np.ndarray, repeats: np.ndarray) -> bool:
    """Return whether the repeats are a stretch that was written twice, in a table that is otherwise in order.

    `rows` are the table's rows in order of path and time, and each of the `repeats` shares its time with the next.
    """
    apart = np.all(rows[repeats + 1] - rows[repeats] > 1)
    in_order = np.count_nonzero(np.diff(rows) != 1) < len(rows) / 2
    return bool(len(repeats) > 1 and apart and in_order)


def are_readings(values: np.ndarray, repeats: np.ndarray) -> bool:
    """Return whether the rows that share a time are as alike, in any order, as several readings of one thing are.

    Under a clock that was rounded too far, a row is nearest to the row before. Among paths that take turns, it is
    nearest to the row in the same place at the time before. A lone repeat, and copies of rows, are slips.
    """
    first, second = values[repeats], values[repeats + 1]
    if np.isnan(first + second).any(axis=1).all():
        return True
    if len(repeats) < 2 or not np.nansum(abs(first - second)):
        return False
    before = values[repeats[repeats > 0] - 1]
    gaps = [abs(rows[repeats > 0] - before).sum(axis=1) for rows in (first, second)]
    nearer, farther = np.count_nonzero(gaps[0] < gaps[1]), np.count_nonzero(gaps[0] > gaps[1])
    # Successive comparisons share a row, so they scatter more than coins do. A fault tilts them by a third or more.
    return bool(abs(nearer - farther) < max(3.3 * np.sqrt(nearer + farther + 1), (nearer + farther) / 5))
