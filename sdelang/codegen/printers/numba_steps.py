"""The loops that step paths and samples, as numba source."""

from dataclasses import replace

import sympy as sp

from sdelang.codegen.kernel import BLOCK, LANES, Kernel, Recurrence
from sdelang.codegen.printers.expressions import ATOM, FUNCTION_DEPTH, Text
from sdelang.codegen.printers.numba import SHARED, Printed, VectorLines, entry_point, indented, straight_line


class _StepLines(VectorLines):
    """Reads what depends on the step's number alone from a `clock`, which holds it for `LANES` steps."""

    def __init__(self, kernel: Kernel, number: sp.Symbol) -> None:
        self.timed: dict[sp.Expr, int] = {}
        self._of_paths = kernel.depending_on(set(kernel.inputs) - {number})
        super().__init__(kernel)

    def _compound(self, node: sp.Basic) -> Text:
        # A product stays, since it may be fused with an addition, and a seed must keep its paths to the last bit.
        is_whole = isinstance(node, sp.Expr) and not (node.is_Mul or node.is_Pow)
        if is_whole and self._depth(node) > FUNCTION_DEPTH and self._of_paths.isdisjoint(node.free_symbols):
            return f"clock[step % LANES + {self.timed.setdefault(node, len(self.timed)) * LANES}]", ATOM
        return super()._compound(node)


def print_recurrence(recurrence: Recurrence) -> Printed:
    """A loop over steps and, inside it, over a block of paths.

    `history` holds the state step after step, as one row of `width` paths a variable.
    """
    kernel, states = recurrence.step, len(recurrence.carry)
    # Sums over partners arrive in the same buffer as the draws.
    body, draws = (
        _StepLines(kernel, kernel.inputs[states]),
        len(recurrence.draws) + len(kernel.pairs.sums if kernel.pairs else ()),
    )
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
    passed = ", ".join([*SHARED, "history, noise, clock, width, first_step, step, path"])
    timed = VectorLines(replace(kernel, outputs=tuple(body.timed)), body)
    stores = [f"store(clock, {k * LANES}, {timed(node)})" for node, k in body.timed.items()]
    numbers = f"x{states} = minimum(spread(first_step + step, step) + range(LANES), spread(last_step, step))"
    ticked = ", ".join([*SHARED, "clock, first_step, last_step, step"])
    tick = ["        if step % LANES == 0:", f"            tick({ticked})"] * bool(stores)
    recall = f"return [load(history, (step * {states} + k) * width + path) for k in range({states})]"
    loops = [
        "clock, last_step = make_clock(), first_step + steps - 1",
        "if paths <= LANES:",
        "    # One vector waits on its own last step, so its state stays in registers.",
        "    state, path = recall(history, width, 0, 0), 0",
        "    for step in range(steps):",
        *tick,
        f"        state = advance(state, {passed})",
        "else:",
        "    for step in range(steps):",
        *tick,
        "        for path in range(0, paths, LANES):",
        f"            advance(recall(history, width, step, path), {passed})",
    ]
    return body.printed(
        [f"make_clock = on_the_stack({len(stores) * LANES})"],
        straight_line("tick", ticked, 0, [numbers, *timed.lines, *stores]),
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
