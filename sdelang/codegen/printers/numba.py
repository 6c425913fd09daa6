"""Kernels as numba source: a body that works on `LANES` points at once, and the frame of a module."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp

from sdelang.codegen.kernel import Kernel
from sdelang.codegen.printers.expressions import ATOM, Lines, Text

SHARED = {"numbers": "Doubles", "table": "Doubles", "hooks": "Integers"}


@dataclass(frozen=True)
class Printed:
    source: str
    prelude: Kernel  # its outputs are the `numbers` that the source reads
    specials: tuple[sp.Lambda, ...]  # the callback that each of the `hooks` must point to


class VectorLines(Lines):
    """Leaves out whatever is the same at every point. The prelude computes that once."""

    def __init__(self, kernel: Kernel, beside: "VectorLines | None" = None) -> None:
        """Bodies that are `beside` each other read the same numbers and hooks."""
        self._kernel, self._varying = kernel, kernel.varying()
        self._hoisted: dict[sp.Expr, str] = beside._hoisted if beside else {}
        self._varies = functools.cache(self._find_varying)
        assignments = [step for step in kernel.live_assignments() if step[0] in self._varying]
        names = {x: f"x{k}" for k, x in enumerate(kernel.inputs)}
        super().__init__(
            names, assignments, (*kernel.outputs, *kernel.sums), beside.specials if beside else None
        )

    def vector(self, expression: sp.Expr) -> str:
        return f"spread({self(expression)}, numbers)" if expression.is_Number else self(expression)

    def printed(self, *functions: list[str]) -> Printed:
        assignments = tuple(step for step in self._kernel.assignments if step[0] not in self._varying)
        prelude = Kernel((), self._kernel.constants, assignments, tuple(self._hoisted))
        return Printed("\n\n\n".join(map("\n".join, functions)) + "\n", prelude, tuple(self.specials))

    def _find_varying(self, node: sp.Basic) -> bool:
        return node in self._varying or any(map(self._varies, node.args))

    def _text(self, node: sp.Basic) -> Text:
        literal = node.is_Atom and not node.is_Symbol
        if literal or not isinstance(node, sp.Expr) or self._varies(node):
            return super()._text(node)
        return self._hoisted.setdefault(node, f"numbers[{len(self._hoisted)}]"), ATOM

    def _grouped(self, kind: type, args: Sequence[sp.Expr]) -> list[sp.Expr]:
        uniform = [arg for arg in args if not self._varies(arg)]
        return [kind(*uniform), *filter(self._varies, args)] if len(uniform) > 1 else list(args)

    def _sum(self, terms: Sequence[sp.Expr]) -> Text:
        return super()._sum(self._grouped(sp.Add, terms))

    def _product(self, factors: Sequence[sp.Expr]) -> Text:
        return super()._product(self._grouped(sp.Mul, factors))

    def _divides(self, reciprocal: sp.Expr) -> bool:
        return self._varies(reciprocal) and super()._divides(reciprocal)

    def _call_special(self, index: int, arguments: list[str]) -> Text:
        return self.call("call_python", f"hooks[{index}]", f"[{', '.join(arguments)}]")


def indented(lines: Iterable[str]) -> list[str]:
    return ["    " + line for line in lines]


def straight_line(name: str, arguments: str, returns: int, lines: Iterable[str]) -> list[str]:
    return [f"@straight_line({returns})", f"def {name}({arguments}):", *indented(lines)]


def entry_point(arguments: dict[str, str], integers: str, lines: Iterable[str]) -> list[str]:
    kinds = SHARED | arguments | dict.fromkeys(integers.split(), "Integer")
    return [f"def kernel({', '.join(f'{name}: {kind}' for name, kind in kinds.items())}):", *indented(lines)]
