"""Kernels as numba source: the loops, around a body that works on `LANES` points at once."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from sdelang.codegen.kernel import BLOCK, LANES, Kernel, Read, Recurrence
from sdelang.codegen.printers.expressions import ATOM, Lines, Text
from sdelang.codegen.printers.summation import split_sums, with_batched_logarithms

SHARED = {"numbers": "Doubles", "table": "Doubles", "hooks": "Integers"}
# The vectors in a block of a reduction. Its factors then stay in the first-level cache.
_BLOCK = 32
_MOST_LINES = 8  # of the cache, that are asked for ahead in one array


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


def _load(read: Read) -> str:
    if read.flags:
        return f"load_flags(array{read.array}, at + {read.offset})"
    if read.in_rows:
        return f"load(array{read.array}, at + period * {read.offset})"
    if read.cyclic:
        return f"load(array{read.array}, at % period + {read.offset})"
    return f"load(array{read.array}, at * {read.stride} + {read.offset}, {read.stride})"


def _prefetches(reads: Sequence[Read]) -> list[str]:
    """The later loops leave the memory idle, and a thinned pass jumps, so the processor's own guess is too late."""
    streams = {(read.array, read.stride) for read in reads if not (read.flags or read.in_rows or read.cyclic)}
    return [
        "prefetch(keep, at + ahead)",
        *(
            f"prefetch(array{array}, (at + ahead) * {stride} + {line * LANES})"
            for array, stride in sorted(streams)
            for line in range(min(stride + 1, _MOST_LINES))
        ),
    ]


def _product(number: str, powers: dict[int, int], rows: int) -> str:
    factors = [
        f"load(room, at + {rows + row * _BLOCK * LANES})" + f"**{n}" * (n > 1) for row, n in powers.items()
    ]
    return " * ".join([*factors, *[number] * (number != "1.0")])


def print_reduction(kernel: Kernel, reads: Sequence[Read]) -> Printed:
    """A loop over data points that adds up the sums, and writes each output to a row.

    The last vector is moved back to end with the data, and the overlap is masked. Sums that share factors are
    added by further loops over each block, from a room on the stack that holds their totals and then those factors.
    """
    kernel, logarithms = with_batched_logarithms(kernel)
    direct, factors, groups = split_sums(kernel)
    written = [*((own, "0.0") for own in factors), *((own.argument, "1.0") for own in logarithms)]
    needed = (*(kernel.sums[k] for k in direct), *(own for own, _ in written))
    body, count = VectorLines(replace(kernel, sums=needed)), len(direct)
    rows = (len(kernel.sums) + len(logarithms)) * LANES
    stores = [
        f"store(rows, width * {k} + column, masked(active, {body(output)}))"
        for k, output in enumerate(kernel.outputs)
    ]
    stores += [
        f"store(room, slot * LANES + {rows + k * _BLOCK * LANES}, masked(active, {body(own)}, {idle}))"
        for k, (own, idle) in enumerate(written)
    ]
    added = [f"totals[{n}] + masked(active, {body(kernel.sums[k])})," for n, k in enumerate(direct)]
    lines = [
        "active = kept(keep, at, first)",
        *_prefetches(reads),
        *(f"x{k} = {_load(read)}" for k, read in enumerate(reads)),
        *body.lines,
        *stores,
        *("return [", *indented(added), "]"),
    ]
    later, finish = [], [f"add_total(sums, {k}, totals[{n}])" for n, k in enumerate(direct)]
    for group in groups:
        terms = ", ".join(_product(body(number), powers, rows) for number, powers in group.values())
        later.append(f"add_block(room, {[k * LANES for k in group]}, count, lambda at: [{terms}])")
        finish += [f"add_total(sums, {k}, load(room, {k * LANES}))" for k in group]
    for n, logarithm in enumerate(logarithms):
        place = (len(kernel.sums) + n) * LANES
        later.append(f"add_logarithms(room, {place}, count, {rows + (len(factors) + n) * _BLOCK * LANES})")
        finish += [
            f"add_total(sums, {k}, load(room, {place}) * {body(own)})" for k, own in logarithm.weights.items()
        ]
    arrays = {f"array{k}": "Doubles" for k in range(1 + max(read.array for read in reads))}
    passed = ", ".join(
        ["totals", *SHARED, *arrays, "keep, rows, room, period, width, column, slot, first, at, ahead"]
    )
    loop = [
        f"room, first, column, ahead = make_room(), start, 0, {_BLOCK} * stride",
        "totals = zeros(room)",
        "while first < stop:",
        "    slot = 0",
        f"    while first < stop and slot < {_BLOCK}:",
        "        at = first if first < last else last",
        f"        totals = add_points({passed})",
        "        first, column, slot = first + stride, column + LANES, slot + 1",
        "    add_later(numbers, room, slot)",
        "finish(totals, numbers, room, sums)",
    ]
    zeros = [f"for k in range(0, {rows}, LANES):", "    store(room, k, spread(0.0, room))"]
    return body.printed(
        [f"make_room = on_the_stack({rows + len(written) * _BLOCK * LANES})"],
        straight_line("add_points", passed, count, lines),
        straight_line("add_later", "numbers, room, count", 0, later or ["pass"]),
        straight_line("zeros", "room", count, [*zeros, f"return [spread(0.0, room)] * {count}"]),
        straight_line("finish", "totals, numbers, room, sums", 0, finish or ["pass"]),
        entry_point(
            arrays | {"keep": "Bytes", "sums": "Doubles", "rows": "Doubles"},
            "period last start stop stride width",
            loop,
        ),
    )


def print_recurrence(recurrence: Recurrence) -> Printed:
    """A loop over steps and, inside it, over a block of paths.

    `history` holds the state step after step, as one row of `width` paths a variable.
    """
    kernel, states = recurrence.step, len(recurrence.carry)
    # Sums over partners arrive in the same buffer as the draws.
    body, draws = VectorLines(kernel), len(recurrence.draws) + len(kernel.pairs.sums if kernel.pairs else ())
    results = [body.vector(output) + "," for output in kernel.outputs]
    lines = [
        f"{', '.join(f'x{k}' for k in range(states + 1))} = *state, spread(first_step + step, step)",
        *(f"x{states + 1 + k} = load(noise, (step * {draws} + {k}) * width + path)" for k in range(draws)),
        *body.lines,
        *("state = [", *indented(results), "]"),
        f"for k in range({states}):",
        f"    store(history, ((step + 1) * {states} + k) * width + path, state[k])",
        "return state",
    ]
    passed = ", ".join([*SHARED, "history, noise, width, first_step, step, path"])
    recall = f"return [load(history, (step * {states} + k) * width + path) for k in range({states})]"
    loops = [
        "if paths <= LANES:",
        "    # One vector waits on its own last step, so its state stays in registers.",
        "    state, path = recall(history, width, 0, 0), 0",
        "    for step in range(steps):",
        f"        state = advance(state, {passed})",
        "else:",
        "    for step in range(steps):",
        "        for path in range(0, paths, LANES):",
        f"            advance(recall(history, width, step, path), {passed})",
    ]
    return body.printed(
        straight_line("advance", f"state, {passed}", states, lines),
        straight_line("recall", "history, width, step, path", states, [recall]),
        entry_point({"history": "Doubles", "noise": "Doubles"}, "width paths first_step steps", loops),
    )


def print_in_place(kernel: Kernel) -> Printed:
    """A loop over one block of samples, whose state the outputs replace. The further inputs are rows of `noise`."""
    body, carried = VectorLines(kernel), len(kernel.outputs)
    results = [body.vector(output) + "," for output in kernel.outputs]
    lines = [
        *(f"x{k} = load(state, first + lane + {k * BLOCK})" for k in range(carried)),
        *(f"x{k} = load(noise, lane + {(k - carried) * BLOCK})" for k in range(carried, len(kernel.inputs))),
        *body.lines,
        *("results = [", *indented(results), "]"),
        f"for k in range({carried}):",
        f"    store(state, first + lane + k * {BLOCK}, results[k])",
    ]
    passed = ", ".join([*SHARED, "state, noise, first, lane"])
    loop = [f"for lane in range(0, {BLOCK}, LANES):", f"    move({passed})"]
    return body.printed(
        straight_line("move", passed, 0, lines),
        entry_point({"state": "Doubles", "noise": "Doubles"}, "first", loop),
    )
