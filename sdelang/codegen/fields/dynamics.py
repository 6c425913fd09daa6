"""A model of fields without unknowns, as dU = (AU + b + rest(U, t)) dt + noise, for the modes U of all its fields."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.fields import linear, posedness
from sdelang.codegen.fields.fast import Pseudospectral
from sdelang.codegen.fields.grid import Grid, planned_grid
from sdelang.codegen.fields.pointwise import Equation
from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.derive.fields.blocks import Blocks, keeps_wavenumbers
from sdelang.derive.fields.boundaries import for_modes
from sdelang.derive.fields.exponential import multiplier
from sdelang.derive.fields.jets import EIGENVALUE, places
from sdelang.derive.fields.quadrature import flattened
from sdelang.derive.fields.terms import FROZEN, Channel, Fluxes, Form, merged, noise_terms
from sdelang.derive.model.canonical import TIME, is_timed
from sdelang.derive.model.values import Values, values_of
from sdelang.errors import ModelError
from sdelang.language.model import Model
from sdelang.language.modes import Modes
from sdelang.language.spde import is_additive, is_plain, modes_of_fields

_TIMES = 17
# From so many modes on, the exponential of a full matrix would take hours and over 25 GB.
_TOO_MANY_FOR_A_MATRIX = 128**2
# Along each axis, in 1, 2 and 3 dimensions, for looking at coefficients.
_POINTS = (1000, 100, 24)
Projection = Callable[[Any, Any], Any]  # from (rows, states) and a time to the modes of some fluxes


class Backend(NamedTuple):
    """How NumPy or torch computes, with its own copy of the model's numbers."""

    xp: Any
    array: Callable[[Any], Any]
    call: Callable[[Kernel, Sequence[Any]], list[Any]]
    projection: Callable[[Grid, Kernel], Projection]


class Parts(NamedTuple):
    """What a `Stepper` needs."""

    operator: Any
    source: Any
    variance: Any
    blocks: Any
    rest: Projection | None
    noise: Callable[[Any, Any, Any], Any] | None


class Structure(NamedTuple):
    """What the anonymised system no longer shows."""

    fields: tuple[Modes, ...]
    plain: bool
    additive: bool
    dense: bool  # whether terms that couple all the modes may go into a matrix


class Dynamics:
    def __init__(self, values: Values, structure: Structure, span: tuple[float, float]) -> None:
        (modes, *others), bases = structure.fields, [shape.basis for shape in values.shapes]
        self.equation = equation = Equation(values.system, bases, modes, others=others)
        self.numbers, self.structure, self._values = (values.constants, values.table), structure, values
        self._times, self.size = np.linspace(*span, _TIMES), len(modes) * len(structure.fields)
        count = _POINTS[equation.dim - 1]
        self._points = flattened(
            [a.ends[0] + (np.arange(count) + 0.5) * a.length / count for a in modes.axes]
        )
        timed = any(coefficient.has(TIME) for coefficient in equation.terms.linear.values())
        # With the operator at its stiffest in the exponential, what is left of it is stable.
        self.frozen = float(max(self._times, key=self._stiffness) if timed else span[0])
        self._split()
        open_axes = tuple(tuple("neumann" not in axis.kinds for axis in own.axes) for own in structure.fields)
        self.channels, self.noise_fluxes = noise_terms(values.system, open_axes)
        self.draws = self.size if structure.additive else len(self.channels) * len(modes)
        self.numpy = Backend(np, np.asarray, self._call, self._projection)

    def _split(self) -> None:
        """Sort the linear terms into those of the operator, and those that join the rest on a grid."""
        equation, covariance = self.equation, self.equation.system.equations.covariance
        forms = {form: c for form, c in equation.terms.linear.items() if form.trial is not None}
        kept = [form for form in forms if keeps_wavenumbers(form, equation.fields)]
        self.constant = {form: forms[form] for form in kept if not forms[form].has(*places(equation.dim))}
        coupling = [form for form in forms if form not in self.constant]
        self.is_dense = bool(coupling) and self.structure.dense
        coupling = [] if self.is_dense else coupling
        moved = [form.flux(forms[form].xreplace({TIME: FROZEN})) for form in coupling]
        for form in (form for form in coupling if form in kept):
            # A diffusion that varies in space is stable with its largest value in the exponential.
            if (orders := np.add(form.test, form.trial or 0)).any() and not (orders % 2).any():
                values = np.nan_to_num(self._coefficients(self.frozen)[form])
                self.constant[form] = sp.Float(values[np.argmax(abs(values))])
                moved.append(form.flux(-self.constant[form]))
        self.rest_fluxes = merged([*equation.terms.rest, *moved])
        pairs = itertools.combinations(range(len(covariance)), 2)
        self.is_correlated = any(covariance[i][j] != 0 for i, j in pairs)

    @functools.cached_property
    def blocks(self) -> Blocks:
        return Blocks(
            self.equation.fields, list(self.constant), self.is_correlated and self.structure.additive
        )

    def _call(self, kernel: Kernel, inputs: Sequence[Any]) -> list[Any]:
        return numpy_function(kernel)(inputs, *self.numbers)

    def _projection(self, plan: Grid, kernel: Kernel) -> Projection:
        function = numpy_function(kernel)
        return Pseudospectral(
            plan, lambda where, time, jets: function([*where, time, self.frozen, *jets], *self.numbers)
        )

    def plan(self, fluxes: Fluxes, channels: Sequence[Channel] = ()) -> tuple[Grid, Kernel]:
        """Return the grid for some fluxes, and the kernel that computes them on it."""
        grid = planned_grid(
            self.equation, fluxes, self.numbers, self._times.tolist(), channels, self.structure.dense
        )
        return grid, self.equation.kernel([flux.value for flux in fluxes])

    def _constants(self, backend: Backend, expressions: Sequence[sp.Expr], place: Any = 0.0) -> list[Any]:
        inputs = [backend.array(own) for own in (*[place] * self.equation.dim, self.frozen, self.frozen)]
        return backend.call(self.equation.kernel(expressions), inputs) if expressions else []

    def strengths(self, backend: Backend, modes: Modes) -> Any:
        """Return the noise's strength in each of these modes."""
        # The eigenvalues go in where a kernel takes the first coordinate.
        spectrum = [q.xreplace({EIGENVALUE: places(1)[0]}) for q in self.equation.system.equations.spectrum]
        formula = self._constants(backend, spectrum, modes.eigenvalues)
        return backend.array(modes.strengths) * (formula[0] if formula else 1)

    def variances(self, backend: Backend) -> Any:
        """Return the variance of each state's own additive noise."""
        covariance = self.equation.system.equations.covariance
        levels = self._constants(backend, [row[k] for k, row in enumerate(covariance)])
        pairs = zip(levels, self.equation.fields, strict=True)
        return backend.xp.concatenate(
            [
                (backend.xp.sqrt(backend.array(0.0) + level) * self.strengths(backend, modes)) ** 2
                for level, modes in pairs
            ]
        )

    def scales(self, backend: Backend) -> Any:
        """Return what turns standard normals into the coefficients of the channels' functions."""
        found = []
        for like, orders, flat in self.channels:
            modes = self.equation.fields[like]
            rows = zip(modes.axes, modes.indices.T, orders, strict=True)
            heights = np.prod([axis.frequency(index) ** order for axis, index, order in rows], axis=0)
            heights = heights if flat is None else heights * (modes.indices[:, flat] == 0)
            found.append(
                self.strengths(backend, modes) * backend.array(1 / np.where(heights, heights, np.inf))
            )
        return backend.xp.concatenate(found)

    def noise(self, backend: Backend) -> Callable[[Any, Any, Any], Any]:
        """Return the function from states, a time and standard normals to the noise's modes per root of time."""
        project, scales = (
            backend.projection(*self.plan(self.noise_fluxes, self.channels)),
            self.scales(backend),
        )
        return lambda state, time, normals: project(
            backend.xp.concatenate([state, normals * scales], 1), time
        )

    def projected(self, backend: Backend, forms: Sequence[Form], states: Any) -> Any:
        """Return the drift that some linear terms give these states, by way of a grid."""
        fluxes = merged(form.flux(self.equation.terms.linear[form]) for form in forms)
        return backend.projection(*self.plan(fluxes))(states, self.frozen) if fluxes else 0 * states

    def parts_for(self, backend: Backend, traced: bool = False) -> Parts:
        """Return the parts in a backend. Those that are `traced` avoid closed forms, so that gradients follow them."""
        array, forms = backend.array, list(self.equation.terms.linear)
        if self.structure.plain and not traced:
            known = linear.operator(self.equation, self.numbers, self.frozen, sources_only=not self.is_dense)
            operator, source = array(known[0][None]), array(known[1])
        else:
            sources, others = (
                [form for form in forms if (form.trial is None) == flag] for flag in (True, False)
            )
            source = self.projected(backend, sources, array(np.zeros((1, self.size))))[0]
            operator = self.is_dense and self.projected(backend, others, array(np.eye(self.size))).T[None]
        if self.is_dense:
            variance, layout = backend.xp.diag(self.variances(backend))[None], None
        else:
            zero = array(0 * self.blocks.of_pair(0, 0))
            pairs = zip(self.constant, self._constants(backend, list(self.constant.values())), strict=True)
            operator = sum((c * array(self.blocks.of_form(form)) for form, c in pairs), zero)
            variance = self._variance_in_blocks(backend, zero) if self.structure.additive else zero
            layout = self.blocks.layout and list(map(array, self.blocks.layout))
        rest = backend.projection(*self.plan(self.rest_fluxes)) if self.rest_fluxes else None
        return Parts(
            operator, source, variance, layout, rest, None if self.structure.additive else self.noise(backend)
        )

    def _variance_in_blocks(self, backend: Backend, zero: Any) -> Any:
        covariance, fields = self.equation.system.equations.covariance, self.equation.fields
        pairs = [(i, j) for i, j in itertools.product(range(len(fields)), repeat=2) if covariance[i][j] != 0]
        levels = zip(pairs, self._constants(backend, [covariance[i][j] for i, j in pairs]), strict=True)
        variance = sum((level * backend.array(self.blocks.of_pair(*pair)) for pair, level in levels), zero)
        return (
            variance
            * self.blocks.by_column(backend.xp.concatenate([self.strengths(backend, m) for m in fields])) ** 2
        )

    @functools.cached_property
    def parts(self) -> Parts:
        with np.errstate(all="ignore"):
            parts = self.parts_for(self.numpy)
            own = np.sqrt(self.variances(self.numpy)) if self.structure.additive else self.scales(self.numpy)
        if not np.isfinite(parts.operator.sum() + parts.source.sum() + own.sum()):
            raise ModelError(
                "A coefficient of the equation is not finite somewhere in the domain, or the noise's variance "
                "is negative. Look for a root, logarithm or division, or a Piecewise that leaves a gap."
            )
        return parts

    def _coefficients(self, time: float) -> posedness.Coefficients:
        return {
            form: self.equation.at([coefficient], self._points, time, self.numbers)[0] + 0 * self._points[0]
            for form, coefficient in self.equation.terms.linear.items()
            if form.trial is not None
        }

    def _stiffness(self, time: float) -> float:
        highest, coefficients = self.equation.modes.eigenvalues[-1], self._coefficients(time)
        each = (
            posedness.by_orders(coefficients, field).items() for field in range(len(self.equation.fields))
        )
        return sum(abs(own).max() * highest ** (sum(orders) / 2) for orders, own in itertools.chain(*each))

    def drift(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        parts = self.parts
        drift = multiplier(parts.operator, parts.blocks)(state) + parts.source
        return drift if parts.rest is None else drift + parts.rest(state, times[:, None])

    def covariance(self, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return Σ of the modes as (rows, states, states)."""
        if self.structure.additive and not self.is_correlated:
            return np.broadcast_to(np.diag(self.variances(self.numpy)), (len(state), self.size, self.size))
        noise, normals = self.noise(self.numpy), np.eye(len(self.scales(self.numpy)))
        pairs = zip(state, times, strict=True)
        loadings = (noise(np.tile(row, (len(normals), 1)), time, normals) for row, time in pairs)
        return np.array([loading.T @ loading for loading in loadings])

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        operator = self.parts.operator
        return np.linalg.eigvals(operator[0]) if self.is_dense else self.blocks.eigenvalues(operator)

    @functools.cached_property
    def cautions(self) -> list[str]:
        rough = (
            "A coefficient jumps or bends along a curve that no grid line follows, so its Galerkin matrix is only "
            "accurate to a few digits. Smoothing the edge, for example with tanh, restores the accuracy."
        )
        return [*[rough] * bool(self.parts and not self.equation.converged), *filter(None, [self.ill_posed])]

    @functools.cached_property
    def ill_posed(self) -> str | None:
        """A sentence on why short waves grow without limit, if they do."""
        axes, fields = self.equation.modes.axes, len(self.equation.fields)
        for time in self._times if is_timed(self._values.system) else self._times[:1]:
            found = self._coefficients(time)
            local = posedness.negative_diffusivity(found, axes, self._points) if fields == 1 else None
            if sentence := local or posedness.growing_waves(found, axes, fields):
                return sentence
        return None


def dynamics_of(model: Model, span: tuple[float, float], dense: bool = True) -> Dynamics:
    """Return the model's dynamics over a span of time. Without `dense`, no matrix couples all the modes."""
    equations, plain = model._template, is_plain(model._template)
    fields = modes_of_fields(equations)
    dense = dense and plain and len(fields[0]) < _TOO_MANY_FOR_A_MATRIX
    values = values_of(model._with_equations(for_modes(equations)))
    key = values.anonymised, values.shapes, tuple(values.by_symbol.items()), values.table.tobytes()
    structure = Structure(fields, plain, is_additive(equations), dense)
    return _cached(*key, structure, span if is_timed(values.system) else (0.0, 0.0))


@functools.lru_cache(maxsize=4)
def _cached(
    anonymised: Any, shapes: Any, constants: Any, table: bytes, structure: Structure, span: Any
) -> Dynamics:
    return Dynamics(Values(anonymised, shapes, dict(constants), np.frombuffer(table)), structure, span)
