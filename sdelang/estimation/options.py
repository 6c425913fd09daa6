"""What the user chose for a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Options:
    method: str = "likelihood"
    sparse: bool = False
    initial: Mapping[Any, float] | None = None
    seed: int | None = None
    modes: Any = None
