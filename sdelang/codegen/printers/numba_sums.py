"""The loop of a reduction over data points, as numba source."""

from collections.abc import Sequence
from dataclasses import replace

from sdelang.codegen.kernel import FEWEST_ARRAYS, LANES, Kernel, Read
from sdelang.codegen.printers.expressions import Text
from sdelang.codegen.printers.numba import SHARED, Printed, VectorLines, entry_point, indented, straight_line
from sdelang.codegen.printers.summation import split_sums, with_batched_logarithms

# The vectors in a block of a reduction. Its factors then stay in the first-level cache.
_BLOCK = 32
_MOST_LINES = 8  # of the cache, that are asked for ahead in one array


class _SummedLines(VectorLines):
    def call(self, function: str, *arguments: str) -> Text:
        return super().call("rough_power" if function == "power" else function, *arguments)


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
    body, count = _SummedLines(replace(kernel, sums=needed)), len(direct)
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
    arrays = {f"array{k}": "Doubles" for k in range(max(FEWEST_ARRAYS, *(read.array + 1 for read in reads)))}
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
