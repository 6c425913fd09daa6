"""Stochastic partial differential equations."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import call, calls_in
from sdelang.language.discontinuities import jumps_with
from sdelang.language.equations import Equations, Rows
from sdelang.language.field_noise import Conserved, Eigenvalue, parts_of
from sdelang.language.fields import Divergence, Field, Laplacian
from sdelang.language.model import Model
from sdelang.language.modes import Modes, on_axes, read_modes, spectrum_formula
from sdelang.language.parsing import parse_sides, unify
from sdelang.language.sde import without_keywords_of_an_sde
from sdelang.language.symbols import Noise, as_expression, dt, t


class SPDE(Model):
    """Stochastic partial differential equations, for one field or several on the same domain.

    A simulated field is a sum of eigenfunctions h of the Laplacian, and its state is their coefficients.

    Parameters
    ----------
    equations : dict
        From each `Field` to its differential. A noise may depend on the fields, be `conserved`, or drive several.
    modes : int or tuple of int, optional
        How many eigenfunctions each field keeps, by rising eigenvalue; or how many along each axis. A fit to
        `Frames` needs none.
    spectrum : array or callable, optional
        The noise is dW = Σ q[k] h[k] dW[k]. This gives q, as an array or as a function of the
        eigenvalues, which may hold parameters. By default q is 1, which is space-time white noise.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> sl.simulate(heat, sp.sin(x), t_end=1, dt=0.1, seed=0).names
    ('u_0', 'u_1', 'u_2')
    """

    _kind = "field"

    @without_keywords_of_an_sde
    def __init__(self, equations: Mapping[Field, Any], modes: Any = None, *, spectrum: Any = None) -> None:
        fields = _fields(equations)
        first = fields[0]
        sides = [
            _in_own_coordinates(as_expression(side, f"The equation for {field}"), first)
            for field, side in equations.items()
        ]
        formula = spectrum_formula(spectrum, first.args[0], needed=modes is None)
        kept = read_modes(first.axes, modes, spectrum if formula is None else None)
        parsed = parse_sides(fields, sides, None, kept).map(lambda e: _in_divergence_form(e, first))
        edges = tuple(
            tuple(itertools.chain(*(axis.edges or (sp.S.Zero,) * 2 for axis in field.axes)))
            for field in fields
        )
        if formula is not None or any(map(any, edges)):
            more = {"edges": edges * any(map(any, edges)), "spectrum": () if formula is None else (formula,)}
            parsed = unify(replace(parsed, **more))  # type: ignore[arg-type]
        self._template, self._values = parsed, {}
        self._check(self._template)

    @property
    def _modes(self) -> Modes:
        assert self._template.modes is not None
        return self._template.modes

    @property
    def modes(self) -> int:
        """How many modes each field has."""
        return len(self._modes)

    @property
    def spectrum(self) -> np.ndarray:
        """The strength of the noise in each mode."""
        if not (formula := self._written.spectrum):
            return self._modes.strengths
        variable = sp.Dummy()
        filled = formula[0].replace(Eigenvalue, lambda _: variable)
        if missing := sorted(map(str, filled.free_symbols - {variable})):
            raise ModelError(
                f"The spectrum needs a value for {', '.join(missing)}. Give one with model.subs."
            )
        return sp.lambdify([variable], filled)(self._modes.eigenvalues) * np.ones(self.modes)

    @property
    def _names(self) -> tuple[str, ...]:
        return _mode_names(tuple(field.name for field in self.state), self.modes)

    def _with_modes(self, modes: Any) -> Self:
        """Return the model with these modes, and without any spectrum that was given for others."""
        return self._with_equations(replace(self._template, modes=read_modes(self._modes.axes, modes, None)))

    def _check(self, equations: Equations) -> None:
        super()._check(equations)
        for other in sp.ordered(set().union(*(e.atoms(Field) for e in equations.expressions))):
            if other.itself not in equations.state:
                raise ModelError(
                    f"The term {other} is not one of {list(equations.state)} at the same point. "
                    "Give each field an equation."
                )
        for loading in itertools.chain(*equations.loading):
            for node in loading.atoms(Conserved):
                factor = loading.xreplace({node: (value := sp.Dummy())}).diff(value)
                if factor.has(value, Field, *equations.variables):
                    raise ModelError(f"{factor} varies in space, so it belongs inside sl.conserved.")
        if any(drift.has(Conserved) for drift in equations.drift):
            raise ModelError("sl.conserved is for a noise. For a flux in the drift, use flux.diff(x).")
        for edge in itertools.chain(*equations.edges):
            if jumps_with(edge, t):
                raise ModelError(f"The edge {edge} jumps in time. Smooth the jump, for example with tanh.")
        for formula in equations.spectrum:
            if formula.replace(Eigenvalue, lambda _: sp.Dummy()).has(Field, t, *equations.variables):
                raise ModelError(
                    f"The spectrum {formula} varies in space or time. Put that in the noise's size."
                )


@functools.lru_cache(maxsize=8)
def _mode_names(fields: tuple[str, ...], count: int) -> tuple[str, ...]:
    return tuple(f"{name}_{k}" for name in fields for k in range(count))


def _fields(equations: Any) -> tuple[Field, ...]:
    fields = tuple(equations) if isinstance(equations, Mapping) else ()
    if not fields or not all(isinstance(field, Field) and not any(field.orders) for field in fields):
        raise ModelError(
            "An SPDE is an equation for each of some fields made with sl.Field: {u: laplacian(u)*dt + dW}."
        )
    if len({field.name for field in fields}) < len(fields):
        raise ModelError("Two fields have the same name. Rename one.")
    domains = [[(a.symbol, a.ends, a.boundary == "periodic") for a in field.axes] for field in fields]
    for field, domain in zip(fields, domains, strict=True):
        if domain != domains[0]:
            raise ModelError(
                f"{fields[0]} and {field} are on different domains. Coupled fields need the same coordinates and "
                "intervals, and must be periodic along the same ones."
            )
    return fields


def modes_of_fields(equations: Equations) -> tuple[Modes, ...]:
    """Return the modes of each field."""
    assert equations.modes is not None
    return tuple(on_axes(equations.modes, field.axes) for field in equations.state)


def covariances_of(equations: Equations) -> tuple[Rows, Rows]:
    """Return the local covariance of the plain noises, and that of the fluxes of the conserved ones."""
    plain, conserved = (
        replace(equations, loading=tuple(tuple(parts_of(g)[k] for g in row) for row in equations.loading))
        for k in (0, 1)
    )
    return plain.covariance, conserved.covariance


def is_additive(equations: Equations) -> bool:
    """Return whether each mode has a noise of its own, whose size depends on parameters alone."""
    kinds: Sequence[Any] = [[axis.boundary for axis in field.axes] for field in equations.state]
    entries = [(entry, i, j) for i, row in enumerate(equations.covariance) for j, entry in enumerate(row)]
    return not any(
        entry.has(Field, Conserved, t, *equations.variables)
        or calls_in(entry)
        or (entry != 0 and kinds[i] != kinds[j])
        for entry, i, j in entries
    )


def is_plain(equations: Equations) -> bool:
    """Return whether these are of one field with additive noise, and alike and zero conditions at opposite ends.

    Such a model has Galerkin matrices in closed form, and a likelihood for its modes.
    """
    field, *others = equations.state
    special = others or equations.edges or equations.spectrum or any(axis.is_mixed for axis in field.axes)
    return not special and is_additive(equations)


def _in_own_coordinates(side: sp.Expr, field: Field) -> sp.Expr:
    """Unevaluated derivatives become fluxes. Any symbol with a coordinate's name is that coordinate."""
    by_name = {x.name: x for x in field.args}
    twins = {
        s: by_name[s.name] for s in side.atoms(sp.Symbol) if s.name in by_name and not isinstance(s, Noise)
    }

    def flux(node: sp.Derivative) -> sp.Expr:
        *inner, outer = node.variables
        if not set(node.variables) <= set(field.args) or node.has(dt, Noise):
            raise ModelError(
                f"The term {node} is not supported. Differentiate by {list(field.args)}, outside dt and dW."
            )
        inside = node.expr.doit().diff(*inner) if inner else node.expr.doit()
        return inside.diff(outer) if isinstance(inside, Field) else Divergence(inside, outer)

    return side.xreplace(twins).replace(lambda node: isinstance(node, sp.Derivative), flux)


def _in_divergence_form(drift: sp.Expr, field: Field) -> sp.Expr:
    """Undo sympy's product rule on ∂(k u′). With k′u′ + k u″, a jump in k would be lost."""
    for node in calls_in(drift):
        for place, x in enumerate(node.args):
            if x in field.args and node.orders[place] and drift.has(node) and not drift.has(sp.Subs):
                value = sp.Dummy(real=True)
                factor = drift.xreplace({node: value}).diff(value)
                lower = call(
                    node.source, node.args, tuple(n - (k == place) for k, n in enumerate(node.orders))
                )
                if not factor.has(value, Divergence):
                    rest = sp.expand_mul(_written_out(drift - (factor * lower).diff(x)))
                    if (len(sp.Add.make_args(rest)) if rest != 0 else 0) < len(
                        sp.Add.make_args(sp.expand_mul(_written_out(drift)))
                    ) - 1:
                        drift = rest + Divergence(factor * lower, x)
    return drift


def _written_out(expression: sp.Expr) -> sp.Expr:
    return expression.replace(lambda node: isinstance(node, Laplacian), Laplacian.doit)
