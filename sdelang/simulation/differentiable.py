"""Simulation in torch, with the user's tensors kept in the graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from sdelang.codegen.fields.dynamics import Dynamics
from sdelang.codegen.fields.in_torch import torch_backend
from sdelang.codegen.fields.stepping import draws
from sdelang.codegen.kernel import Recurrence
from sdelang.codegen.loops.recurrence import NotFinite, Run
from sdelang.codegen.loops.torch import run_in_torch
from sdelang.codegen.particles.geometry import Geometry
from sdelang.codegen.particles.torch import Partners
from sdelang.derive.fields.exponential import Stepper
from sdelang.errors import SimulationError
from sdelang.language.model import Model
from sdelang.language.tracked import Tracked
from sdelang.simulation.arguments import Request


def tracked_parameters(model: Model) -> dict[int, torch.Tensor]:
    """The tensors given to `subs`, by their place among a kernel's constants."""
    values = (model._values[parameter] for parameter in model._template.parameters)
    return {k: value.tensor for k, value in enumerate(values) if isinstance(value, Tracked)}


def simulate_in_torch(recurrence: Recurrence, run: Run, request: Request) -> torch.Tensor:
    numbers, state, noise = _given_tensors(request, run.state, run.constants)
    if noise is not None and isinstance(run.noise, np.ndarray):
        noise = torch.cat([noise, noise.new_tensor(run.noise[..., noise.shape[-1] :])], dim=-1)
    return run_in_torch(recurrence, run, numbers, state, noise)


def simulate_particles_in_torch(
    recurrence: Recurrence, run: Run, request: Request, geometry: Geometry
) -> torch.Tensor:
    """All particles that are present go in one list, so that no NaN reaches a gradient."""
    numbers, state, noise = _given_tensors(request, run.state, run.constants)
    paths, particles, dim = state.shape
    present, table = ~torch.isnan(state[..., 0]), state.new_tensor(run.table)
    partners, chosen = Partners(present, state.new_tensor(run.limits)), present.flatten()

    def sums(now: torch.Tensor, step: int) -> list[torch.Tensor]:
        return partners.sums(
            recurrence.step.pairs, now, now.new_tensor(request.schedule.model_time(step)), numbers, table
        )

    noise = None if noise is None else noise.swapaxes(1, 2).flatten(0, 1)
    try:
        saved = run_in_torch(recurrence, run, numbers, state.flatten(0, 1), noise, sums, chosen)
    except NotFinite as failure:
        before = np.full(run.state.shape, np.nan)
        before[present.cpu().numpy()] = failure.before
        path, particle = torch.nonzero(present)[failure.path].tolist()
        raise NotFinite(path, failure.step, particle * dim + failure.variable, before[path]) from None
    low, period = state.new_tensor(geometry.box).T
    padded = saved.new_full((len(chosen), *saved.shape[1:]), torch.nan)
    padded[chosen] = saved - period * torch.floor((saved - low) / torch.where(period > 0, period, torch.inf))
    return padded.reshape(paths, particles, -1, dim).swapaxes(1, 2)


def simulate_field_in_torch(dynamics: Dynamics, start: np.ndarray, request: Request) -> torch.Tensor:
    numbers, state, given = _given_tensors(request, start, dynamics.numbers[0])
    backend = torch_backend(numbers, state.new_tensor(dynamics.numbers[1]), state, dynamics.frozen)
    parts, schedule = (
        dynamics.parts_for(backend, any(number.requires_grad for number in numbers)),
        request.schedule,
    )
    stepper = Stepper(parts, schedule.step, request.method, torch)
    saved, noise = [state], request.key if given is None else given
    for step in range(schedule.steps):
        normals = draws(noise, (len(start), dynamics.draws), step, 1, schedule.step, state.new_tensor)[0]
        state = stepper(state, schedule.model_time(step), normals)
        if (step + 1) % schedule.every == 0:
            saved.append(state)
        # Seldom, because each look makes an accelerator wait.
        if (step % 64 == 63 or step + 1 == schedule.steps) and not torch.isfinite(state).all():
            path, mode = torch.nonzero(~torch.isfinite(state))[0].tolist()
            raise NotFinite(path, step + 1, mode, start[path])
    return torch.stack(saved, dim=1)


def _joined_fields(model: Model, x0: Mapping[Any, Any], start: np.ndarray) -> torch.Tensor | None:
    """Return the modes of all the fields as one tensor, if any were given as one."""
    tensors = {str(key): value for key, value in x0.items() if torch.is_tensor(value)}
    if not tensors:
        return None
    like, blocks = next(iter(tensors.values())), np.split(start, len(model.state), axis=1)
    pairs = zip(model.state, blocks, strict=True)
    return torch.cat([tensors.get(u.name, like.new_tensor(own)).expand(own.shape) for u, own in pairs], dim=1)


def _given_tensors(
    request: Request, start: np.ndarray, constants: np.ndarray
) -> tuple[list[torch.Tensor], torch.Tensor, torch.Tensor | None]:
    """The constants, the start and any given noise: in float64, or in the type of `x0` if that is a tensor."""
    model, x0, noise, device = request.model, request.x0, request.noise, request.device
    tracked = tracked_parameters(model)
    if isinstance(x0, Mapping) and model._template.modes is not None:
        x0 = _joined_fields(model, x0, start)
    if by_state := isinstance(x0, Mapping):
        by_name = {str(key): value for key, value in x0.items()}
        x0 = [by_name[x.name] for x in model.state[: len(model.state) - request.draws]]
    pieces = list(x0) if isinstance(x0, list | tuple) else [x0]
    given = [item for item in (*pieces, noise, *tracked.values()) if torch.is_tensor(item)]
    device = torch.device(device if device is not None else given[0].device if given else "cpu")
    widest = torch.float32 if device.type == "mps" else torch.float64
    dtype = x0.dtype if torch.is_tensor(x0) and x0.is_floating_point() else widest
    if dtype != torch.float64 and (
        model._template.jumps
        or model._template.regimes
        or model._template.at_walls("reflect", "absorb").any()
    ):
        raise SimulationError(
            "Jumps, regimes and walls need float64, since they use a draw's last digits. Pass x0.double()."
        )

    def tensor(values: Any) -> torch.Tensor:
        return torch.as_tensor(values, dtype=dtype, device=device)

    state = tensor(np.array(start))
    if any(map(torch.is_tensor, pieces)):
        stacked = torch.stack(torch.broadcast_tensors(*map(tensor, pieces)), dim=-1 if by_state else 0)
        # Draws, inputs and exposures follow the model's own states, which alone are in x0.
        own = (len(state), *request.start.shape[1:-1], request.start.shape[-1] - request.draws)
        given = stacked.reshape(-1, *own[1:]) if stacked.numel() > 1 else stacked.reshape(())
        state = torch.cat([given.expand(own), state[..., own[-1] :]], dim=-1)
    numbers = [tensor(tracked.get(k, value)).reshape(()) for k, value in enumerate(constants)]
    if request.increments is None:
        return numbers, state, None
    return (
        numbers,
        state,
        tensor(noise if torch.is_tensor(noise) else request.increments).reshape(request.increments.shape),
    )
