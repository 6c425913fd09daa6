"""The drift-implicit (backward) Euler scheme, solved by Newton's method: Kloeden and Platen, section 12.2."""

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.model.canonical import STEP
from sdelang.derive.schemes.step import Step
from sdelang.language.calculus import differentiate
from sdelang.language.primitives import IfPositive

# Newton's method converges quadratically, so after a correction this small the error is rounding.
_SETTLED = sp.Float(1e-7)


def implicit(step: Step, iterations: int) -> list[sp.Expr]:
    """Strong order ½, and stable at any step for a drift that pulls inwards. NaN if Newton's method needs more.

    Iterations after convergence change nothing, so the paths do not depend on their number.
    """
    let, state = step.assignments.let, step.state
    jacobian = [[differentiate(f, x) for x in state] for f in step.drift]
    linear = step.hold(state) == list(state) and not any(
        entry.has(*state) for row in jacobian for entry in row
    )
    noise, change, moving = list(map(let, step.noise)), [sp.S.Zero] * len(state), sp.S.One
    for _ in range(1 if linear else iterations):
        at = dict(
            zip(state, map(let, step.hold([x + c for x, c in zip(state, change, strict=True)])), strict=True)
        )
        rows = [
            [
                *(let(int(i == k) - STEP * entry.xreplace(at)) for k, entry in enumerate(row)),
                let(STEP * f.xreplace(at) + n - c),
            ]
            for i, (row, f, n, c) in enumerate(zip(jacobian, step.drift, noise, change, strict=True))
        ]
        corrections = _solve(rows, step.assignments, guarded=not linear)
        change = [let(IfPositive(moving, c + d, c)) for c, d in zip(change, corrections, strict=True)]
        sizes = [abs(c) + _SETTLED * abs(x) for x, c in zip(state, change, strict=True)]
        large = sp.Add(
            *(IfPositive(abs(d) - _SETTLED * size, 1, 0) for d, size in zip(corrections, sizes, strict=True))
        )
        moving = let(IfPositive(moving, large, 0))
    return change if linear else [IfPositive(moving, sp.nan, c) for c in change]


def _solve(rows: list[list[sp.Expr]], assignments: Assignments, guarded: bool) -> list[sp.Expr]:
    """Return the solution by Gauss's elimination. Zeros stay zeros, so a sparse drift costs little.

    A negative pivot would lead Newton's method against the drift, to a root on top of a barrier. If `guarded`, the
    correction follows the drift there, so that only stable roots attract.
    """
    let, size = assignments.let, len(rows)
    for k in range(size):
        reciprocal = let(1 / (IfPositive(rows[k][k], rows[k][k], 1) if guarded else rows[k][k]))
        rows[k] = [sp.S.Zero] * (k + 1) + [let(entry * reciprocal) for entry in rows[k][k + 1 :]]
        for i in range(k + 1, size):
            rows[i] = [let(entry - rows[i][k] * own) for entry, own in zip(rows[i], rows[k], strict=True)]
    found = [sp.S.Zero] * size
    for k in reversed(range(size)):
        found[k] = let(rows[k][size] - sp.Add(*map(sp.Mul, rows[k][:size], found)))
    return found
