"""Local times that run across a change of the clocks."""

import numpy as np
import pandas as pd

# One zone for each rule that many people live by. Only the dates and hours of their changes matter.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "America/Mexico_City",
    "America/Santiago",
    "America/Sao_Paulo",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_HOUR = 3600.0


def without_summer_time(seconds: np.ndarray, zero: float) -> np.ndarray | None:
    """Return the seconds that truly passed, if some zone's changes of the clocks explain steps that are an hour off."""
    steps = np.diff(seconds)
    if not np.isfinite(seconds).all() or not (steps > 0).any():
        return None
    usual = np.median(steps[steps > 0])
    if usual > _HOUR or not np.any(abs(abs(steps - usual) - _HOUR) < _HOUR / 2):
        return None
    local = pd.DatetimeIndex(pd.to_datetime(np.floor(seconds + zero), unit="s"))
    # Within a repeated hour, the rows after the step back are the later ones.
    back = np.append(False, (steps <= 0) & (steps > -_HOUR))
    last_back = np.maximum.accumulate(np.where(back, np.arange(len(back)), 0))
    left = np.maximum.accumulate(np.where(np.append(True, abs(steps) > _HOUR), np.arange(len(back)), 0))
    later = (last_back > left) & (abs(seconds - seconds[last_back]) < _HOUR)
    for zone in _ZONES:
        try:
            true = local.tz_localize(zone, ambiguous=~later, nonexistent="NaT").tz_convert(None)
        except LookupError:
            continue
        shifts = (true - local).total_seconds().to_numpy()
        moved = np.flatnonzero((np.diff(shifts) != 0) & (steps > -_HOUR))
        mended = steps[moved] + np.diff(shifts)[moved]
        if len(moved) and np.all((mended > 0) & (abs(mended - usual) < abs(steps[moved] - usual))):
            return seconds + shifts - shifts[np.argmin(seconds)]
    return None
