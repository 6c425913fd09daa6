"""Timing that favours nobody."""

import time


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


def report(title, times, targets):
    """Print each peer's time over ours. `targets` maps peers to the least ratio wanted."""
    ours = times["sdelang"]
    print(f"{title}: sdelang {ours * 1e3:,.1f} ms")
    for name, seconds in times.items():
        if name != "sdelang":
            ratio, target = seconds / ours, targets.get(name)
            verdict = (
                "" if target is None else f" (target {target}×: {'met' if ratio >= target else 'MISSED'})"
            )
            print(f"    {name}: {seconds * 1e3:,.1f} ms, {ratio:,.1f}×{verdict}", flush=True)
