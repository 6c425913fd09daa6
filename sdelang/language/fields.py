"""Fields and their derivatives, as sympy expressions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.printing.precedence import PRECEDENCE

from sdelang.errors import ModelError
from sdelang.language.axes import BOUNDARIES, Axis
from sdelang.language.names import latex_name
from sdelang.language.symbols import Noise, as_expression, dt, t

_SERIAL = itertools.count()


class Field(sp.Function):
    """A function of space that an SPDE evolves. Differentiate it as any expression.

    Parameters
    ----------
    name : str
        How it prints.
    domain : dict
        From each of one to three coordinates to its interval.
    boundary : {"dirichlet", "neumann", "periodic"}, pair or dict
        On the boundary the field has a given value, has a given slope, or wraps around. A pair is for the low and
        the high end, and a dict gives each coordinate its own.
    edges : pair or dict, optional
        Those values or slopes, which are zero by default. They may depend on time, parameters and the other
        coordinates. A slope is along the coordinate, at either end.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, 1)}, boundary="periodic")
    >>> (u**2).diff(x)
    2*u*u.diff(x)
    """

    label: str
    axes: tuple[Axis, ...]
    orders: tuple[int, ...]
    is_real = True
    is_number = False

    def __new__(cls, *args: Any, **options: Any) -> Any:
        return _declare(*args, **options) if cls is Field else super().__new__(cls, *args, **options)

    @property
    def name(self) -> str:
        return self.label

    def derivative(self, orders: Iterable[int]) -> Field:
        return field_at(self.label, self.axes, tuple(orders), self.args)

    @property
    def itself(self) -> Field:
        """The field of which this is a derivative."""
        return self.derivative((0,) * len(self.args))

    def fdiff(self, argindex: int = 1) -> Field:
        return self.derivative(n + (k == argindex - 1) for k, n in enumerate(self.orders))

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return field_at, (self.label, self.axes, self.orders, self.args)

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        by = [
            printer._print(x) + (f", {n}" if n > 1 else "")
            for x, n in zip(self.args, self.orders, strict=True)
            if n
        ]
        return self.label + (f".diff({', '.join(by)})" if by else "")

    def _pretty(self, printer: Any) -> Any:
        return printer._print(sp.Symbol(str(self)))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        by = " ".join(
            printer._print(x) for x, n in zip(self.args, self.orders, strict=True) for _ in range(n)
        )
        text = f"{{{latex_name(self.label)}}}" + (f"_{{{by}}}" if by else "")
        return text if exp is None else f"{text}^{{{exp}}}"


@functools.cache
def _class_for(label: str, axes: tuple[Axis, ...], orders: tuple[int, ...]) -> type:
    # sympy sorts by class name, so each needs its own, and it must not be the user's text.
    name = f"field{'_'.join(map(str, orders))}__{next(_SERIAL)}"
    return type(name, (Field,), {"label": label, "axes": axes, "orders": orders})


def field_at(label: str, axes: tuple[Axis, ...], orders: tuple[int, ...], args: tuple[sp.Expr, ...]) -> Field:
    return _class_for(label, axes, orders)(*args)


def _for_axis(given: Any, x: sp.Symbol) -> Any:
    return {str(key): own for key, own in given.items()}.get(x.name) if isinstance(given, Mapping) else given


def _read_boundary(given: Any, x: sp.Symbol) -> str:
    pair = given if isinstance(given, tuple | list) else (given, given)
    kinds = list(dict.fromkeys(str(kind).lower() for kind in pair))
    if len(pair) != 2 or not set(kinds) <= set(BOUNDARIES) or ("periodic" in kinds and len(kinds) > 1):
        raise ModelError(
            f"The boundary for {x} must be one of {BOUNDARIES}, or a pair of the first two; got {given!r}."
        )
    return "-".join(kinds)


def _read_edges(given: Any, x: sp.Symbol, boundary: str) -> tuple[sp.Expr, ...]:
    pair = given if isinstance(given, tuple | list) else (given, given)
    if len(pair) != 2:
        raise ModelError(f"The edges for {x} are a pair, for its low and its high end; got {given!r}.")
    edges = tuple(as_expression(0 if edge is None else edge, f"An edge of {x}") for edge in pair)
    if all(edge == 0 for edge in edges):
        return ()
    if boundary == "periodic":
        raise ModelError(
            f"{x} is periodic, and so has no edges. Give edges= as a dict for the other coordinates."
        )
    if any(edge.has(Field, dt, Noise) for edge in edges):
        raise ModelError(
            f"The edges of {x} may depend on time, place and parameters, but not on a field or a noise."
        )
    return edges


def _declare(name: Any = None, domain: Any = None, boundary: Any = "dirichlet", edges: Any = None) -> Field:
    if not isinstance(name, str) or not name or not isinstance(domain, Mapping) or not 1 <= len(domain) <= 3:
        raise ModelError(
            'Field takes a name and one to three intervals, as in Field("u", {x: (0, 1), y: (0, 2)}).'
        )
    if isinstance(edges, Mapping) and (strange := set(map(str, edges)) - set(map(str, domain))):
        raise ModelError(f"edges= names {min(strange)}, which is not among the coordinates {list(domain)}.")
    axes, taken = [], {name, t.name, dt.name}
    for x, interval in domain.items():
        if not isinstance(x, sp.Symbol) or x.name in taken:
            raise ModelError(f"{x!r} cannot be a coordinate. Use a sympy symbol not named t, dt or {name}.")
        taken.add(x.name)
        ends = (
            [as_expression(e, f"An end of {x}") for e in interval] if isinstance(interval, Iterable) else []
        )
        if len(ends) != 2 or not all(end.is_number and end.is_real for end in ends) or not ends[0] < ends[1]:
            raise ModelError(f"The interval of {x} must be two finite numbers, low < high; got {interval!r}.")
        kind = _read_boundary(_for_axis(boundary, x), x)
        axes.append(Axis(x, ends[0], ends[1], kind, _read_edges(_for_axis(edges, x), x, kind)))
    return field_at(name, tuple(axes), (0,) * len(axes), tuple(domain))


class Laplacian(sp.Function):
    """Keeps `laplacian(u)` as it was written, for printing."""

    is_real = True

    def doit(self, **hints: Any) -> sp.Expr:
        inner = self.args[0].doit()
        return _second_derivatives(inner, next(iter(inner.atoms(Field)))) if inner.has(Field) else sp.S.Zero

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.doit().diff(symbol)

    def _sympystr(self, printer: Any) -> str:
        return f"laplacian({printer._print(self.args[0])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\Delta {printer.parenthesize(self.args[0], PRECEDENCE['Mul'])}"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"


def _second_derivatives(expression: sp.Expr, field: Field) -> sp.Expr:
    return sp.Add(*(expression.diff(x, 2) for x in field.args))


def laplacian(expression: Any) -> sp.Expr:
    """The sum of the second derivatives by all of a field's coordinates.

    Parameters
    ----------
    expression : sympy expression
        A field, or an expression that holds one.

    Returns
    -------
    sympy expression
        For use in an `SPDE`.

    Examples
    --------
    >>> x, y = sp.symbols("x y")
    >>> u = sl.Field("u", {x: (0, 1), y: (0, 1)})
    >>> sl.laplacian(u).doit()
    u.diff(y, 2) + u.diff(x, 2)
    """
    expression = as_expression(expression, "The argument of laplacian")
    if isinstance(expression, Field):
        return Laplacian(expression)
    if fields := [*sp.ordered(expression.atoms(Field))]:
        return _second_derivatives(expression, fields[0])
    raise ModelError(f"laplacian needs a field made with sl.Field, and {expression} holds none.")


class Divergence(sp.Function):
    """`Divergence(flux, x)` is ∂flux/∂x, to be integrated by parts. So a coefficient inside it may jump."""

    is_real = True

    @classmethod
    def eval(cls, flux: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
        return sp.S.Zero if flux == 0 else None

    def doit(self, **hints: Any) -> sp.Expr:
        return self.args[0].doit().diff(self.args[1])

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        flux, x = self.args
        return self.doit().diff(x) if symbol == x else Divergence(flux.diff(symbol), x)

    def _sympystr(self, printer: Any) -> str:
        return f"Derivative({', '.join(map(printer._print, self.args))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = rf"\partial_{{{printer._print(self.args[1])}}} \left({printer._print(self.args[0])}\right)"
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"
