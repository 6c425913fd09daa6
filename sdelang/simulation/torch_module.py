"""A model as a torch module."""

import itertools
from typing import Any

import torch

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.codegen.fields.grid import grid_for
from sdelang.codegen.fields.in_torch import as_tensors, torch_backend
from sdelang.codegen.fields.pointwise import scrambled
from sdelang.codegen.particles.torch import Partners
from sdelang.codegen.printers.torch import columns, torch_function
from sdelang.derive.fields.boundaries import for_modes
from sdelang.derive.fields.transforms import in_modes, on_grid
from sdelang.derive.model.values import values_of
from sdelang.derive.particles.separations import sums_in
from sdelang.errors import ModelError
from sdelang.language.model import Model
from sdelang.simulation.differentiable import tracked_parameters
from sdelang.simulation.kernels import drift_and_diffusion_kernels


class _Module(torch.nn.Module):
    """f(t, y) and g(t, y) for y of shape (batch, dim), as torchsde expects them.

    The model's parameters and fitted coefficients are the module's parameters.
    """

    sde_type = "ito"

    def __init__(self, model: Model) -> None:
        super().__init__()
        values, tracked = values_of(model), tracked_parameters(model)
        self._names = [parameter.name for parameter in values.anonymised.parameters]
        self._fixed = values.constants[len(self._names) :].tolist()
        own = (torch.nn.Parameter(torch.tensor(v)) for v in values.constants[: len(self._names)])
        self._values = [tracked.get(k, parameter) for k, parameter in enumerate(own)]
        self.values = torch.nn.ParameterList(v for v in self._values if isinstance(v, torch.nn.Parameter))
        self.coefficients = torch.nn.Parameter(torch.tensor(values.table)) if len(values.table) else None

    def parameter(self, symbol: Any) -> torch.Tensor:
        """The tensor that holds a parameter of the model."""
        if str(symbol) not in self._names:
            raise ModelError(f"{symbol} is not among the parameters {self._names}.")
        return self._values[self._names.index(str(symbol))]

    def _numbers(self, y: torch.Tensor) -> tuple[list[torch.Tensor], torch.Tensor | None]:
        numbers = [*(value.to(y).reshape(()) for value in self._values), *y.new_tensor(self._fixed)]
        return numbers, None if self.coefficients is None else self.coefficients.to(y)


class TorchField(_Module):
    """y holds the modes. The whole drift goes by way of a grid, so that it follows the parameters."""

    def __init__(self, model: Model) -> None:
        super().__init__(model._with_equations(for_modes(model._template)))
        self._dynamics = dynamics = dynamics_of(model, (0.0, 1.0), dense=False)
        whole = dynamics.equation.terms.whole
        self._grid = grid_for(dynamics.equation, whole, scrambled(dynamics.numbers), [0.0, 0.37, 1.0])
        self._drift = dynamics.equation.kernel([flux.value for flux in whole])
        self.noise_type = (
            "diagonal" if dynamics.structure.additive and not dynamics.is_correlated else "general"
        )

    def f(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        grid, time = as_tensors(self._grid, y), torch.as_tensor(t, dtype=y.dtype, device=y.device)
        inputs = [*grid.places, time, time, *on_grid(y, grid)]
        return in_modes(torch_function(self._drift)(inputs, *self._numbers(y)), grid, y, torch)

    def g(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        """(batch, dim) if `noise_type` is "diagonal", and otherwise (batch, dim, noises)."""
        backend = torch_backend(*self._numbers(y), y, 0.0)
        if self.noise_type == "diagonal":
            return self._dynamics.variances(backend).sqrt().expand(y.shape)
        count = len(self._dynamics.channels) * len(self._dynamics.equation.modes)
        normals = torch.eye(count).to(y).repeat(len(y), 1)
        loading = self._dynamics.noise(backend)(y.repeat_interleave(count, 0), t, normals)
        return loading.reshape(len(y), count, -1).swapaxes(1, 2)


class TorchSDE(_Module):
    """For particles, y is (batch, particles * dim), one particle after another."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        values = values_of(model)
        self._kernels = drift_and_diffusion_kernels(values.system, values.shapes)
        self._dim = len(model._state)
        self._limits = model._template.limits.tolist()
        self.noise_type = "diagonal" if _is_diagonal(model) else "general"

    def f(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        return self._apply_kernel(0, t, y).reshape(y.shape)

    def g(self, t: Any, y: torch.Tensor) -> torch.Tensor:
        """(batch, dim) if `noise_type` is "diagonal", and otherwise (batch, dim, noises)."""
        entries = self._apply_kernel(1, t, y)
        if not entries.numel():
            # torchsde wants at least one noise.
            return torch.zeros_like(y)[..., None]
        blocks = entries.reshape(*y.shape[:-1], -1, self._dim, entries.shape[-1] // self._dim)
        if self.noise_type == "diagonal":
            return blocks.diagonal(dim1=-2, dim2=-1).reshape(y.shape)
        return torch.einsum("...pik,pq->...piqk", blocks, torch.eye(blocks.shape[-3]).to(y)).reshape(
            *y.shape, -1
        )

    def _apply_kernel(self, which: int, t: Any, y: torch.Tensor) -> torch.Tensor:
        numbers, table = self._numbers(y)
        time = torch.as_tensor(t, dtype=y.dtype, device=y.device)
        kernel, state, sums = self._kernels[which], y.reshape(-1, self._dim), []
        if kernel.pairs is not None:
            present = torch.ones(
                y.reshape(-1, y.shape[-1] // self._dim, self._dim).shape[:2], dtype=torch.bool
            )
            sums = Partners(present.to(y.device), y.new_tensor(self._limits)).sums(
                kernel.pairs, state, time, numbers, table
            )
        return columns(torch_function(kernel)([*state.unbind(1), time, *sums], numbers, table), state[:, 0])


def _is_diagonal(model: Model) -> bool:
    """In torchsde's sense: each state has its own noise, which depends on that state alone."""
    equations, dim = model._template, len(model._state)
    if len(equations.noises) != dim or sums_in(*itertools.chain(*equations.covariance)):
        return False
    for matrix, (i, j) in itertools.product(
        (equations.loading, equations.correlation), itertools.product(range(dim), repeat=2)
    ):
        if i != j and (matrix[i][j] != 0 or matrix[i][i].has(equations.state[j])):
            return False
    return True
