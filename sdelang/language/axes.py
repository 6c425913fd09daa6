"""One side of a field's domain, and the eigenfunctions of the Laplacian along it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

BOUNDARIES = ("dirichlet", "neumann", "periodic")


@dataclass(frozen=True)
class Axis:
    """Its eigenfunctions are cos(n π (x − low)/length − turns π/2), scaled to unit norm.

    Between ends of different kinds, n is half of an odd number.
    """

    symbol: sp.Symbol
    low: sp.Expr
    high: sp.Expr
    boundary: str  # one of BOUNDARIES, or those of the two ends with a hyphen between them
    edges: tuple[sp.Expr, ...] = ()  # the value or the slope at each end, unless both are zero

    @property
    def kinds(self) -> tuple[str, str]:
        """The condition at each end."""
        words = self.boundary.split("-")
        return words[0], words[-1]

    @property
    def is_mixed(self) -> bool:
        return self.boundary not in BOUNDARIES

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.low), float(self.high)

    @property
    def length(self) -> float:
        return float(self.high - self.low)

    def wave(self, index: Any) -> tuple[Any, Any]:
        """n and the quarter turns of function number `index`, which may be an array or a symbol."""
        if self.boundary == "periodic":
            return 2 * ((index + 1) // 2), index % 2
        is_sine = int(self.kinds[0] == "dirichlet")
        return (2 * index + 1) / 2 if self.is_mixed else index + is_sine, 0 * index + is_sine

    def frequency(self, index: Any) -> Any:
        return self.wave(index)[0] * (math.pi / self.length)

    def amplitude(self, index: np.ndarray, order: int = 0) -> np.ndarray:
        """The height of a function's derivative of this order."""
        frequency = self.frequency(index)
        return np.sqrt(np.where(frequency > 0, 2.0, 1.0) / self.length) * frequency**order

    def values(self, count: int, points: np.ndarray, order: int = 0) -> np.ndarray:
        """A derivative of the first `count` functions, as (count, points)."""
        index = np.arange(count)[:, None]
        angles = self.frequency(index) * (points - float(self.low)) + (order - self.wave(index)[1]) * (
            np.pi / 2
        )
        return self.amplitude(index, order) * np.cos(angles)

    def exact(self, index: Any, order: int = 0) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """The same derivative in sympy: height × cos(frequency × x + phase)."""
        (number, turns), length = self.wave(sp.sympify(index)), self.high - self.low
        flat = sp.Eq(index, 0) if "dirichlet" not in self.kinds else False
        height = sp.Piecewise((1, flat), (sp.sqrt(2), True)) / sp.sqrt(length)
        frequency = number * sp.pi / length
        return height * frequency**order, frequency, (order - turns) * sp.pi / 2 - frequency * self.low

    def function(self, index: Any, order: int = 0) -> sp.Expr:
        height, frequency, phase = self.exact(index, order)
        return height * sp.cos(sp.expand(frequency * self.symbol + phase))
