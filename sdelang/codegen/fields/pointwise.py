"""Expressions of a field's equation, evaluated at points."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel, Numbers
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.fields.jets import jets_in, places
from sdelang.derive.fields.quadrature import Rule, breakpoints, gauss_rule
from sdelang.derive.fields.terms import FROZEN, field_terms
from sdelang.derive.model.basis_expansion import Expander, shapes_of
from sdelang.derive.model.canonical import TIME, System
from sdelang.derive.model.values import model_constants
from sdelang.language.calls import Call
from sdelang.language.modes import Modes
from sdelang.language.spaces.basis import Basis, Shaped


@functools.lru_cache(maxsize=512)
def pointwise_kernel(
    system: System, shapes: tuple[Shaped, ...], dim: int, results: tuple[sp.Expr, ...]
) -> Kernel:
    """Its inputs are the coordinates, the time, the frozen time, and the derivatives that `results` use."""
    expander = Expander(shapes)
    outputs = tuple(map(expander, results))
    inputs = (*places(dim), TIME, FROZEN, *jets_in(sp.Tuple(*results), dim))
    return Kernel(
        inputs, model_constants(system, expander), tuple(expander.assignments.definitions.items()), outputs
    )


class Equation:
    """A system of fields with its bases, on the `chosen` modes. The others count as zero."""

    def __init__(
        self,
        system: System,
        bases: Sequence[Basis],
        modes: Modes,
        chosen: np.ndarray | None = None,
        others: Sequence[Modes] = (),
    ) -> None:
        self.fields = (modes, *others)  # the modes of each
        self.system, self.bases, self.shapes, self.modes = system, bases, shapes_of(bases), modes
        self.chosen, self.dim = np.arange(len(modes)) if chosen is None else chosen, len(modes.axes)
        self.terms, expander = field_terms(system, self.dim), Expander(self.shapes)
        self._constants, self._starts = model_constants(system, expander), expander.starts
        self.converged = True  # whether every quadrature so far reached rounding error

    @functools.cached_property
    def _key(self) -> tuple[object, ...]:
        return self.system, tuple(self.bases), self.fields, self.chosen.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equation) and self._key == other._key

    def kernel(self, results: Sequence[sp.Expr]) -> Kernel:
        return pointwise_kernel(self.system, self.shapes, self.dim, tuple(results))

    def at(
        self,
        results: Sequence[sp.Expr],
        points: Sequence[Any],
        time: Any,
        numbers: Numbers,
        jets: Sequence[Any] = (),
    ) -> list[Any]:
        return numpy_function(self.kernel(results))([*points, time, time, *jets], *numbers)

    def filled(self, expression: sp.Basic, numbers: Numbers, time: float) -> Any:
        """With numbers in place of the constants and the time."""
        used = expression.free_symbols
        values = zip((TIME, *self._constants), (time, *numbers[0].tolist()), strict=False)
        return expression.xreplace({symbol: sp.Float(value) for symbol, value in values if symbol in used})

    def weights(self, node: Call, numbers: Numbers) -> np.ndarray:
        start = int(numbers[0][self._constants.index(self._starts[node.source.index])])
        return numbers[1][start : start + self.bases[node.source.index].size]

    def rule(
        self,
        along: int,
        frequency: float,
        results: Sequence[sp.Expr],
        numbers: Numbers,
        times: Sequence[float],
    ) -> Rule:
        """For integrating these expressions against waves up to `frequency`, whatever the field is."""
        together = sp.Tuple(*results)
        jets = [np.float64(0.3 + 0.1 * k) for k in range(len(jets_in(together, self.dim)))]
        moments = times if together.has(TIME) else times[:1]

        def probe(points: list[np.ndarray]) -> np.ndarray:
            values = (value for time in moments for value in self.at(results, points, time, numbers, jets))
            return np.array(np.broadcast_arrays(points[0], *values)[1:]).T

        breaks = breakpoints(
            together, lambda part: self.filled(part, numbers, times[0]), self.bases, self.dim, along
        )
        rule = gauss_rule(self.modes.axes, along, frequency, probe, breaks)
        self.converged &= rule.converged
        return rule


def scrambled(numbers: Numbers) -> Numbers:
    """With weights that leave out no basis function."""
    return numbers[0], np.random.default_rng(0).uniform(0.5, 1.5, len(numbers[1]))
