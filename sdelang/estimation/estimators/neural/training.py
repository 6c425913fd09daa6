"""Training on minibatches, with averaged weights, held-out increments and early stopping."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.errors import FitError
from sdelang.estimation.estimators.neural.soap import Soap
from sdelang.progress import advance, progress

_HELD_OUT, _MOST_HELD_OUT = 0.1, 100_000
_BATCHES, _SMALLEST_BATCH, _LARGEST_BATCH = 50, 128, 2048
# Steps between looks at the held-out loss: three passes over the data, within these limits.
_FEWEST_STEPS, _MOST_STEPS = 20, 64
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
    shapes: Sequence[tuple[int, int]] = ()  # of the layers, if it is a network


class _Optimiser:
    """Steps one group, a layer at a time. Only a network has a prior."""

    def __init__(self, group: Group, decay: float) -> None:
        self.group, self._values = group, group.tensor.detach().numpy()
        self._shapes, self._decay = group.shapes or [(1, len(self._values))], decay * bool(group.shapes)
        self._ends = np.cumsum([0, *map(math.prod, self._shapes)]).tolist()
        self._layers = [Soap(shape, rotates=bool(group.shapes)) for shape in self._shapes]

    def step(self, gradient: np.ndarray, share: float) -> None:
        gradient = gradient + self._decay * self._values
        for layer, shape, place in zip(
            self._layers, self._shapes, map(slice, self._ends, self._ends[1:]), strict=True
        ):
            self._values[place] += (
                share * self.group.rate * layer.direction(gradient[place].reshape(shape)).ravel()
            )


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
    optimisers = [_Optimiser(group, _PRIOR / len(split.training)) for group in groups]
    largest, most = max(_LARGEST_BATCH // weight, 16), max(_MOST_HELD_OUT // weight, 1000)
    size = min(max(len(split.training) // _BATCHES, _SMALLEST_BATCH), largest)
    split = replace(split, held_out=split.held_out[:: len(split.held_out) // (most + 1) + 1])
    steps = min(max(3 * len(split.training) // size, _FEWEST_STEPS), _MOST_STEPS)
    batches = _batches(split.training, size, random)

    def averaged_loss(rows: np.ndarray) -> float:
        present = _swap(tensors, average)
        with torch.no_grad():
            chunks = np.array_split(rows, len(rows) // (2 * largest) + 1)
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
    # Idle threads of NumPy's BLAS would spin on the cores that torch needs.
    with ONE_BLAS_THREAD, progress(f"training {names}", "epochs", epochs):
        for epoch in range(epochs):
            share = min(_CUT**cuts, math.cos(math.pi / 2 * epoch / epochs) ** 2)
            skipped = sum(
                not _step(loss(next(batches)), optimisers, share, average, steps) for _ in range(steps)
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
    optimisers: Sequence[_Optimiser],
    share: float,
    average: list[torch.Tensor],
    memory: int,
) -> bool:
    """Take one step at this share of the learning rates, unless the gradient is not finite."""
    loss, tensors = losses.mean(), [own.group.tensor for own in optimisers]
    gradients = [
        own.numpy().astype(float) for own in torch.autograd.grad(loss, tensors, materialize_grads=True)
    ]
    norms = [math.sqrt(gradient @ gradient) for gradient in gradients]
    if not math.isfinite(sum(norms) + loss.item()):
        return False
    for optimiser, gradient, norm, mean in zip(optimisers, gradients, norms, average, strict=True):
        # A variance near zero makes rare, enormous gradients.
        optimiser.step(gradient / max(norm / _LARGEST_GRADIENT, 1), share)
        mean.lerp_(optimiser.group.tensor.detach(), 1 / memory)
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
