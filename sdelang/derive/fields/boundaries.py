"""The equations that the modes obey: with the boundary values taken out, and with roots kept real."""

import functools
import itertools
from dataclasses import replace

import sympy as sp

from sdelang.language.axes import Axis
from sdelang.language.equations import Equations
from sdelang.language.fields import Divergence, Field, Laplacian
from sdelang.language.spde import modes_of_fields
from sdelang.language.symbols import t

# Where two edges disagree at a corner, one gives way over this many of the modes' shortest half waves.
_CORNER = 2


def _at_end(expression: sp.Expr, axis: Axis, end: int) -> sp.Expr:
    """Return the value or the slope that the axis's condition is about."""
    slope = expression.diff(axis.symbol, int(axis.kinds[end] == "neumann"))
    return slope.subs(axis.symbol, (axis.low, axis.high)[end])


def _profile(axis: Axis, end: int) -> sp.Expr:
    """Return the simplest polynomial whose condition is 1 at this end and 0 at the other."""
    here, there = (axis.low, axis.high)[end], (axis.high, axis.low)[end]
    if axis.kinds[1 - end] == "dirichlet":
        return (axis.symbol - there) / (here - there if axis.kinds[end] == "dirichlet" else 1)
    return sp.S.One if axis.kinds[end] == "dirichlet" else (axis.symbol - there) ** 2 / (2 * (here - there))


def _layer(axis: Axis, end: int, count: int) -> sp.Expr:
    """Return a function whose condition is 1 at this end, and which soon fades."""
    width = (1 - 2 * end) * (axis.high - axis.low) * sp.Rational(_CORNER, max(count, 16))
    depth = (axis.symbol - (axis.low, axis.high)[end]) / width
    # The first has no first moment, and so is hardly felt far from the corner.
    return sp.exp(-depth) * (1 - depth / 2 if axis.kinds[end] == "dirichlet" else -width)


@functools.lru_cache(maxsize=32)
def liftings(equations: Equations) -> tuple[sp.Expr, ...]:
    """Return for each field a function that meets its edges. The modes are those of the field minus this."""
    found = []
    for field, edges, modes in zip(
        equations.state, equations.edges, modes_of_fields(equations), strict=False
    ):
        ends = [
            (k, end) for k, axis in enumerate(field.axes) for end in (0, 1) if axis.boundary != "periodic"
        ]
        lifting = sp.S.Zero
        for k, end in ends:
            axis = field.axes[k]
            wanted = edges[2 * k + end].subs(axis.symbol, (axis.low, axis.high)[end])
            missing = wanted - _at_end(lifting, axis, end)
            for j, corner in (pair for pair in ends if pair[0] < k):
                clash = sp.expand(_at_end(missing, field.axes[j], corner))
                missing -= clash * _layer(field.axes[j], corner, modes.counts[j])
            lifting += missing * _profile(axis, end)
        found.append(lifting)
    return tuple(found) or (sp.S.Zero,) * len(equations.state)


def _roots_in(expression: sp.Expr) -> list[sp.Pow]:
    return [node for node in expression.atoms(sp.Pow) if not node.exp.is_integer and node.base.has(Field)]


def _truncated(equations: Equations) -> Equations:
    """Return the equations with a root's argument taken as zero where it is negative, as is its field in the reactions.

    A sum of modes dips below zero where a density vanishes. Logistic growth would take it on to minus infinity.
    """
    roots = [node for entry in itertools.chain(*equations.loading) for node in _roots_in(entry)]
    factors = {factor for node in roots for factor in sp.Mul.make_args(sp.factor(node.base))}
    positive = {field: sp.Max(field, 0) for field in equations.state if field in factors}

    def reactions(drift: sp.Expr) -> sp.Expr:
        terms = sp.Add.make_args(sp.expand_mul(drift))
        moving = (
            term
            for term in terms
            if term.has(Laplacian, Divergence) or any(any(u.orders) for u in term.atoms(Field))
        )
        transport = sp.Add(*moving)
        return transport + (sp.Add(*terms) - transport).xreplace(positive)

    real = {node: sp.Max(node.base, 0) ** node.exp for node in roots}
    return replace(
        equations,
        drift=tuple(map(reactions, equations.drift)) if positive else equations.drift,
        loading=tuple(tuple(entry.xreplace(real) for entry in row) for row in equations.loading),
    )


@functools.lru_cache(maxsize=32)
def for_modes(equations: Equations) -> Equations:
    """Return the equations that are simulated."""
    return without_edges(_truncated(equations))


def without_edges(equations: Equations) -> Equations:
    """Return the equations of the fields minus their liftings, whose conditions are all zero."""
    if not equations.edges:
        return equations
    lifted = dict(zip(equations.state, liftings(equations), strict=True))

    def shifted(expression: sp.Expr) -> sp.Expr:
        written = expression.replace(lambda node: isinstance(node, Laplacian), Laplacian.doit)
        nodes = written.atoms(Field)
        return written.xreplace(
            {u: u + lifted[u.itself].diff(*zip(u.args, u.orders, strict=True)) for u in nodes}
        )

    equations = equations.map(shifted)
    drift = (f - lifting.diff(t) for f, lifting in zip(equations.drift, lifted.values(), strict=True))
    return replace(equations, drift=tuple(drift))
