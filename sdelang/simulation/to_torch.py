"""Handing a model to torch."""

from typing import Any

from sdelang.errors import require_torch
from sdelang.language.model import Model, require_complete


def to_torch(model: Model) -> Any:
    """An `nn.Module` that torchsde accepts. `module.parameter(symbol)` is a parameter's tensor."""
    require_complete(model, "to_torch")
    require_torch("to_torch")
    from sdelang.simulation.torch_module import TorchField, TorchSDE

    return TorchField(model) if model._template.modes else TorchSDE(model)
