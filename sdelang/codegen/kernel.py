"""The kernel record: what to compute at one point, for any backend to print."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.language.spaces.basis import Patch

# How many paths or data points native code takes at once: one AVX-512 register of doubles.
LANES = 8
# How many samples a particle filter moves in one call.
BLOCK = 64

# A reduction takes so many arrays of data even if it reads fewer, so that one loop can call any.
FEWEST_ARRAYS = 3

# Functions that native code takes from the C library, a lane at a time: NumPy's or scipy's
# name, then C's.
C_LIBRARY = {
    **{name: name for name in ("tan", "sinh", "cosh", "erf", "erfc", "expm1", "log1p")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "gamma": "tgamma",
    "gammaln": "lgamma",
}
Constants = dict[sp.Symbol, float]
Numbers = tuple[np.ndarray, np.ndarray]  # a kernel's constants and its table


class _HasConstants:
    constants: tuple[sp.Symbol, ...]

    def ordered(self, values: Mapping[sp.Symbol, Any]) -> list[Any]:
        """The value of each constant, in the order that generated code takes them. Others are ignored."""
        try:
            return [values[symbol] for symbol in self.constants]
        except KeyError as error:
            raise AssertionError(f"the kernel's constant {error} was given no value") from None

    def bind(self, values: Mapping[sp.Symbol, float]) -> np.ndarray:
        return np.array(self.ordered(values), dtype=float)


@dataclass(frozen=True)
class Kernel(_HasConstants):
    """Expressions in `inputs`, which differ from point to point, and `constants`, which do not.

    `Dot` also reads a table of coefficients. Constants and table are run-time arguments.
    """

    inputs: tuple[sp.Symbol, ...]
    constants: tuple[sp.Symbol, ...]
    assignments: tuple[tuple[sp.Symbol, sp.Expr], ...]  # definitions, each using only earlier ones
    outputs: tuple[sp.Expr, ...] = ()  # wanted at every point
    sums: tuple[sp.Expr, ...] = ()  # wanted as totals over the points
    pairs: "PairKernel | None" = None  # gives the last inputs: a particle's sums over its partners

    def live_assignments(self) -> list[tuple[sp.Symbol, sp.Expr]]:
        """The steps that some result depends on."""
        needed = set().union(*(e.free_symbols for e in (*self.outputs, *self.sums)))
        live = []
        for symbol, value in reversed(self.assignments):
            if symbol in needed:
                needed |= value.free_symbols
                live.append((symbol, value))
        return live[::-1]

    def varying(self) -> set[sp.Symbol]:
        """The inputs, and the steps that depend on them."""
        return self.depending_on(set(self.inputs))

    def depending_on(self, symbols: set[sp.Symbol]) -> set[sp.Symbol]:
        found = set(symbols)
        for symbol, value in self.assignments:
            if not found.isdisjoint(value.free_symbols):
                found.add(symbol)
        return found


@dataclass(frozen=True)
class Recurrence:
    """carry ← step(carry, the step's number, draws), with the vector lanes across independent paths.

    The kernel takes its inputs in that order, and then any sums over partners. Its outputs are the next carry.
    """

    step: Kernel
    carry: tuple[sp.Symbol, ...]
    draws: tuple[sp.Symbol, ...]  # standard normals, new at each step


@dataclass(frozen=True)
class Filter:
    """At each step of a tape: carry ← predict(carry), as often as that step says, and then carry ← update(carry).

    Both kernels take the carry, the number of the repetition, and the step's fields. The outputs of `update` go on
    past the carry, and those are recorded.
    """

    predict: Kernel
    update: Kernel

    @property
    def carried(self) -> int:
        return len(self.predict.outputs)

    @property
    def fields(self) -> int:
        return len(self.predict.inputs) - self.carried - 1

    @property
    def recorded(self) -> int:
        return len(self.update.outputs) - self.carried


@dataclass(frozen=True)
class Sieve:
    """The kernels of a particle filter. Each takes a sample's carry and then its draws, and returns the next carry.

    The carry ends with the logarithm of the weight. The constants may change from call to call, so whatever is the
    same for all the samples, such as a term in the time alone, is computed once.
    """

    begin: Kernel
    step: Kernel
    weigh: Kernel
    sorted_by: int  # the part of the carry that the weights depend on most directly

    @property
    def carried(self) -> int:
        return len(self.step.outputs)


class Read(NamedTuple):
    """Where an input of point n lies: arrays[array][n * stride + offset].

    A cyclic array starts again every `period` points, as the times of equal paths do. An array
    `in_rows` has one row of `period` values for each input, and `offset` is the row.
    """

    array: int
    stride: int = 1
    offset: int = 0
    cyclic: bool = False
    in_rows: bool = False
    flags: bool = False  # whether the array holds bytes, 0 or 1


@dataclass(frozen=True)
class PairKernel(_HasConstants):
    """What a pair of particles adds to the sums of the first and of the second.

    The inputs are the two states, the time and 1/N.
    """

    inputs: tuple[sp.Symbol, ...]
    constants: tuple[sp.Symbol, ...]
    assignments: tuple[tuple[sp.Symbol, sp.Expr], ...]
    near: sp.Expr  # positive for the pairs that count
    sums: tuple[tuple[sp.Expr, sp.Expr], ...]
    # Local basis functions, which add to the rows of a numbered block that the pair's cell decides.
    scattered: tuple[tuple[int, Patch, Patch], ...] = ()
    least: bool = False  # whether to keep the least term, not the sum

    @property
    def nearness(self) -> Kernel:
        return Kernel(self.inputs, self.constants, self.assignments, (self.near,))

    @property
    def one_sided(self) -> Kernel:
        """For array backends, which visit each ordered pair: `near`, then the first particle's terms."""
        return Kernel(
            self.inputs, self.constants, self.assignments, (self.near, *(first for first, _ in self.sums))
        )
