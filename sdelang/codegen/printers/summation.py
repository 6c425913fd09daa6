"""How a kernel's sums are split among loops, so that each keeps its totals in registers."""

import collections
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from sdelang.codegen.kernel import LANES, Kernel
from sdelang.codegen.processor import registers
from sdelang.language.primitives import IfPositive

_SMALLEST, _LARGEST = sp.Float(1e-300), sp.Float(1e300)


def undefined(value: sp.Expr) -> sp.Expr:
    """Return 1 where the value is not finite, and else 0."""
    return IfPositive(_LARGEST - sp.Abs(value), 0, 1)


def _is_undefined(expression: sp.Expr) -> bool:
    return (
        isinstance(expression, IfPositive)
        and _LARGEST in expression.args[0].args
        and expression.args[1:] == (0, 1)
    )


class Logarithm(NamedTuple):
    """A logarithm that is only added up. So one is taken of the product of many arguments."""

    argument: sp.Expr
    weights: dict[int, sp.Expr]  # in each sum


def _weights(node: sp.Expr, kernel: Kernel) -> dict[int, sp.Expr] | None:
    """Return the node's coefficient in each sum, if all are the same at every point and nothing else needs it."""
    slopes, varying = {node: sp.S.One}, kernel.varying()

    def slope(value: sp.Expr) -> sp.Expr:
        if value in slopes or not value.has(*slopes):
            return slopes.get(value, sp.S.Zero)
        if value.is_Add:
            return sp.Add(*map(slope, value.args))
        inner, factors = sp.sift(value.args, lambda own: own.has(*slopes), binary=True)
        if value.is_Mul and len(inner) == 1 and varying.isdisjoint(sp.Mul(*factors).free_symbols):
            return sp.Mul(slope(inner[0]), *factors)
        raise ArithmeticError

    try:
        for symbol, value in kernel.live_assignments():
            if value.has(*slopes):
                slopes[symbol] = slope(value)
        found = {k: slope(own) for k, own in enumerate(kernel.sums) if not _is_undefined(own)}
    except ArithmeticError:
        return None
    return (
        None if sp.Tuple(*kernel.outputs).has(*slopes) else {k: own for k, own in found.items() if own != 0}
    )


def with_batched_logarithms(kernel: Kernel) -> tuple[Kernel, list[Logarithm]]:
    """Return the kernel in which each such logarithm is 0, or NaN where it is undefined; and those logarithms."""
    varying, found = kernel.varying(), []
    nodes = sp.Tuple(*(value for _, value in kernel.live_assignments()), *kernel.sums).atoms(sp.log)
    for node in (
        own for own in sp.ordered(nodes) if own.free_symbols & varying and not own.args[0].has(sp.log)
    ):
        if weights := _weights(node, kernel):
            (x,) = node.args
            guard = {node: IfPositive(x - _SMALLEST, 0, sp.nan)}
            steps = tuple((symbol, value.xreplace(guard)) for symbol, value in kernel.assignments)
            kernel = replace(
                kernel, assignments=steps, sums=tuple(own.xreplace(guard) for own in kernel.sums)
            )
            found.append(Logarithm(x, weights))
    return kernel, found


class Split(NamedTuple):
    """The first loop adds the `direct` sums, and writes the `factors` of a block. Later loops add the rest."""

    direct: list[int]
    factors: list[sp.Expr]
    groups: list[
        dict[int, tuple[sp.Expr, dict[int, int]]]
    ]  # each sum as a number times powers of the factors


def split_sums(kernel: Kernel) -> Split:
    most = registers().free * registers().width // LANES
    varying, definitions = kernel.varying(), dict(kernel.assignments)
    if len(kernel.sums) <= most:
        return Split(list(range(len(kernel.sums))), [], [])

    def factored(value: sp.Expr) -> tuple[sp.Expr, collections.Counter[sp.Expr]]:
        own, uniform = sp.sift(sp.Mul.make_args(value), lambda e: bool(e.free_symbols & varying), binary=True)
        whole = (e.args if e.is_Pow and e.exp.is_Integer and e.exp > 0 else (e, 1) for e in own)
        return sp.Mul(*uniform), collections.Counter({base: int(power) for base, power in whole})

    products = [factored(own) for own in kernel.sums]
    uses = collections.Counter(base for _, powers in products for base in powers)

    def in_other_factors(powers: collections.Counter[sp.Expr]) -> collections.Counter[sp.Expr]:
        """A product of factors that are written anyway is cheaper to multiply again than to write."""
        found = collections.Counter[sp.Expr]()
        for base, power in powers.items():
            number, inner = factored(definitions.get(base, base))
            known = number == 1 and inner and base not in inner and all(uses[own] > 1 for own in inner)
            found.update(
                {own: n * power for own, n in (in_other_factors(inner) if known else {base: 1}).items()}
            )
        return found

    products = [(number, in_other_factors(powers)) for number, powers in products]
    uses = collections.Counter(base for _, powers in products for base in powers)
    later = [k for k, (_, powers) in enumerate(products) if powers and all(uses[base] > 1 for base in powers)]
    factors = list(dict.fromkeys(base for k in later for base in products[k][1]))
    terms = {
        k: (products[k][0], {factors.index(base): n for base, n in products[k][1].items()}) for k in later
    }
    count = -(-len(later) // most)
    groups = [
        {k: terms[k] for k in later[len(later) * n // count : len(later) * (n + 1) // count]}
        for n in range(count)
    ]
    return Split([k for k in range(len(products)) if k not in terms], factors, groups)
