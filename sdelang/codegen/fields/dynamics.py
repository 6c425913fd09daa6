"""A field's model without unknowns, as dU = (AU + b + rest(U, t)) dt + loading dW."""

import functools
import itertools
from typing import Any

import numpy as np

from sdelang.codegen.fields import linear
from sdelang.codegen.fields.grid import grid_for
from sdelang.codegen.fields.pointwise import Equation
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.fields.quadrature import flattened
from sdelang.derive.fields.transforms import in_modes, on_grid
from sdelang.derive.model.canonical import TIME, is_timed
from sdelang.derive.model.values import Values, values_of
from sdelang.errors import ModelError
from sdelang.language.model import Model
from sdelang.language.modes import Modes

_TIMES = 17
# Along each axis, in 1, 2 and 3 dimensions, for looking at coefficients.
_POINTS = (1000, 100, 24)


class Dynamics:
    def __init__(self, values: Values, modes: Modes, span: tuple[float, float]) -> None:
        self.equation = equation = Equation(values.system, [shape.basis for shape in values.shapes], modes)
        self.numbers = (values.constants, values.table)
        self._values = values
        self._times = np.linspace(*span, _TIMES)
        count = _POINTS[equation.dim - 1]
        self._points = flattened(
            [a.ends[0] + (np.arange(count) + 0.5) * a.length / count for a in modes.axes]
        )
        timed = any(coefficient.has(TIME) for coefficient in equation.terms.linear.values())
        # With the operator at its stiffest in the exponential, what is left of it is stable.
        self.frozen = float(max(self._times, key=self._stiffness) if timed else span[0])
        with np.errstate(all="ignore"):
            self.operator, self.source = linear.operator(equation, self.numbers, self.frozen)
            self.variance = equation.kernel(values.system.equations.covariance[0])
            self.loading = np.sqrt(numpy_function(self.variance)([], *self.numbers)[0]) * modes.strengths
        if not np.isfinite(self.operator.sum() + self.source.sum() + self.loading.sum()):
            raise ModelError(
                "A coefficient of the equation is not finite somewhere in the domain, or the noise's variance "
                "is negative. Look for a root, logarithm or division, or a Piecewise that leaves a gap."
            )
        rest = equation.terms.rest
        self.kernel = equation.kernel([flux for _, flux in rest])
        self.grid = grid_for(equation, rest, self.numbers, self._times.tolist()) if rest else None
        self._function = numpy_function(self.kernel)

    def _coefficients(self, time: float) -> dict[tuple[int, ...], np.ndarray]:
        """The coefficient of each derivative of the field at many points, leaving aside slopes of coefficients."""
        found: dict[tuple[int, ...], np.ndarray] = {}
        for (test, trial), coefficient in self.equation.terms.linear.items():
            if trial is not None:
                orders = tuple(np.add(test, trial).tolist())
                values = self.equation.at([coefficient], self._points, time, self.numbers)[0]
                found[orders] = found.get(orders, 0 * self._points[0]) + values
        return found

    def _stiffness(self, time: float) -> float:
        highest = self.equation.modes.eigenvalues[-1]
        return sum(
            abs(own).max() * highest ** (sum(orders) / 2) for orders, own in self._coefficients(time).items()
        )

    def rest(self, state: np.ndarray, time: Any) -> np.ndarray:
        """For (rows, modes) states, at one time or at a column of times."""
        assert self.grid is not None
        inputs = [*self.grid.places, time, self.frozen, *on_grid(state, self.grid)]
        return in_modes(self._function(inputs, *self.numbers), self.grid, state)

    def drift(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        drift = (state @ self.operator.T if self.operator.ndim == 2 else state * self.operator) + self.source
        for first in range(0, len(state) if self.grid else 0, rows := 1 + 2**18 // len(self._points[0])):
            drift[first : first + rows] += self.rest(
                state[first : first + rows], times[first : first + rows, None]
            )
        return drift

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        return np.linalg.eigvals(self.operator) if self.operator.ndim == 2 else self.operator

    @functools.cached_property
    def cautions(self) -> list[str]:
        rough = (
            "A coefficient jumps or bends along a curve that no grid line follows, so its Galerkin matrix is only "
            "accurate to a few digits. Smoothing the edge, for example with tanh, restores the accuracy."
        )
        return [*[rough] * (not self.equation.converged), *filter(None, [self.ill_posed])]

    @functools.cached_property
    def ill_posed(self) -> str | None:
        """A sentence on where the diffusivity is negative, if it is anywhere."""
        times = self._times if is_timed(self._values.system) else self._times[:1]
        return next(filter(None, map(self._negative_diffusivity, times)), None)

    def _negative_diffusivity(self, time: float) -> str | None:
        found, dim = self._coefficients(time), self.equation.dim
        # Higher derivatives decide for themselves, as in the Kuramoto–Sivashinsky equation.
        if max(map(sum, found), default=0) != 2:
            return None
        tensor, units = np.zeros((len(self._points[0]), dim, dim)), np.eye(dim, dtype=int)
        for i, j in itertools.product(range(dim), repeat=2):
            tensor[:, i, j] = found.get(tuple((units[i] + units[j]).tolist()), 0) / (2 - (i == j))
        least = np.linalg.eigvalsh(np.nan_to_num(tensor))[:, 0]
        if least.min() >= -1e-12 * abs(tensor).max():
            return None
        axes, worst = self.equation.modes.axes, np.argmin(least)
        place = ", ".join(f"{a.symbol} = {x[worst]:.3g}" for a, x in zip(axes, self._points, strict=True))
        return (
            f"The diffusivity is negative in {np.mean(least < 0):.1%} of the domain, down to {least.min():.3g} "
            f"at {place}. The equation is ill-posed there: solutions grow faster the more modes are kept."
        )


def dynamics_of(model: Model, span: tuple[float, float]) -> Dynamics:
    assert model._template.modes is not None
    values = values_of(model)
    key = values.anonymised, values.shapes, tuple(values.by_symbol.items()), values.table.tobytes()
    return _cached(*key, model._template.modes, span if is_timed(values.system) else (0.0, 0.0))


@functools.lru_cache(maxsize=4)
def _cached(anonymised: Any, shapes: Any, constants: Any, table: bytes, modes: Modes, span: Any) -> Dynamics:
    return Dynamics(Values(anonymised, shapes, dict(constants), np.frombuffer(table)), modes, span)
