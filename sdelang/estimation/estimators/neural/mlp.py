"""A multilayer perceptron under training."""

import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sdelang.language.fitted import Expansion
from sdelang.language.spaces.neural import Network, Neural, read_out, weight_count

_Layer = tuple[torch.Tensor, torch.Tensor]  # a column of biases, and a matrix of weights


def shapes_of(widths: Sequence[int]) -> list[tuple[int, int]]:
    """Return the shape of each layer's matrix, which has for each unit its bias and then its weights."""
    return [(width, inputs + 1) for inputs, width in itertools.pairwise(widths)]


def _layers(flat: torch.Tensor, widths: Sequence[int]) -> list[_Layer]:
    """Return views of the one vector that holds all the matrices."""
    shapes = shapes_of(widths)
    matrices = map(torch.Tensor.view, flat.split(list(map(math.prod, shapes))), shapes)
    return [(matrix[:, :1], matrix[:, 1:]) for matrix in matrices]


class _Backpropagation(torch.autograd.Function):
    """A whole network as one operation. On small layers, autograd's records cost more than the arithmetic."""

    @staticmethod
    def forward(
        context: Any, flat: torch.Tensor, values: torch.Tensor, layers: Sequence[_Layer]
    ) -> torch.Tensor:
        context.layers, context.inputs = layers, [values]
        for bias, weight in layers[:-1]:
            # tanh(u) = 2 sigmoid(2u) − 1, and torch's tanh can be several times slower.
            values = torch.addmm(bias, weight, values, beta=2, alpha=2).sigmoid_().mul_(2).sub_(1)
            context.inputs.append(values)
        return torch.addmm(*layers[-1], values).double()

    @staticmethod
    def backward(context: Any, *slopes: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        slope, parts = slopes[0].float(), list[torch.Tensor]()
        for depth, values in reversed(list(enumerate(context.inputs))):
            parts.insert(0, torch.cat([slope.sum(1, keepdim=True), slope @ values.T], 1).view(-1))
            if depth:
                slope = torch.ops.aten.tanh_backward(context.layers[depth][1].T @ slope, values)
        return torch.cat(parts), None, None


class MLP(torch.nn.Module):
    """Works in float32 on standardised inputs and outputs of unit size. It starts as a constant."""

    def __init__(
        self, space: Neural, kind: str, sample: np.ndarray, gains: list[float], generator: torch.Generator
    ) -> None:
        super().__init__()
        self.space, self.kind, self.gains = space, kind, gains
        self.centres = torch.tensor(sample.mean(axis=0))[:, None]
        self.scales = torch.tensor(np.where(np.ptp(sample, axis=0) > 0, sample.std(axis=0), 1.0))[:, None]
        outputs = len(gains) * (len(gains) + 1) // 2
        self.layers = (sample.shape[1], *space.widths, outputs)
        self.weights = torch.nn.Parameter(torch.zeros(weight_count(self.layers), dtype=torch.float32))
        for depth, (bias, weight) in enumerate(_layers(self.weights.data, self.layers)[:-1]):
            # The first layer bends all across the data, tails included.
            spread, reach = 0.7 / math.sqrt(weight.shape[1]), 0.3 if depth else 1.0
            weight[:] = spread * torch.randn(weight.shape, generator=generator, dtype=torch.float32)
            bias[:] = reach * torch.randn(bias.shape, generator=generator, dtype=torch.float32)
        # These views stay true, since training changes the weights in place.
        self.views = _layers(self.weights.data, self.layers)

    def start_at(self, level: float, gain: float) -> None:
        """For a plain network: begin at `level`, with `gain` as the size of its variation."""
        self.gains = [gain]
        self.views[-1][0].fill_(level / gain)

    def standardised(self, arguments: torch.Tensor) -> torch.Tensor:
        """Return (arguments, points) about their centres and in their scales."""
        return (arguments - self.centres) / self.scales

    def forward(self, arguments: torch.Tensor) -> tuple[torch.Tensor, ...]:
        """Return each output at (arguments, points)."""
        values = self.standardised(arguments).float()
        if not values.requires_grad:
            return _Backpropagation.apply(self.weights, values, self.views).unbind()
        # A derivative by the arguments is differentiated again, which takes a graph of every operation.
        for depth, (bias, weight) in enumerate(_layers(self.weights, self.layers)):
            values = torch.addmm(bias, weight, values.tanh() if depth else values)
        return values.double().unbind()

    def value(self, outputs: tuple[torch.Tensor, ...], place: tuple[int, int]) -> torch.Tensor:
        return read_out(self.kind, place, outputs, self.gains, torch.exp)

    def expansion(self, name: str, place: tuple[int, int]) -> Expansion:
        """The trained function, free of torch."""
        weights = self.weights.detach().double().numpy()
        centres, scales = tuple(self.centres[:, 0].tolist()), tuple(self.scales[:, 0].tolist())
        fingerprint = hashlib.sha256(weights.tobytes()).hexdigest()
        trunk = Network(self.layers, centres, scales, tuple(self.gains), self.kind, fingerprint)
        return Expansion(name, replace(trunk, place=place), tuple(weights.tolist()), ())
