"""The pseudo-spectral method, on a grid fine enough that no product of modes aliases.

See "Fourier pseudo-spectral method" in the Encyclopedia of Mathematics.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.fields.pointwise import Equation
from sdelang.codegen.kernel import Numbers
from sdelang.derive.fields.jets import Orders, jets_in, owner, places
from sdelang.derive.fields.quadrature import Rule, flattened, midpoints
from sdelang.derive.fields.terms import Channel, Fluxes, polynomial_degree
from sdelang.derive.fields.transforms import wave_matrix
from sdelang.errors import ModelError
from sdelang.language.axes import Axis
from sdelang.memory import shortfall

# A term that is no polynomial in the field always aliases a little. It gets the grid of this degree.
_DEGREE_OF_OTHERS = 5
# The size of a noise is taken as linear in the fields.
_DEGREE_OF_NOISE = 2
# Along an axis with more modes, Gauss's points would need too large a matrix.
_MOST_FOR_GAUSS = 4096


class Waves(NamedTuple):
    """A derivative of the first functions along an axis, at the nodes of a rule."""

    axis: Axis
    functions: int
    order: int
    rule: Rule
    is_test: bool  # whether a flux is integrated against them, by parts

    @property
    def arguments(self) -> list[Any]:
        """Those of `wave_matrix`."""
        index = np.arange(self.functions)
        heights = self.axis.amplitude(index, self.order) * (-1) ** (self.order * self.is_test)
        turns, offsets = self.order - self.axis.wave(index)[1], self.rule.nodes - self.axis.ends[0]
        return [
            self.axis.frequency(index),
            turns * 1.0,
            heights,
            offsets,
            *[self.rule.weights] * self.is_test,
        ]

    def matrix(self) -> np.ndarray:
        if too_large := shortfall(24.0 * self.functions * len(self.rule.nodes)):
            raise ModelError(f"{self.functions:,} modes along an axis take {too_large}. Use fewer modes.")
        return wave_matrix(*self.arguments)


class Grid(NamedTuple):
    """What `derive.fields.transforms` needs. Channels of noise count as further fields, which are only read."""

    source: Any  # for each field and each entry of the tensor of all products of functions, its state
    present: Any  # or zero here if it has none
    target: Any  # for each field and mode, its entry
    places: Any  # the coordinates of each point
    synthesis: Any  # for each derivative of a field, a transform for each axis
    analysis: Any  # and for each flux
    reads: Any  # the field of each derivative
    writes: Any  # and of each flux

    def made(self, make: Callable[[Waves], Any]) -> "Grid":
        """Return the grid with a transform in place of each `Waves`."""
        synthesis, analysis = (
            [list(map(make, own)) for own in both] for both in (self.synthesis, self.analysis)
        )
        return self._replace(synthesis=synthesis, analysis=analysis)


def grid_for(equation: Equation, fluxes: Fluxes, numbers: Numbers, times: Sequence[float]) -> Grid:
    return planned_grid(equation, fluxes, numbers, times).made(Waves.matrix)


def planned_grid(
    equation: Equation,
    fluxes: Fluxes,
    numbers: Numbers,
    times: Sequence[float],
    channels: Sequence[Channel] = (),
    dense: bool = False,
) -> Grid:
    """Return the grid for these fluxes, with `Waves` for its transforms. `dense` allows matrices of any size."""
    fields = [*equation.fields, *(equation.fields[channel.like] for channel in channels)]
    results = [flux.value for flux in fluxes]
    jets = jets_in(sp.Tuple(*results), equation.dim)
    degree = (
        _DEGREE_OF_NOISE
        if channels
        else max(polynomial_degree(v, list(jets), equation.bases) for v in results)
    )
    rules: list[Rule] = []
    for k, axis in enumerate(equation.modes.axes):
        highest = max(modes.axes[k].frequency(modes.counts[k] - 1) for modes in fields)
        reach = (1 + (_DEGREE_OF_OTHERS if degree == math.inf else degree)) * highest
        exact = not channels and _has_only_cosines(fluxes, jets, k, [modes.axes[k] for modes in fields])
        long = not dense and equation.modes.counts[k] > _MOST_FOR_GAUSS
        if exact or channels or long:
            count = round(reach * axis.length / math.pi) // 2 + 1
            # More points change only what aliases.
            rules.append(midpoints(axis, count, degree < math.inf or len(equation.fields) > 1 or long))
        else:
            rules.append(equation.rule(k, reach, results, numbers, times))
    if too_large := shortfall(
        8.0 * (8 + len(jets) + len(fluxes)) * math.prod(len(rule.nodes) for rule in rules)
    ):
        raise ModelError(
            f"{len(equation.modes):,} modes are too many for a term that needs a grid: it takes {too_large}. "
            "Use fewer modes."
        )

    def waves(field: int, orders: Orders, is_test: bool) -> list[Waves]:
        flat = channels[field - len(equation.fields)].flat if field >= len(equation.fields) else None
        axes = (
            replace(a, boundary="neumann") if k == flat and a.boundary == "dirichlet" else a
            for k, a in enumerate(fields[field].axes)
        )
        rows = zip(axes, fields[field].counts, orders, rules, strict=True)
        return [Waves(*row, is_test) for row in rows]

    sources, presents, targets = [], [], [modes.places[equation.chosen] for modes in fields]
    for field, (modes, target) in enumerate(zip(fields, targets, strict=True)):
        sources.append(np.zeros(math.prod(modes.counts), dtype=int))
        presents.append(np.zeros(math.prod(modes.counts)))
        sources[-1][target], presents[-1][target] = field * len(target) + np.arange(len(target)), 1
    return Grid(
        sources,
        presents,
        targets[: len(equation.fields)],
        flattened([rule.nodes for rule in rules]),
        [waves(owner(symbol), orders, False) for symbol, orders in jets.items()],
        [waves(flux.to, flux.test, True) for flux in fluxes],
        list(map(owner, jets)),
        [flux.to for flux in fluxes],
    )


def _has_only_cosines(
    fluxes: Fluxes, jets: dict[sp.Symbol, Orders], along: int, axes: Sequence[Axis]
) -> bool:
    """Whether each flux times a mode stays smooth when mirrored at either end, or wrapped round."""
    if any(flux.value.has(places(3)[along]) for flux in fluxes):
        return False
    for end in () if axes[0].boundary == "periodic" else (0, 1):
        parities = [-1 if axis.kinds[end] == "dirichlet" else 1 for axis in axes]
        mirrored = {s: parities[owner(s)] * (-1) ** orders[along] * s for s, orders in jets.items()}
        for test, value, to in fluxes:
            if sp.expand(value.xreplace(mirrored) - parities[to] * (-1) ** test[along] * value) != 0:
                return False
    return True
