"""Kernels as numba source: the loops, around a body that works on `LANES` points at once."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from sdelang.codegen.expressions import ATOM, Lines, Text
from sdelang.codegen.kernel import Kernel, Read

_SHARED_ARGUMENTS = "numbers: Doubles, table: Doubles, hooks: Integers"


@dataclass(frozen=True)
class Printed:
    source: str
    prelude: Kernel  # its outputs are the `numbers` that the source reads
    specials: tuple[sp.Lambda, ...]  # the callback that each of the `hooks` must point to


class _VectorLines(Lines):
    """Leaves out whatever is the same at every point. The prelude computes that once."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel, self._varying = kernel, kernel.varying()
        self._hoisted: dict[sp.Expr, str] = {}
        self._varies = functools.cache(self._find_varying)
        steps = [step for step in kernel.live_steps() if step[0] in self._varying]
        names = {x: f"x{k}" for k, x in enumerate(kernel.inputs)}
        super().__init__(names, steps, (*kernel.outputs, *kernel.sums))

    def vector(self, expression: sp.Expr) -> str:
        return self(expression) if self._varies(expression) else f"spread({self(expression)})"

    def printed(self, arguments: str, lines: Sequence[str]) -> Printed:
        loads = [f"{name} = numbers[{k}]" for k, name in enumerate(self._hoisted.values())]
        header = f"def kernel({_SHARED_ARGUMENTS}, {arguments}):"
        steps = tuple(step for step in self._kernel.steps if step[0] not in self._varying)
        prelude = Kernel((), self._kernel.constants, steps, tuple(self._hoisted))
        return Printed("\n    ".join([header, *loads, *lines]) + "\n", prelude, tuple(self.specials))

    def _find_varying(self, node: sp.Basic) -> bool:
        return node in self._varying or any(map(self._varies, node.args))

    def _text(self, node: sp.Basic) -> Text:
        literal = node.is_Atom and not node.is_Symbol
        if literal or not isinstance(node, sp.Expr) or self._varies(node):
            return super()._text(node)
        return self._hoisted.setdefault(node, f"c{len(self._hoisted)}"), ATOM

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
        return self.call(
            "call_python", f"hooks[{index}]", f"({''.join(f'spread({a}), ' for a in arguments)})"
        )


def _indented(lines: Sequence[str], levels: int = 1) -> list[str]:
    return ["    " * levels + line for line in lines]


def _load(read: Read) -> str:
    if read.cyclic:
        return f"load(array{read.array}, at % period + {read.offset})"
    return f"load_strided(array{read.array}, at * {read.stride} + {read.offset}, {read.stride})"


def print_sweep(kernel: Kernel, reads: Sequence[Read]) -> Printed:
    """A loop over data points that adds up the sums, and writes each output to a row.

    The last vector is moved back to end with the data, and the overlap is masked.
    """
    body = _VectorLines(kernel)
    totals = [f"s{k}" for k in range(len(kernel.sums))]
    results = [f"{s} = where(active, {s} + {body(e)}, {s})" for s, e in zip(totals, kernel.sums, strict=True)]
    results += [
        f"store(rows, {k} * width + column, where(active, {body(output)}, 0.0))"
        for k, output in enumerate(kernel.outputs)
    ]
    loop = [
        "at = min(first, last)",
        "active = kept(keep, at, first)",
        *(f"x{k} = {_load(read)}" for k, read in enumerate(reads)),
        *body.lines,
        *results,
        "column += LANES",
    ]
    lines = [
        f"{' = '.join([*totals, 'zero'])} = spread(0.0)",
        "column = 0",
        "for first in range(start, stop, stride):",
        *_indented(loop),
        *(f"sums[{k}] += total({s})" for k, s in enumerate(totals)),
    ]
    arrays = "".join(f"array{k}: Doubles, " for k in range(1 + max(read.array for read in reads)))
    arguments = (
        f"{arrays}keep: Bytes, period: Integer, last: Integer, start: Integer, stop: Integer, "
        "stride: Integer, sums: Doubles, rows: Doubles, width: Integer"
    )
    return body.printed(arguments, lines)


def print_recurrence(kernel: Kernel) -> Printed:
    """A loop over steps and, inside it, over a block of paths.

    The inputs are the state, the number of the step and the draws; the outputs are the next
    state. `history` holds the state step after step, as one row of `width` paths a variable.
    """
    body = _VectorLines(kernel)
    states = len(kernel.outputs)
    draws = len(kernel.inputs) - states - 1
    results = [
        f"store(history, now + {states + k} * width, {body.vector(output)})"
        for k, output in enumerate(kernel.outputs)
    ]
    loop = [
        f"now = step * {states} * width + path",
        *(f"x{k} = load(history, now + {k} * width)" for k in range(states)),
        f"x{states} = spread(first_step + step)",
        *(f"x{states + 1 + k} = load(noise, (step * {draws} + {k}) * width + path)" for k in range(draws)),
        *body.lines,
        *results,
    ]
    lines = ["for step in range(steps):", "    for path in range(0, paths, LANES):", *_indented(loop, 2)]
    arguments = (
        "history: Doubles, noise: Doubles, width: Integer, paths: Integer, "
        "first_step: Integer, steps: Integer"
    )
    return body.printed(arguments, lines)
