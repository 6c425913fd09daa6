"""How much memory a request may take."""

import contextlib
import math
import os
from pathlib import Path


def available_bytes() -> float:
    """The machine's memory, or its container's limit if that is lower."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def shortfall(needed: float) -> str | None:
    """Words for an error message if `needed` bytes are too many, and otherwise None."""
    if needed < 1e8 or needed <= 0.8 * (available := available_bytes()):
        return None
    return f"{needed / 1e9:,.1f} GB, and this machine has {available / 1e9:,.1f} GB"
