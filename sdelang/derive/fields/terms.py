"""Sorting a field's drift into a linear operator, a source, and the rest."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from sdelang.derive.assignments import real
from sdelang.derive.fields.jets import Orders, jet, jets_in, owner, places
from sdelang.derive.model.canonical import TIME, System
from sdelang.language.calculus import differentiate
from sdelang.language.calls import Call
from sdelang.language.field_noise import parts_of
from sdelang.language.fields import Divergence
from sdelang.language.spaces.basis import Basis

# The time at which a linear operator that changes is taken. The rest of the drift holds the difference.
FROZEN = real("frozen_time")


class Flux(NamedTuple):
    """∂ᵗᵉˢᵗ value, in a field's equation. At most one order is 1, and that derivative moves to the test function."""

    test: Orders
    value: sp.Expr
    to: int = 0


Fluxes = tuple[Flux, ...]


class Form(NamedTuple):
    """∂ᵗᵉˢᵗ(coefficient × ∂ᵗʳⁱᵃˡ u), or a source if there is no `trial`."""

    test: Orders
    trial: Orders | None
    of: int = 0  # the field u
    to: int = 0  # the field in whose drift it stands

    def flux(self, coefficient: sp.Expr) -> "Flux":
        return Flux(self.test, coefficient * (1 if self.trial is None else jet(self.trial, self.of)), self.to)


@dataclass(frozen=True, eq=False)
class FieldTerms:
    whole: Fluxes
    linear: Mapping[Form, sp.Expr]  # the coefficient of each form
    rest: Fluxes  # whatever is not linear in the field, or changes with time


@functools.lru_cache(maxsize=256)
def field_terms(system: System, dim: int) -> FieldTerms:
    whole = []
    for to, drift in enumerate(system.equations.drift):
        nodes = list(sp.ordered(drift.atoms(Divergence)))
        whole.append(Flux((0,) * dim, drift.xreplace(dict.fromkeys(nodes, sp.S.Zero)), to))
        whole += [
            Flux(tuple(int(x == node.args[1]) for x in places(dim)), node.args[0], to) for node in nodes
        ]
    linear: dict[Form, sp.Expr] = {}
    rest = []
    for test, flux, to in whole:
        jets, left = jets_in(flux, dim), sp.S.Zero
        for term in _distributed(flux, list(jets)):
            slopes = {symbol: differentiate(term, symbol) for symbol in jets if term.has(symbol)}
            source = term.xreplace(dict.fromkeys(jets, sp.S.Zero))
            if source.has(TIME) or not _is_affine(term, slopes):
                left += term
                continue
            forms = [(Form(test, jets[s], owner(s), to), c) for s, c in slopes.items()]
            for form, coefficient in (*forms, (Form(test, None, to, to), source)):
                linear[form] = linear.get(form, 0) + coefficient
            left += sp.Add(*((c - c.xreplace({TIME: FROZEN})) * symbol for symbol, c in slopes.items()))
        if left != 0:
            rest.append(Flux(test, left, to))
    return FieldTerms(tuple(whole), {form: c for form, c in linear.items() if c != 0}, tuple(rest))


def merged(fluxes: Iterable[Flux]) -> Fluxes:
    """Return one flux for each field and test function, so that each is transformed once."""
    sums: dict[tuple[Orders, int], sp.Expr] = {}
    for test, value, to in fluxes:
        sums[test, to] = sums.get((test, to), 0) + value
    return tuple(Flux(test, value, to) for (test, to), value in sums.items() if value != 0)


class Channel(NamedTuple):
    """An independent noise field, in the modes of a field or in their derivatives of these orders."""

    like: int
    orders: Orders
    flat: int | None = None  # along this axis it is the constant, which those derivatives may lack


@functools.lru_cache(maxsize=64)
def noise_terms(
    system: System, open_axes: tuple[tuple[bool, ...], ...]
) -> tuple[tuple[Channel, ...], Fluxes]:
    """Return the channels, and the fluxes that they drive. In those, the channels are numbered after the fields.

    `open_axes` says for each field along which axes a flux can pass both ends.
    """
    equations, channels, fluxes, dim = system.equations, list[Channel](), [], len(open_axes[0])
    root = sp.Matrix(equations.correlation).cholesky(hermitian=False) if equations.noises else sp.zeros(0)
    parts = [[parts_of(entry) for entry in row] for row in equations.loading]
    directions = [tuple(int(k == axis) for k in range(dim)) for axis in range(-1, dim)]
    for j, orders in itertools.product(range(len(equations.noises)), directions):
        sizes = [sp.Add(*(own[any(orders)] * root[k, j] for k, own in enumerate(row))) for row in parts]
        if driven := [to for to, size in enumerate(sizes) if size != 0]:
            noise = jet(orders, len(parts) + len(channels))
            channels.append(Channel(driven[0], orders))
            # A uniform flux moves nothing if the noise's size is uniform too.
            varies = any(jets_in(size, dim) or size.has(*places(dim)) for size in sizes)
            if any(orders) and varies and open_axes[driven[0]][axis := orders.index(1)]:
                noise += jet((), len(parts) + len(channels))
                channels.append(Channel(driven[0], (0,) * dim, axis))
            fluxes += [Flux(orders, sizes[to] * noise, to) for to in driven]
    return tuple(channels), merged(fluxes)


def _distributed(expression: sp.Expr, jets: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """Terms, with only those sums multiplied out that hold the field."""
    if not jets or not expression.has(*jets) or not (expression.is_Add or expression.is_Mul):
        return [expression]
    parts = [_distributed(arg, jets) for arg in expression.args]
    return (
        [*itertools.chain(*parts)] if expression.is_Add else [sp.Mul(*p) for p in itertools.product(*parts)]
    )


def _is_affine(term: sp.Expr, slopes: Mapping[sp.Symbol, sp.Expr]) -> bool:
    # A step has slope zero, and is not linear for all that.
    inner = (node for node in term.atoms(sp.Function, Relational) if not isinstance(node, sp.Piecewise))
    return not any(part.has(*slopes) for part in (*inner, *slopes.values()))


def polynomial_degree(expression: sp.Basic, jets: Sequence[sp.Symbol], bases: Sequence[Basis]) -> float:
    """The degree in the field and its derivatives, or inf if it is no polynomial in them."""
    if not jets or not expression.has(*jets):
        return 0
    if isinstance(expression, Call):
        terms = bases[expression.source.index].terms(expression.args)
        return math.inf if terms is None else max(polynomial_degree(term, jets, bases) for term in terms)
    degrees = [polynomial_degree(arg, jets, bases) for arg in expression.args]
    if expression.is_Symbol or expression.is_Mul:
        return sum(degrees) or 1
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return degrees[0] * int(expression.exp)
    branches = isinstance(expression, sp.Piecewise | sp.functions.elementary.piecewise.ExprCondPair)
    return max(degrees) if expression.is_Add or branches else math.inf
