"""Doing the arithmetic that fitted numbers leave in a printed formula, such as sqrt(2)*sqrt(0.5) or 1.2 - 0.5**2/2."""

from collections.abc import Mapping, Sequence

import sympy as sp

from sdelang.language.fitted import Coefficient, Writer


def folded(expression: sp.Expr, numbers: Mapping[sp.Symbol, Coefficient], write: Writer) -> sp.Expr:
    """Return the expression with neighbouring numbers as one. The fitted ones are symbols, which `numbers` explains.

    A lone number keeps its place, as in sqrt(0.5) or 0.5*x/1000, so that it can be found in the table.
    """

    def is_number(part: sp.Basic) -> bool:
        return isinstance(part, sp.Expr) and all(own.is_Number or own in numbers for own in part.atoms())

    def joined(operation: type, parts: Sequence[sp.Expr]) -> sp.Expr:
        whole = operation(*parts)
        if not whole.free_symbols or _count(whole) < 2:
            return whole
        held = {symbol: numbers[symbol] for symbol in whole.free_symbols}
        value = whole.xreplace({symbol: sp.Float(own.value) for symbol, own in held.items()}).evalf()
        return (
            write(Coefficient(float(value), max(own.digits for own in held.values())))
            if value.is_Float
            else whole
        )

    def visit(node: sp.Basic) -> sp.Basic:
        if node.is_Atom or not node.args:
            return node
        if is_number(node):
            return joined(sp.Mul, [node])
        # The multiple of π in a wave is read as it stands.
        if (node.is_Add or node.is_Mul) and sp.pi not in node.args:
            own, others = sp.sift(node.args, is_number, binary=True)
            if node.is_Add:
                parts = [joined(sp.Add, own)]
            else:
                above, below = sp.fraction(sp.Mul(*own))
                parts = [joined(sp.Mul, [above]), 1 / joined(sp.Mul, [below])]
            after = list(map(visit, others))
            return (
                node
                if after == others and node.func(*parts) == node.func(*own)
                else node.func(*parts, *after)
            )
        args = tuple(map(visit, node.args))
        return node if args == node.args else node.func(*args)

    return visit(expression)


def _count(number: sp.Expr) -> int:
    """Return how many numbers are written in it, apart from signs and from exponents that were not fitted."""
    if number.is_Atom:
        return int(number not in (1, -1))
    return sum(map(_count, number.args[:1] if number.is_Pow and number.exp.is_Number else number.args)) + (
        number.is_Add and any(term in (1, -1) for term in number.args)
    )
