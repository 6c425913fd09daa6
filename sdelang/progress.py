"""Progress bars for long work."""

import sys
from typing import Any


def progress_bar(total: int, description: str) -> Any:
    """Shown after a second, on a terminal or in a notebook, and never in a log."""
    from tqdm import tqdm

    interactive = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, desc=description, delay=1, leave=False, disable=not interactive)
