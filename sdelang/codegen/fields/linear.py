"""The matrices of the linear part of a field's equation: in closed form if there is one, else by quadrature."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.fields.pointwise import Equation, scrambled
from sdelang.codegen.kernel import Numbers
from sdelang.derive.fields import matrices
from sdelang.derive.fields.jets import places
from sdelang.derive.fields.pieces import Decomposer, NoClosedForm, Piece, Sum, is_hopeless, product
from sdelang.derive.fields.quadrature import flattened
from sdelang.derive.fields.terms import Form
from sdelang.derive.model.dependence import Estimand, slot_derivative
from sdelang.errors import ModelError
from sdelang.language.calls import Call, calls_in
from sdelang.language.modes import Modes
from sdelang.language.spaces.basis import Basis
from sdelang.memory import shortfall

# Arrays of the matrices' size that building and using them takes.
_COPIES = 4


class _Closed(NamedTuple):
    """A coefficient without calls, times each function of a basis if there is one."""

    modes: Modes
    factor: sp.Expr
    basis: Basis | None = None
    args: tuple[sp.Expr, ...] = ()
    orders: tuple[int, ...] = ()

    def functions(self) -> list[Sum]:
        decomposer = Decomposer(self.modes.axes)
        factor = decomposer.of(self.factor)
        if self.basis is None:
            return [factor]
        return [product(factor, own) for own in decomposer.of_basis(self.basis, self.args, self.orders)]


@functools.lru_cache(maxsize=32)
def _closed_moments(closed: _Closed) -> np.ndarray:
    return matrices.closed_moments(closed.modes, closed.functions())


def _closed_parts(
    equation: Equation, factor: sp.Expr, node: Call | None, numbers: Numbers, time: float
) -> Iterator[tuple[_Closed, np.ndarray | None]]:
    """Summands, each with the weights of its functions if they are to be added up. Raises NoClosedForm."""
    nodes = calls_in(factor)
    if nodes and node is None and not any(slot_derivative(factor, use).has(Call) for use in nodes):
        yield from _closed_parts(
            equation, factor.xreplace(dict.fromkeys(nodes, sp.S.Zero)), None, numbers, time
        )
        for use in nodes:
            for closed, _ in _closed_parts(equation, slot_derivative(factor, use), use, numbers, time):
                yield closed, equation.weights(use, numbers)[:, None]
    elif nodes or is_hopeless(factor) or (node is not None and any(arg.has(Call) for arg in node.args)):
        raise NoClosedForm
    elif node is None:
        yield _Closed(equation.modes, equation.filled(factor, numbers, time)), None
    else:
        factor, *args = equation.filled(sp.Tuple(factor, *node.args), numbers, time)
        yield (
            _Closed(equation.modes, factor, equation.bases[node.source.index], tuple(args), node.orders),
            None,
        )


def pieces_of(
    equation: Equation, factor: sp.Expr, node: Call | None, numbers: Numbers
) -> list[tuple[Piece, ...]]:
    parts = _closed_parts(equation, factor, node, numbers, 0.0)
    return [pieces for closed, _ in parts for function in closed.functions() for pieces in function]


def _moments(
    equation: Equation, factor: sp.Expr, node: Call | None, numbers: Numbers, time: float
) -> np.ndarray:
    """The moments of `factor`, or of its product with each basis function of `node`."""
    with contextlib.suppress(NoClosedForm):
        parts = _closed_parts(equation, factor, node, numbers, time)
        return np.sum([_closed_moments(c) if w is None else _closed_moments(c) @ w for c, w in parts], axis=0)
    modes = equation.modes
    reaches = [2 * axis.frequency(count - 1) for axis, count in zip(modes.axes, modes.counts, strict=True)]
    # A function with arbitrary weights is as rough as its basis.
    probed = ([factor], numbers) if node is None else ([factor * node], scrambled(numbers))
    rules = [equation.rule(k, reach, *probed, [time]) for k, reach in enumerate(reaches)]
    points = flattened([rule.nodes for rule in rules])
    wanted = [factor, *(() if node is None else node.args)]
    _, values, *args = np.broadcast_arrays(points[0], *equation.at(wanted, points, time, numbers))
    if node is not None:
        values = values * equation.bases[node.source.index].dense_design(np.column_stack(args), node.orders).T
    return matrices.sampled_moments(modes, rules, np.atleast_2d(values))


def require_room(equation: Equation, count: int, what: str, remedy: str = "") -> None:
    size = len(equation.chosen) * len(equation.fields)
    if too_large := shortfall(8.0 * _COPIES * size**2 * count):
        raise ModelError(
            f"{size:,} modes are too many for {what}: the matrices take {too_large}. "
            f"Use fewer modes{remedy or ', or a smaller space' * (count > 10)}."
        )


def operator(
    equation: Equation, numbers: Numbers, time: float = 0.0, sources_only: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """A and b in the drift AU + b of a plain field. A is a vector if it is diagonal."""
    size, modes = len(equation.chosen), equation.modes
    rates, source, dense = np.zeros(size), np.zeros(size), []
    for form, coefficient in equation.terms.linear.items():
        if sources_only and form.trial is not None:
            continue
        constant = form.trial is not None and not coefficient.has(*places(equation.dim))
        if constant and (own := matrices.diagonal(modes, form)) is not None:
            rates += own[equation.chosen] * equation.at([coefficient], [0.0] * equation.dim, time, numbers)[0]
            continue
        if form.trial is not None:
            require_room(equation, 3, "a term that couples them", ', or simulate with method="etdrk2"')
        moments = _moments(equation, coefficient, None, numbers, time)
        matrix = matrices.assembled(modes, equation.chosen, form, moments)[..., 0]
        if form.trial is None:
            source += matrix[0]
        else:
            dense.append(matrix.T)
    return sum(dense, np.diag(rates)) if dense else rates, source


def sensitivities(
    equation: Equation, estimands: Sequence[Estimand], numbers: Numbers, time: float = 0.0
) -> np.ndarray:
    """How the drift of mode j changes with each coefficient of `estimands`, as [k, j, coefficient].

    Index k runs over the modes, and then the constant 1 that a source multiplies.
    """
    size = len(equation.chosen)
    counts = [
        1 if isinstance(estimand, sp.Symbol) else equation.bases[estimand.index].size
        for estimand in estimands
    ]
    require_room(equation, sum(counts), f"{sum(counts):,} coefficient(s)")
    result = np.zeros((size + 1, size, sum(counts)))
    for estimand, block in zip(estimands, np.split(result, np.cumsum(counts)[:-1], axis=2), strict=False):
        for form, coefficient in equation.terms.linear.items():
            for factor, node in derivatives(coefficient, estimand):
                moments = _moments(equation, factor, node, numbers, time)
                block[_rows(form, size)] += matrices.assembled(equation.modes, equation.chosen, form, moments)
    return result


def _rows(form: Form, size: int) -> slice:
    return slice(size, None) if form.trial is None else slice(size)


@functools.lru_cache(maxsize=1024)
def derivatives(expression: sp.Expr, estimand: Estimand) -> list[tuple[sp.Expr, Call | None]]:
    """The derivative by a parameter, or by each call of a function together with that call."""
    if isinstance(estimand, sp.Symbol):
        return [(slot_derivative(expression, estimand), None)] if expression.has(estimand) else []
    return [
        (slot_derivative(expression, node), node) for node in calls_in(expression) if node.source == estimand
    ]
