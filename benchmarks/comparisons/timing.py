"""Timing that favours nobody."""

import math
import time

from table import Row


def best_times(contenders, rounds=7):
    """The best time of each function, in seconds, after one warming call.

    They take turns, so that a slow spell of the machine falls on all of them.
    """
    for function in contenders.values():
        function()
    times = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, function in contenders.items():
            # Lets the previous contender's worker threads stop spinning.
            time.sleep(0.15)
            start = time.perf_counter()
            function()
            times[name] = min(times[name], time.perf_counter() - start)
    return times


def ratios(title, times, targets):
    """Each peer's time over ours. `targets` maps peers to the least ratio wanted."""
    for name, seconds in times.items():
        if name != "sdelang":
            beside = f"{name}: {duration(seconds)} against {duration(times['sdelang'])}"
            yield Row(
                title, seconds / times["sdelang"], targets.get(name, -math.inf), beside=beside, unit="×"
            )


def duration(seconds):
    return f"{seconds * 1e3:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"
