"""A field's drift as plain functions of the place and of the field's derivatives there."""

import re
from collections.abc import Sequence

import sympy as sp

from sdelang.derive.assignments import real, reals
from sdelang.language.field_noise import Eigenvalue
from sdelang.language.fields import Divergence, Field, Laplacian

Orders = tuple[int, ...]
EIGENVALUE = real("eigenvalue")
_JET = re.compile(r"x\d+|jet\d+(_\d+)+")


def places(dim: int) -> tuple[sp.Symbol, ...]:
    """The coordinates, anonymised."""
    return reals("place", dim)


def jet(orders: Orders, field: int = 0) -> sp.Symbol:
    """A derivative of a field, anonymised. The fields themselves are the system's states."""
    return real(f"jet{field}_" + "_".join(map(str, orders)) if any(orders) else f"x{field}")


def jets_in(expression: sp.Basic, dim: int) -> dict[sp.Symbol, Orders]:
    """Return the orders of each derivative in the expression, the fields themselves first."""
    found = {
        symbol: tuple(map(int, symbol.name.split("_")[1:])) or (0,) * dim
        for symbol in sp.ordered(expression.free_symbols)
        if _JET.fullmatch(symbol.name)
    }
    return dict(sorted(found.items(), key=lambda item: any(item[1])))


def owner(symbol: sp.Symbol) -> int:
    """Return the number of the field that a jet belongs to."""
    return int(re.findall(r"\d+", symbol.name)[0])


def in_weak_form(drift: sp.Expr, field: Field) -> sp.Expr:
    """A term without a `Divergence`, plus at most one for each axis. The others are written out."""
    drift = drift.replace(lambda node: isinstance(node, Laplacian), Laplacian.doit)
    fluxes = dict.fromkeys(field.args, sp.S.Zero)
    for node in sp.ordered(drift.atoms(Divergence)):
        (flux, x), value = node.args, sp.Dummy(real=True)
        factor = drift.xreplace({node: value}).diff(value)
        if factor.has(value, x, Field, Divergence) or _crosses_boundary(flux, x, field):
            drift = drift.xreplace({node: node.doit()})
        else:
            drift, fluxes[x] = drift.xreplace({node: sp.S.Zero}), fluxes[x] + factor * flux
    return drift + sp.Add(*(Divergence(flux, x) for x, flux in fluxes.items()))


def _crosses_boundary(flux: sp.Expr, x: sp.Symbol, field: Field) -> bool:
    """Whether integrating by parts would leave a boundary term."""
    axis = field.args.index(x)
    for end, kind in enumerate(field.axes[axis].kinds):
        flat = (n for n in flux.atoms(Field) if n.orders[axis] % 2 and n.axes[axis].kinds[end] == "neumann")
        if kind == "neumann" and flux.xreplace(dict.fromkeys(flat, sp.S.Zero)) != 0:
            return True
    return False


def anonymous_names(expression: sp.Basic, fields: Sequence[Field]) -> dict[sp.Expr, sp.Symbol]:
    """Return the symbol for each derivative and coordinate."""
    coordinates = places(len(fields[0].args))
    names = {
        node: jet(node.orders, fields.index(node.itself)) for node in sp.ordered(expression.atoms(Field))
    }
    names |= dict.fromkeys(expression.atoms(Eigenvalue), EIGENVALUE)
    return names | dict(zip(fields[0].args, coordinates, strict=True))
