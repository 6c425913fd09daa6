"""The dynamics of fields in torch, differentiable by their numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sdelang.codegen.fields.dynamics import Backend, Projection
from sdelang.codegen.fields.grid import Grid, Waves
from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.torch import torch_function
from sdelang.derive.fields.transforms import in_modes, on_grid


def as_tensors(value: Any, like: torch.Tensor) -> Any:
    """Arrays and floats anywhere in nested lists, or in a grid."""
    if isinstance(value, int):
        return value
    if isinstance(value, np.ndarray | float):
        whole = np.asarray(value).dtype.kind != "f"
        return torch.tensor(value, dtype=None if whole else like.dtype, device=like.device)
    parts = [as_tensors(item, like) for item in value]
    return Grid(*parts) if isinstance(value, Grid) else parts


def torch_backend(numbers: Sequence[torch.Tensor], table: Any, like: torch.Tensor, frozen: float) -> Backend:
    """Return the backend for these numbers. Its transforms are products with a matrix for each axis."""

    def call(kernel: Kernel, inputs: Sequence[Any]) -> list[Any]:
        return torch_function(kernel)(inputs, numbers, table)

    def projection(plan: Grid, kernel: Kernel) -> Projection:
        grid = as_tensors(plan.made(Waves.matrix), like)

        def project(state: torch.Tensor, time: Any) -> torch.Tensor:
            times = (torch.as_tensor(t, dtype=like.dtype, device=like.device) for t in (time, frozen))
            return in_modes(call(kernel, [*grid.places, *times, *on_grid(state, grid)]), grid, state, torch)

        return project

    return Backend(torch, lambda value: as_tensors(value, like), call, projection)
