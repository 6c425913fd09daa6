"""The candidate terms of a field's drift: products of the fields, and derivatives of those."""

import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from sdelang.language.fields import Field, Laplacian

# An axis with fewer points than this for each order of a derivative gets no such derivative.
_POINTS_FOR_AN_ORDER = 5


def _monomials(fields: Sequence[Field], degrees: range) -> Iterator[sp.Expr]:
    for degree in degrees:
        yield from itertools.starmap(sp.Mul, itertools.combinations_with_replacement(fields, degree))


def library_of(fields: Sequence[Field], degree: int, points: Sequence[int]) -> list[sp.Expr]:
    """Return the terms, the simplest first. With more fields or dimensions, fewer of the exotic ones are offered."""
    coordinates, alone = fields[0].args, len(fields) == 1
    highest = [int(min(max(count // _POINTS_FOR_AN_ORDER, min(count - 1, 2)), 4)) for count in points]
    terms = list(_monomials(fields, range(degree + 1)))
    powers = [u**n for u in fields for n in range(2, min(degree, 3) + 1)]
    products = list(_monomials(fields, range(2, min(degree, 2) + 1)))
    for x, order in zip(coordinates, highest, strict=True):
        terms += [
            u.diff(x, n)
            for u in fields
            for n in range(1, order + 1 if len(coordinates) == 1 else min(order, 2) + 1)
        ]
        terms += [u * v.diff(x) for u in fields for v in fields if degree > 1]
        terms += [u**2 * u.diff(x) for u in fields if degree > 2 and alone and len(coordinates) == 1]
    terms += [u.diff(x, y) for u in fields for x, y in itertools.combinations(coordinates, 2)]
    if min(highest) >= 2:
        several = len(coordinates) > 1
        terms += [Laplacian(u) for u in fields if several]
        terms += [Laplacian(Laplacian(u)) for u in fields if several and min(highest) == 4]
        terms += [Laplacian(own) for own in dict.fromkeys([*products, *powers])]
        terms += [sum(u.diff(x) ** 2 for x in coordinates) for u in fields if degree > 1]
    return terms
