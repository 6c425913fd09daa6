"""Adam on minibatches, with averaged weights, held-out increments and early stopping.

See Kingma and Ba, Adam: A Method for Stochastic Optimization, arXiv 1412.6980.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from sdelang.errors import FitError
from sdelang.progress import advance, progress

_HELD_OUT, _MOST_HELD_OUT = 0.1, 200_000
_BATCHES, _SMALLEST_BATCH, _LARGEST_BATCH = 50, 128, 2048
# Steps between looks at the held-out loss: three passes over the data, within these limits.
_FEWEST_STEPS, _MOST_STEPS = 20, 250
# After this many looks without progress the rate is cut, and at the last cut training ends.
_PATIENCE, _CUTS, _CUT = 3, 3, 0.35
# In log-likelihood: the gain that counts as progress, and the held-out loss that counts as overfitting.
_PROGRESS, _OVERFIT = 1.0, 2.0
_LARGEST_GRADIENT = 5.0
# The precision of a Gaussian prior on each weight. It smooths a drift, about which the data say
# little, and barely touches Σ.
_PRIOR = 1.0


@dataclass(frozen=True)
class Split:
    """Increments are independent given their starts, so a random split is a fair one."""

    training: np.ndarray
    held_out: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, random: np.random.Generator) -> "Split":
        shuffled = random.permutation(rows)
        count = min(math.ceil(_HELD_OUT * len(rows)), _MOST_HELD_OUT)
        return cls(shuffled[count:], np.sort(shuffled[:count]))


class Group(NamedTuple):
    tensor: torch.Tensor
    rate: float
    is_network: bool


def train(
    loss: Callable[[np.ndarray], torch.Tensor],
    groups: Sequence[Group],
    split: Split,
    epochs: int,
    random: np.random.Generator,
    names: str,
    weight: int = 1,
) -> None:
    """Leave the tensors of `groups` at their best on held-out data. An increment costs `weight` ordinary ones."""
    tensors = [group.tensor for group in groups]
    decay = _PRIOR / len(split.training)
    # Adam takes one step for all the tensors that share its settings.
    settings = [
        {
            "params": [group.tensor for group in groups if group[1:] == (rate, is_network)],
            "weight_decay": decay * is_network,
            "initial_lr": rate,
        }
        for rate, is_network in dict.fromkeys(group[1:] for group in groups)
    ]
    optimiser = torch.optim.Adam(settings, eps=1e-12, fused=True)
    largest, most = max(_LARGEST_BATCH // weight, 16), max(_MOST_HELD_OUT // weight, 1000)
    size = min(max(len(split.training) // _BATCHES, _SMALLEST_BATCH), largest)
    split = replace(split, held_out=split.held_out[:: len(split.held_out) // (most + 1) + 1])
    steps = min(max(3 * len(split.training) // size, _FEWEST_STEPS), _MOST_STEPS)
    batches = _batches(split.training, size, random)

    def averaged_loss(rows: np.ndarray) -> float:
        present = _swap(tensors, average)
        with torch.no_grad():
            chunks = np.array_split(rows, len(rows) // (4 * largest) + 1)
            total = sum(float(loss(chunk).sum()) for chunk in chunks)
        _swap(tensors, present)
        return total if math.isfinite(total) else math.inf

    average = [tensor.detach().clone() for tensor in tensors]
    best = [tensor.clone() for tensor in average]
    # A drift is too faint in the held-out increments alone to show whether it still improves.
    watched = np.sort(split.training[:most])
    first = lowest = averaged_loss(split.held_out)
    mark = first + averaged_loss(watched)
    stale = cuts = 0
    with progress(f"training {names}", "epochs", epochs):
        for epoch in range(epochs):
            for setting in optimiser.param_groups:
                setting["lr"] = setting["initial_lr"] * min(
                    _CUT**cuts, math.cos(math.pi / 2 * epoch / epochs) ** 2
                )
            skipped = sum(
                not _step(loss(next(batches)), optimiser, tensors, average, steps) for _ in range(steps)
            )
            now = averaged_loss(split.held_out)
            if skipped > steps / 2 or now > first + 5 * len(split.held_out):
                raise FitError(
                    f"The training of {names} diverged: its loss grew or stopped being finite. "
                    "Lower Neural(..., learning_rate=...), or look for outliers in the data."
                )
            # Among near equals, the later weights have averaged out more of the minibatches' noise.
            if sound := now < lowest + _OVERFIT:
                best, lowest = [tensor.clone() for tensor in average], min(now, lowest)
            total = now + averaged_loss(watched)
            mark, stale = (total, 0) if sound and total < mark - _PROGRESS else (mark, stale + 1)
            advance("epochs")
            if stale == _PATIENCE:
                if cuts == _CUTS:
                    break
                stale, cuts = 0, cuts + 1
    _swap(tensors, best)


def _step(
    losses: torch.Tensor,
    optimiser: torch.optim.Optimizer,
    tensors: list[torch.Tensor],
    average: list[torch.Tensor],
    memory: int,
) -> bool:
    """One step of Adam, unless the gradient is not finite."""
    loss = losses.mean()
    gradients = torch.autograd.grad(loss, tensors, materialize_grads=True)
    norms = [float(gradient.norm()) for gradient in gradients]
    if not math.isfinite(sum(norms) + loss.item()):
        return False
    for tensor, gradient, norm in zip(tensors, gradients, norms, strict=True):
        # A variance near zero makes rare, enormous gradients.
        tensor.grad = gradient * (_LARGEST_GRADIENT / norm) if norm > _LARGEST_GRADIENT else gradient
    optimiser.step()
    for mean, tensor in zip(average, tensors, strict=True):
        mean.lerp_(tensor.detach(), 1 / memory)
    return True


def _swap(tensors: list[torch.Tensor], values: list[torch.Tensor]) -> list[torch.Tensor]:
    """Give the tensors these values, and return the ones that they had."""
    before = [tensor.detach().clone() for tensor in tensors]
    with torch.no_grad():
        for tensor, value in zip(tensors, values, strict=True):
            tensor.copy_(value)
    return before


def _batches(rows: np.ndarray, size: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    while True:
        yield from np.array_split(random.permutation(rows), max(len(rows) // size, 1))
