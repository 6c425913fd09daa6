"""Telling a clock from a state: by its name, or by its even rise."""

import re

import numpy as np

from sdelang.data.labels import plain

TIMES = (
    "t",
    "time",
    "times",
    "timestamp",
    "datetime",
    "date",
    "seconds",
    "day",
    "days",
    "year",
    "week",
    "weeks",
    "years",
    "mjd",
    "jd",
    "hjd",
    "bjd",
    "elapsed",
    "elapsed_time",
)
FRAMES = ("frame", "frames", "step", "timestep", "slice")
_AGE = re.compile(r"(?i)(?<![a-z])(age|bp|b2k|ago|kya|mya|before[ _]present)(?![a-z])")
_FEWEST_STEPS = 9


def is_time(name: str) -> bool:
    return plain(name) in TIMES


def is_age(name: str) -> bool:
    return bool(_AGE.search(name))


def steps_of(values: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """From each row to the next of the same label."""
    if labels is None:
        steps = np.diff(values)
    else:
        order = np.argsort(labels, kind="stable")
        steps = np.diff(values[order])[np.diff(labels[order]) == 0]
    return steps[~np.isnan(steps)]


def wanders(steps: np.ndarray) -> bool:
    return bool(min(np.mean(steps > 0), np.mean(steps < 0)) > 0.2) if len(steps) else False


def rises_evenly(steps: np.ndarray, jitter: float = 0.25) -> bool:
    """But for gaps, fresh starts, and rounding, which may even make it stand still."""
    if len(steps) < _FEWEST_STEPS or not (rising := steps[steps > 0]).size:
        return False
    usual = np.median(rising)
    if np.mean(abs(steps - usual) <= jitter * usual) >= 0.8:
        return bool(np.all(steps[steps < 0] < -1.5 * usual))
    if steps.min() < 0 or steps.max() > 4 * steps.mean():
        return False
    if np.ptp(steps) < 1.8 * jitter * steps.mean():
        return True
    # Errors of rounding never add up, as the steps of a growing count do.
    misses = steps - steps.mean()
    cancel = (
        len(np.unique((steps / steps.max()).round(3))) < 6
        or misses[1:] @ misses[:-1] < -0.3 * misses @ misses
    )
    return bool(len(steps) > 30 and cancel and np.ptp(np.cumsum(misses)) <= 2 * np.ptp(steps))


def counts_rows(values: np.ndarray) -> bool:
    if len(values) > 2 and abs(values[1] - values[0]) % 1 > 0:
        return False
    values = values[~np.isnan(values)]
    return len(values) > 2 and bool(np.all(np.diff(values) == 1)) and values[0].is_integer()
