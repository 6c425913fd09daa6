"""A parameter's value that is a torch tensor."""

import math
from dataclasses import dataclass
from typing import Any

import sympy as sp

from sdelang.errors import ModelError


@dataclass(frozen=True, eq=False)
class Tracked:
    """Everything but the torch backend sees the tensor's present value as a plain number."""

    tensor: Any

    @classmethod
    def of(cls, tensor: Any, name: str) -> "Tracked":
        if tensor.numel() != 1 or not math.isfinite(cls(tensor)):
            raise ModelError(f"The value of {name} must be one finite number; got {tensor!r}.")
        return cls(tensor)

    def __float__(self) -> float:
        return float(self.tensor.detach())

    def _sympy_(self) -> sp.Float:
        return sp.Float(float(self))
