"""The local weak form: an equation against a bump, as coefficients times columns that the data alone decide.

Derivatives move onto the bump wherever integration by parts allows. So u*u.diff(x) is a derivative of u²/2.
"""

import itertools
from collections.abc import Container, Iterator
from typing import NamedTuple

import sympy as sp

from sdelang.language.calculus import differentiate
from sdelang.language.calls import Call, call, calls_in
from sdelang.language.fields import Divergence, Field, Laplacian
from sdelang.language.symbols import t
from sdelang.language.unknown import Unknown

# Along an axis a column is weighed by a derivative of the bump, or else by the square of the bump or of its slope.
SQUARE, SLOPE = -1, -2
# Or its value is taken of the fields' own averages, which is no term of the equation, but a quiet instrument.
OF_AVERAGES = -4
Test = tuple[int, ...]


class Column(NamedTuple):
    """A function of the fields against a test function. With a `node`, it is one for each function of that basis."""

    value: sp.Expr
    test: Test
    node: Call | None = None


class Term(NamedTuple):
    """A column times a coefficient, and times the weights of any node."""

    column: Column
    coefficient: sp.Expr
    # Where a model is not linear, it is linearised about earlier values, and this multiplies the change from those.
    change_of: sp.Symbol | Unknown | None = None
    is_correction: bool = False


def _expanded(expression: sp.Expr) -> sp.Expr:
    return sp.expand(expression, power_base=False, power_exp=False, log=False)


def _order(term: sp.Expr) -> int:
    return max((sum(node.orders) for node in term.atoms(Field)), default=0)


def _roughness(expression: sp.Expr) -> int:
    """Return how much differencing of data the expression takes."""
    products = {term.as_independent(Field, as_Add=False)[1] for term in sp.Add.make_args(expression)}
    return sum(_order(product) ** 2 for product in products)


def _antiderivative(factor: sp.Expr, variable: Field) -> sp.Expr | None:
    value = sp.Dummy(real=True)
    constant, rest = factor.xreplace({variable: value}).as_independent(value, as_Add=False)
    base, power = (value, 0) if rest == 1 else rest.as_base_exp()
    if base == value and sp.sympify(power).is_number and power != -1:
        return constant * variable ** (power + 1) / (power + 1)
    if isinstance(rest, Call) and value in rest.args and rest.orders[place := rest.args.index(value)]:
        lower = tuple(order - (k == place) for k, order in enumerate(rest.orders))
        return (constant * call(rest.source, rest.args, lower)).xreplace({value: variable})
    return None


def _fluxes_in(term: sp.Expr) -> Iterator[tuple[int, sp.Expr]]:
    """Yield each axis and flux whose derivative would hold this term."""
    factors = sp.Mul.make_args(term)
    for node in (own for own in factors if isinstance(own, Field) and sum(own.orders) == _order(term)):
        rest = term / node
        # A coefficient that varies in space may have no derivative.
        places = rest.xreplace(dict.fromkeys(rest.atoms(Field), sp.Dummy())).has(*node.args)
        for axis in (k for k, order in enumerate(node.orders) if order and not places and not rest.has(node)):
            lower = node.derivative(order - (k == axis) for k, order in enumerate(node.orders))
            if (flux := _antiderivative(rest, lower)) is not None:
                yield axis, flux


def _without(expression: sp.Expr, removed: sp.Expr) -> sp.Expr:
    """Return the difference, without what only the rounding of its numbers leaves of a term."""
    sizes = _expanded(removed).as_coefficients_dict()
    left = _expanded(expression - removed).as_coefficients_dict()
    return sp.Add(*(size * term for term, size in left.items() if abs(size) > 1e-9 * abs(sizes.get(term, 0))))


def by_parts(drift: sp.Expr, coordinates: tuple[sp.Symbol, ...]) -> dict[Test, sp.Expr]:
    """Return the functions G, with as few derivatives inside as can be, such that the drift is Σ ∂ᵅ G[α]."""
    zero, found = (0,) * len(coordinates), {}
    pending = {zero: drift.replace(lambda node: isinstance(node, Laplacian), Laplacian.doit)}

    def defer(test: Test, axis: int, flux: sp.Expr) -> None:
        higher = tuple(order + (k == axis) for k, order in enumerate(test))
        pending[higher] = pending.get(higher, 0) + flux

    while pending:
        rest = pending.pop(test := min(pending, key=sum))
        for node in sp.ordered(rest.atoms(Divergence)):
            factor = rest.xreplace({node: (value := sp.Dummy(real=True))}).diff(value)
            moves = not factor.has(value, Field, Divergence, node.args[1])
            rest = rest.xreplace({node: sp.S.Zero if moves else node.doit()})
            if moves:
                defer(test, coordinates.index(node.args[1]), factor * node.args[0])
        rest = _expanded(rest)
        while True:
            terms = sorted(sp.ordered(sp.Add.make_args(rest)), key=_order, reverse=True)
            for axis, flux in itertools.chain.from_iterable(map(_fluxes_in, terms)):
                left = _without(rest, flux.diff(coordinates[axis]))
                if _roughness(left) + _roughness(flux) < _roughness(rest):
                    rest = left
                    defer(test, axis, flux)
                    break
            else:
                break
        if rest != 0:
            found[test] = rest
    return found


def terms_of(
    parts: dict[Test, sp.Expr], free: Container[sp.Symbol], coordinates: tuple[sp.Symbol, ...]
) -> list[Term]:
    """Return the terms, with the parameters in the coefficients as far as they can be factored out."""
    terms: list[Term] = []
    for test, part in parts.items():
        sums: dict[sp.Expr, sp.Expr] = {}
        for product in sp.Add.make_args(_expanded(part)) if part != 0 else ():
            coefficient, value = product.as_independent(Field, Call, t, *coordinates, as_Add=False)
            sums[value] = sums.get(value, 0) + coefficient
        for value in sp.ordered(sums):
            terms += _linearised(value, test, sums[value], free)
    return terms


def drift_terms(drift: sp.Expr, free: Container[sp.Symbol], field: Field) -> list[Term]:
    return terms_of(by_parts(drift, field.args), free, field.args)


def _linearised(
    value: sp.Expr, test: Test, coefficient: sp.Expr, free: Container[sp.Symbol]
) -> Iterator[Term]:
    inner = [symbol for symbol in sp.ordered(value.free_symbols) if symbol in free]
    slopes = {node: _slope(value, node) for node in calls_in(value) if isinstance(node.source, Unknown)}
    if len(slopes) == 1 and not inner and (node := next(iter(slopes))) * slopes[node] == value:
        yield Term(Column(slopes[node], test, node), coefficient)
        return
    yield Term(Column(value, test), coefficient)
    yield from (Term(Column(_slope(value, p), test), coefficient, p) for p in inner)
    yield from (Term(Column(slope, test, node), coefficient, node.source) for node, slope in slopes.items())


def _slope(value: sp.Expr, by: sp.Expr) -> sp.Expr:
    variable = sp.Dummy(real=True)
    return differentiate(value.xreplace({by: variable}), variable).xreplace({variable: by})


def further_instruments(terms: list[Term]) -> Iterator[Term]:
    """Yield terms with no coefficient, whose past predicts the others where their own past does not."""
    for value, test, node in (term.column for term in terms):
        jets = [*sp.ordered(value.atoms(Field))]
        if node is None and is_rough(value) and not value.has(Call):
            yield from (Term(Column(jet.itself, jet.orders), sp.S.Zero) for jet in jets)
            if value.xreplace(dict.fromkeys(jets, sp.S.One)).is_number:
                yield Term(Column(value, (OF_AVERAGES,) * len(test)), sp.S.Zero)
        # A pattern that travels turns its odd derivatives into the even ones beside them.
        for axis in (k for k, order in enumerate(test) if order % 2 and isinstance(value, Field)):
            for change in (-1, 1):
                yield Term(
                    Column(value, tuple(n + change * (k == axis) for k, n in enumerate(test))), sp.S.Zero
                )


def is_rough(value: sp.Expr) -> bool:
    """Return whether a value multiplies derivatives together, so that its mean hangs on the finest scales."""
    derivatives = [jet for jet in value.atoms(Field) if any(jet.orders)]
    return any(_slope(value, jet).has(*derivatives) for jet in derivatives)


def camera_corrections(terms: list[Term], variances: dict[Field, sp.Expr]) -> Iterator[Term]:
    """Yield the terms that take out a polynomial's bias. With errors of variance σ², the mean of u³ gains 3σ²u."""
    for term in (own for own in terms if own.change_of is None and own.coefficient != 0):
        value, test, node = term.column
        whole = value * (1 if node is None else node)
        jets = [*sp.ordered(whole.atoms(Field))]
        if not value.is_polynomial(*jets) or (
            node is not None and not all(a in jets or not a.has(Field) for a in node.args)
        ):
            continue
        for own in (jet for jet in jets if jet in variances):
            bend = -_slope(_slope(whole, own), own) / 2
            for found in terms_of({test: bend}, (), own.args):
                yield Term(
                    found.column, found.coefficient * term.coefficient * variances[own], is_correction=True
                )
