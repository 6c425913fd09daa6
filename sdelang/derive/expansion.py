"""Basis expansion: each call becomes a sum of coefficients times basis functions."""

import itertools
from collections.abc import Iterator, Sequence

import sympy as sp

from sdelang.derive.steps import Steps, reals
from sdelang.language.calls import Call, calls_in
from sdelang.language.primitives import Dot
from sdelang.language.spaces.base import Basis, Patch, Shaped, differentiated_patches

# numba is slow to compile calls with many more arguments than this.
_LONGEST_DOT = 16


def function_constants(bases: Sequence[Basis], starts: Sequence[int]) -> list[float]:
    """Values for `Expander.constants`, given where each function's coefficients start."""
    return [n for basis, start in zip(bases, starts, strict=True) for n in (start, *basis.numbers)]


class Expander:
    """Rewrites expressions without calls, and collects the definitions that this takes.

    Coefficients are read from the kernel's table, so the code does not depend on their values.
    """

    def __init__(self, shapes: Sequence[Shaped], derived: Steps | None = None) -> None:
        self.steps = Steps("b")
        self._shapes, self.starts = shapes, reals("start", len(shapes))
        # Functions with equal bases share their numbers, and so their values at a point.
        self._numbers = [reals(f"basis{k}_", len(s.basis.numbers)) for k, s in enumerate(shapes)]
        self._values: dict[Call, sp.Expr] = {}
        self._patches: dict[tuple[object, ...], list[Patch]] = {}
        for symbol, value in (derived.definitions if derived else {}).items():
            self.steps.definitions[symbol] = self(value)

    @property
    def constants(self) -> tuple[sp.Symbol, ...]:
        groups = ((start, *numbers) for start, numbers in zip(self.starts, self._numbers, strict=True))
        return tuple(itertools.chain(*groups))

    def __call__(self, expression: sp.Expr) -> sp.Expr:
        for node in calls_in(expression):
            if node not in self._values:
                start = self.starts[node.source.index]
                dots = (dot for patch in self.patches(node) for dot in _dots(start, patch))
                self._values[node] = self.steps.sum(dots)
        return expression.xreplace(self._values)

    def patches(self, node: Call) -> list[Patch]:
        """The basis functions of a call's function, at its arguments."""
        shape = self._shapes[node.source.index]
        first = shape.tag
        key = (first, node.args, node.orders)
        if key not in self._patches:
            args = [self.steps.let(self(arg)) for arg in node.args]
            if any(node.orders):
                found = differentiated_patches(shape.basis, args, self._numbers[first], node.orders)
            else:
                found = shape.basis.patches(args, self._numbers[first], self.steps.let)
            self._patches[key] = [p._replace(start=self.steps.let(p.start)) for p in found]
        return self._patches[key]


def shapes_of(bases: Sequence[Basis]) -> tuple[Shaped, ...]:
    """Cache keys for a model's bases, which also record which of them are equal."""
    return tuple(Shaped(basis, bases.index(basis)) for basis in bases)


def _dots(start: sp.Expr, patch: Patch) -> Iterator[sp.Expr]:
    """One Dot for each run of consecutive coefficients."""
    run: list[sp.Expr] = []
    for k, (offset, value) in enumerate(zip(patch.offsets, patch.values, strict=True)):
        run.append(value)
        if k + 1 == len(patch.values) or patch.offsets[k + 1] - offset != 1 or len(run) == _LONGEST_DOT:
            yield Dot(start + patch.start + offset - (len(run) - 1), *run)
            run = []
