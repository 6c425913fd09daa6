"""Neural networks as candidate functions. Training needs torch; a trained network does not."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.primitives import Dot
from sdelang.language.spaces.basis import Arguments, Basis, Let
from sdelang.language.spaces.space import Space, whole_number


@dataclass(frozen=True, init=False)
class Neural(Space):
    """A network of tanh layers. Training it needs torch.

    As a variance it is kept positive, and as a full `Covariance` it gives a Cholesky factor.

    Parameters
    ----------
    *widths : int
        Of the hidden layers. By default there are two of 32.
    epochs : int
        The most to train for. Training stops earlier once held-out increments stop improving.
    learning_rate : float
        The first step size of the training.

    Examples
    --------
    >>> sl.Unknown("f", sl.Neural(16, 16))
    Unknown(name='f', space=Neural(16, 16))
    """

    widths: tuple[int, ...]
    epochs: int
    learning_rate: float

    linear = False

    def __init__(self, *widths: int, epochs: int = 40, learning_rate: float = 0.01) -> None:
        if not isinstance(learning_rate, int | float) or not 0 < learning_rate < math.inf:
            raise ModelError(f"learning_rate must be a positive number; got {learning_rate!r}.")
        object.__setattr__(
            self, "widths", tuple(whole_number(w, "A layer's width", 1) for w in widths) or (32, 32)
        )
        object.__setattr__(self, "epochs", whole_number(epochs, "epochs", 1))
        object.__setattr__(self, "learning_rate", float(learning_rate))

    def __repr__(self) -> str:
        return f"Neural({', '.join(map(str, self.widths))})"

    def size(self, arity: int, level: int = 0) -> int:
        return weight_count((arity, *self.widths, 1))

    def bind(self, arguments: Arguments) -> NoReturn:
        raise ModelError(f"{arguments.name} is a network, which has no basis: it is trained by sl.fit.")


def weight_count(layers: Sequence[int]) -> int:
    return sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(layers))


def read_out(
    kind: str,
    place: tuple[int, int],
    outputs: Sequence[Any],
    gains: Sequence[Any],
    exp: Callable[[Any], Any],
) -> Any:
    """A function's value from the last layer, for symbols, arrays and tensors alike.

    For "cholesky" the outputs are the rows of a lower triangle L, and the value is an entry of LLᵀ.
    """
    if kind == "plain":
        return gains[0] * outputs[0]
    if kind == "positive":
        return gains[0] * exp(outputs[0])

    def factor(i: int, k: int) -> Any:
        output = outputs[i * (i + 1) // 2 + k]
        return exp(output) if i == k else output

    i, j = place
    return gains[i] * gains[j] * sum(factor(i, k) * factor(j, k) for k in range(min(i, j) + 1))


@dataclass(frozen=True)
class Network(Basis):
    """The form of a trained network. Its weights are each neuron's bias and then its inputs' weights."""

    layers: tuple[int, ...]  # the inputs, the hidden widths and the outputs
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    gains: tuple[float, ...]
    kind: str  # see `read_out`
    fingerprint: str  # of the weights, so that entries of one Σ can be told to share them
    place: tuple[int, int] = (0, 0)

    has_terms = False

    @property
    def trunk(self) -> "Network":
        return replace(self, place=(0, 0))

    @property
    def size(self) -> int:
        return weight_count(self.layers)

    @property
    def shape(self) -> Hashable:
        return self.layers, self.kind, self.place

    @property
    def numbers(self) -> tuple[float, ...]:
        return self.centres + self.scales + self.gains

    @property
    def one(self) -> NoReturn:
        raise TypeError("a network is not linear in its weights")

    def patches(self, args: Sequence[sp.Expr], numbers: Sequence[sp.Expr], let: Let) -> NoReturn:
        raise TypeError("a network is not linear in its weights")

    def piecewise(self, weights: np.ndarray, args: Sequence[sp.Expr]) -> NoReturn:
        raise ModelError("A network has no piecewise form. sl.distill turns it into a formula.")

    def output(
        self, args: Sequence[sp.Expr], numbers: Sequence[sp.Expr], start: sp.Expr, let: Let
    ) -> sp.Expr:
        """The value as kernel steps, with the weights read from the table at `start`."""
        arity = len(args)
        values = [let((arg - numbers[k]) / numbers[arity + k]) for k, arg in enumerate(args)]
        for depth, width in enumerate(self.layers[1:]):
            inputs = [let(sp.tanh(value, evaluate=False)) for value in values] if depth else values
            values = [let(Dot(start + k * (len(inputs) + 1), 1, *inputs)) for k in range(width)]
            start += width * (len(inputs) + 1)

        return read_out(self.kind, self.place, values, numbers[2 * arity :], sp.exp)

    def evaluate(self, weights: np.ndarray, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        if any(orders):
            axis = int(np.argmax(orders))
            lower = tuple(order - (k == axis) for k, order in enumerate(orders))
            step = 1e-4 * self.scales[axis] * np.eye(len(orders))[axis]
            above, below = (self.evaluate(weights, points + sign * step, lower) for sign in (1, -1))
            return (above - below) / (2 * step[axis])
        values = (points - self.centres) / self.scales
        for depth, (inputs, width) in enumerate(itertools.pairwise(self.layers)):
            layer = weights[: (inputs + 1) * width].reshape(width, -1)
            weights = weights[(inputs + 1) * width :]
            values = (np.tanh(values) if depth else values) @ layer[:, 1:].T + layer[:, 0]
        return read_out(self.kind, self.place, list(values.T), self.gains, np.exp)
