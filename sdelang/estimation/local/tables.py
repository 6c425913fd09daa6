"""One pass over the frames, which averages each column over the patches of every scale."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.numpy import numpy_function
from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.codegen.runtime.threads import in_order
from sdelang.derive.assignments import reals
from sdelang.derive.fields.local import OF_AVERAGES, Column
from sdelang.errors import DataError
from sdelang.estimation.local.patches import SUPPORT, Scale, along, differences
from sdelang.estimation.local.window import Window
from sdelang.language.calls import Call, calls_in
from sdelang.language.fields import Field
from sdelang.language.symbols import t
from sdelang.memory import shortfall

_VALUES_AT_ONCE = 1 << 17
# A number for each parameter, and an `Expansion` for each unknown.
Known = Mapping[Any, Any]


class Table(NamedTuple):
    """Averages as (columns, times, paths, *patches), with NaN where a patch touches a gap."""

    scale: Scale
    values: np.ndarray
    errors: dict[int, np.ndarray]  # that the grid may cause, for the columns that have derivatives


@functools.lru_cache(maxsize=1024)
def _function_of(expression: sp.Expr) -> tuple[list[sp.Expr], Any]:
    """Return the fields, calls and symbols that an expression holds, and the function of those."""
    leaves = [
        *calls_in(expression),
        *sp.ordered(expression.atoms(Field)),
        *sp.ordered(expression.free_symbols),
    ]
    names = dict(zip(leaves, reals("leaf", len(leaves)), strict=True))
    anonymous = expression.xreplace(names)
    used = [leaf for leaf in leaves if anonymous.has(names[leaf])]
    return used, numpy_function(Kernel(tuple(names[leaf] for leaf in used), (), (), (anonymous,)))


class Points:
    """Expressions at the points of some frames, as arrays that broadcast to (times, paths, *grid)."""

    def __init__(self, window: Window, frames: slice, known: Known) -> None:
        self._window, self._known, dim = window, known, len(window.grid)
        self._values: dict[sp.Expr, Any] = {u: window.chunk(k, frames) for k, u in enumerate(window.fields)}
        self.shape = self._values[window.fields[0]].shape
        self._values |= zip(
            window.fields[0].args, np.meshgrid(*window.grid, indexing="ij", sparse=True), strict=True
        )
        self._values[t] = window.times[frames].reshape(-1, *[1] * (dim + 1))

    def __call__(self, expression: sp.Expr) -> Any:
        if expression in self._values:
            return self._values[expression]
        if isinstance(expression, sp.Symbol):
            return np.float64(self._known[expression])
        if isinstance(expression, Field):
            values = self(expression.itself)
            for axis, (points, order) in enumerate(zip(self._window.grid, expression.orders, strict=True), 2):
                values = along(differences(points, order), values, axis) if order else values
            return self._values.setdefault(expression, values)
        if isinstance(expression, Call):
            function, (points, gaps) = (
                self._known.get(expression.source, expression.source),
                self.arguments(expression),
            )
            return function.evaluate(points, expression.orders).reshape(gaps.shape) + gaps
        leaves, function = _function_of(expression)
        return function(list(map(self, leaves)), (), None)[0]

    def arguments(self, node: Call) -> tuple[np.ndarray, np.ndarray]:
        """Return a call's arguments as (points, arguments), and zeros in their shape with NaN where any is missing."""
        columns = np.stack(np.broadcast_arrays(*map(self, node.args)), axis=-1)
        return np.nan_to_num(columns).reshape(-1, len(node.args)), 0 * columns.sum(axis=-1)

    def each(self, value: sp.Expr, node: Call | None) -> Any:
        """Yield the value, or its product with each basis function of a node."""
        if node is None:
            yield self(value)
            return
        (points, gaps), factor = self.arguments(node), self(value)
        for function in self._known[node.source].basis.dense_design(points, node.orders).T:
            yield factor * (function.reshape(gaps.shape) + gaps)


def places_of(columns: Sequence[Column], known: Known) -> dict[Column, np.ndarray]:
    """Return the numbers of each column's rows in a table."""
    ends = np.cumsum([0, *(1 if own.node is None else known[own.node.source].basis.size for own in columns)])
    return {
        column: np.arange(start, stop) for column, start, stop in zip(columns, ends, ends[1:], strict=False)
    }


def tabulate(window: Window, columns: Sequence[Column], scales: Sequence[Scale], known: Known) -> list[Table]:
    places, (paths, times) = places_of(columns, known), window.shape[:2]
    size, shapes = sum(map(len, places.values())), [(times, paths, *map(len, scale)) for scale in scales]
    if too_large := shortfall(24.0 * size * sum(map(math.prod, shapes))):
        raise DataError(
            f"The {size:,} terms of this model take {too_large}. Use a smaller space, or fewer frames."
        )
    rough = [k for column, own in places.items() if max(column.test) > 0 for k in own.tolist()]
    tables = [
        Table(scale, np.empty((size, *shape)), {k: np.empty(shape, np.float32) for k in rough})
        for scale, shape in zip(scales, shapes, strict=True)
    ]
    functions: dict[tuple[sp.Expr, Call | None], list[Column]] = {}
    late = [column for column in columns if column.test[0] == OF_AVERAGES]
    for column in (own for own in columns if own not in late):
        functions.setdefault((column.value, column.node), []).append(column)

    @np.errstate(all="ignore")
    def fill(frames: slice) -> None:
        points = Points(window, frames, known)
        for (value, node), alike in functions.items():
            for k, values in enumerate(points.each(value, node)):
                values = np.broadcast_to(values, points.shape)
                lost = None if np.isfinite(values.sum()) else ~np.isfinite(values)
                values = values if lost is None else np.where(lost, 0.0, values)
                for table in tables:
                    _average(table, frames, values, lost, {own.test: int(places[own][k]) for own in alike})

    count = max(_VALUES_AT_ONCE * times // window.values[0].size, 1)
    with ONE_BLAS_THREAD:
        for _ in in_order(fill, [slice(first, first + count) for first in range(0, times, count)]):
            pass
    for table, column in itertools.product(tables, late):
        jets, function = _function_of(column.value)
        averages = [table.values[places[Column(jet.itself, jet.orders)][0]] for jet in jets]
        table.values[places[column][0]] = function(averages, (), None)[0]
    return tables


def _average(
    table: Table, frames: slice, values: np.ndarray, lost: Any, rows: Mapping[tuple[int, ...], int]
) -> None:
    partial: dict[tuple[Any, ...], np.ndarray] = {}

    def averaged(own: np.ndarray, keys: tuple[tuple[int, bool], ...]) -> np.ndarray:
        """Tests that agree along the first axes share that work."""
        for axis, key in enumerate(keys):
            if keys[: axis + 1] not in partial:
                partial[keys[: axis + 1]] = along(table.scale[axis].matrix(*key), own, axis + 2)
            own = partial[keys[: axis + 1]]
        return own

    gaps = (
        0.0
        if lost is None
        else np.where(averaged(lost * 1.0, ((SUPPORT, False),) * len(table.scale)), np.nan, 0)
    )
    for test, row in rows.items():
        table.values[row, frames] = averaged(values, tuple((order, False) for order in test)) + gaps
        if row in table.errors:
            each = (
                tuple((order, k == axis) for k, order in enumerate(test))
                for axis, own in enumerate(test)
                if own
            )
            table.errors[row][frames] = sum(averaged(values, keys) for keys in each)
