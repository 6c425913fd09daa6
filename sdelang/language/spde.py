"""Stochastic partial differential equations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import call, calls_in
from sdelang.language.equations import Equations
from sdelang.language.fields import Divergence, Field, Laplacian
from sdelang.language.model import Model
from sdelang.language.modes import Modes, read_modes
from sdelang.language.parsing import parse_sides
from sdelang.language.sde import without_keywords_of_an_sde
from sdelang.language.symbols import Noise, as_expression, dt, t


class SPDE(Model):
    """A stochastic partial differential equation for one field.

    The field is a sum of eigenfunctions h of the Laplacian, and its state is their coefficients.

    Parameters
    ----------
    equations : dict
        From a `Field` to its differential. The noise must be additive.
    modes : int or tuple of int
        How many eigenfunctions are kept, by rising eigenvalue; or how many along each axis.
    spectrum : array or callable, optional
        The noise is dW = Σ q[k] h[k] dW[k]. This gives q, as an array or as a function of the
        eigenvalues. By default q is 1, which is space-time white noise.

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
        fields = list(equations) if isinstance(equations, Mapping) else []
        if len(fields) != 1 or not isinstance(fields[0], Field) or any(fields[0].orders):
            raise ModelError(
                "An SPDE is one equation for one field made with sl.Field: {u: laplacian(u)*dt + dW}. "
                "Coupled fields are not supported."
            )
        (field,), (side,) = fields, equations.values()
        side = _in_own_coordinates(as_expression(side, f"The equation for {field}"), field)
        parsed = parse_sides((field,), [side], None, read_modes(field.axes, modes, spectrum))
        self._template, self._values = parsed.map(lambda e: _in_divergence_form(e, field)), {}
        self._check(self._template)

    @property
    def _modes(self) -> Modes:
        assert self._template.modes is not None
        return self._template.modes

    @property
    def modes(self) -> int:
        """How many modes the state has."""
        return len(self._modes)

    @property
    def spectrum(self) -> np.ndarray:
        """The strength of the noise in each mode."""
        return self._modes.strengths

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(f"{self.state[0].name}_{k}" for k in range(self.modes))

    def _check(self, equations: Equations) -> None:
        super()._check(equations)
        (field,), ((variance,),) = equations.state, equations.covariance
        for other in sp.ordered(set().union(*(e.atoms(Field) for e in equations.expressions))):
            if other.derivative(field.orders) != field:
                raise ModelError(
                    f"The term {other} is not {field} at the same point. Other fields are not supported."
                )
        if variance.has(Field, t, *field.args) or calls_in(variance):
            noise = sp.Add(*(g * w for g, w in zip(equations.loading[0], equations.noises, strict=True)))
            raise ModelError(
                f"The noise {noise} is not supported: it must be additive, with a level that is a number or "
                "depends on parameters alone. Shape it in space with spectrum=."
            )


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
