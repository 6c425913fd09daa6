"""Inputs: measured columns that have no equation, and what each does between its samples."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.symbols import dt, t

if TYPE_CHECKING:
    from sdelang.language.equations import Equations

# An input runs straight to its next sample, keeps its value until then, or acts at once with that weight.
LINEAR, HOLD, IMPULSE = KINDS = "linear", "hold", "impulse"
# A sample this share of a step after a time still counts as at it.
_ROUNDING = 1e-6


def read_inputs(inputs: Any, states: Iterable[Any]) -> tuple[tuple[sp.Symbol, ...], tuple[str, ...]]:
    """Return the inputs, and their kinds if those were declared."""
    kinds = tuple(inputs.values()) if isinstance(inputs, Mapping) else ()
    listed = [inputs] if isinstance(inputs, sp.Symbol) else [] if inputs is None else inputs
    if not isinstance(listed, list | tuple | Mapping) or not all(type(u) is sp.Symbol for u in listed):
        raise ModelError(
            f'inputs holds sympy symbols, as in inputs=[u] or inputs={{u: "hold"}}; got {inputs!r}.'
        )
    for kind in kinds:
        if not (isinstance(kind, str) and kind in KINDS):
            raise ModelError(f"Between its samples an input is one of {list(KINDS)}; got {kind!r}.")
    taken = {t.name, dt.name, *map(str, states)}
    for u in listed:
        if u.name in taken:
            raise ModelError(
                f"{u} cannot be an input: it is a state, the time, or listed twice. An input has no equation."
            )
        taken.add(u.name)
    return tuple(listed), kinds


def require_plain_impulses(equations: "Equations") -> None:
    """Refuse an impulse whose effect is not defined: one that does more than add a known amount to some states."""
    impulses = equations.impulses
    for u in impulses:
        elsewhere = any(e.has(u) for e in equations.expressions[len(equations.drift) :])
        if elsewhere or any(
            f.diff(u).has(*equations.moved, *impulses) or _switches(f, u) for f in equations.drift
        ):
            raise ModelError(
                f"The impulse {u} may only be added to a drift, times a factor that holds no state, as in "
                f"({u}/V - k*x)*dt. To remove a share of a state, write the model in its logarithm."
            )


def _switches(expression: sp.Expr, u: sp.Symbol) -> bool:
    return any(node.has(u) for node in expression.atoms(sp.Function))


def resampled(kind: str, wanted: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return an input at evenly spaced times. Each impulse goes to the nearest, and one outside their span is lost."""
    step = wanted[1] - wanted[0]
    if kind == IMPULSE:
        places = np.rint((times - wanted[0]) / step).astype(int)
        inside = (places >= 0) & (places < len(wanted))
        return np.bincount(places[inside], np.nan_to_num(values[inside]), len(wanted)).astype(float)
    if kind == HOLD:
        return values[(np.searchsorted(times, wanted + _ROUNDING * step, "right") - 1).clip(0)]
    return np.interp(wanted, times, values)
