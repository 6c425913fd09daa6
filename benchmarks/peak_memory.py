"""How much memory a benchmark's process has taken."""

import re
from pathlib import Path

FOLDER = Path(__file__).parent  # where a new process must start, to import this module


def peak_bytes():
    """Return this process's own peak. That of getrusage would include its parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
