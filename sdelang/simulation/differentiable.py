"""Simulation in torch, with the user's tensors kept in the graph."""

from collections.abc import Mapping
from typing import Any

import torch

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.recurrence import Run
from sdelang.codegen.torch_backend import run_in_torch
from sdelang.language.model import SDE
from sdelang.language.tracked import Tracked


def tracked_parameters(model: SDE) -> dict[int, torch.Tensor]:
    """The tensors given to `subs`, by their place among a kernel's constants."""
    values = (model._values[parameter] for parameter in model._template.parameters)
    return {k: value.tensor for k, value in enumerate(values) if isinstance(value, Tracked)}


def simulate_in_torch(kernel: Kernel, run: Run, model: SDE, x0: Any, noise: Any, device: Any) -> torch.Tensor:
    """In float64 on the tensors' device, or in the type of `x0` if that is a tensor."""
    tracked = tracked_parameters(model)
    if by_state := isinstance(x0, Mapping):
        by_name = {str(key): value for key, value in x0.items()}
        x0 = [by_name[x.name] for x in model.state]
    pieces = list(x0) if isinstance(x0, list | tuple) else [x0]
    given = [item for item in (*pieces, noise, *tracked.values()) if torch.is_tensor(item)]
    device = torch.device(device if device is not None else given[0].device if given else "cpu")
    widest = torch.float32 if device.type == "mps" else torch.float64
    dtype = x0.dtype if torch.is_tensor(x0) and x0.is_floating_point() else widest

    def tensor(values: Any) -> torch.Tensor:
        return torch.as_tensor(values, dtype=dtype, device=device)

    state = tensor(run.state)
    if any(map(torch.is_tensor, pieces)):
        start = torch.stack(torch.broadcast_tensors(*map(tensor, pieces)), dim=-1 if by_state else 0)
        state = start.reshape(-1, state.shape[1] if start.numel() > 1 else 1).expand(state.shape)
    numbers = [tensor(tracked.get(k, value)).reshape(()) for k, value in enumerate(run.constants)]
    increments = None
    if not isinstance(run.noise, int):
        increments = tensor(noise if torch.is_tensor(noise) else run.noise).reshape(run.noise.shape)
    return run_in_torch(kernel, run, numbers, state, increments)
