"""Where the states begin: at a value, by a law, or by their stationary law."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import Call
from sdelang.language.laws import LogNormal, Normal, as_law, is_law
from sdelang.language.regimes import Choice
from sdelang.language.symbols import as_expression

if TYPE_CHECKING:
    from sdelang.language.equations import Equations

# A start is a row of expressions, and so its kind is a number. Saved files hold these.
NORMAL, LOGNORMAL, STATIONARY = map(sp.Integer, range(3))


class Start(NamedTuple):
    """The law of one state's start. A known value is a normal law without a spread."""

    kind: sp.Integer
    centre: sp.Expr = sp.S.Zero
    spread: sp.Expr = sp.S.Zero

    @property
    def is_known(self) -> bool:
        return self.kind == NORMAL and self.spread == 0

    @property
    def moments(self) -> tuple[sp.Expr, sp.Expr]:
        """The mean and the variance."""
        return LogNormal(*self[1:])._moments if self.kind == LOGNORMAL else (self.centre, self.spread**2)

    @property
    def words(self) -> list[Any]:
        if self.kind == STATIONARY:
            return [" starts stationary"]
        if self.is_known:
            return [" starts at ", self.centre]
        law = " starts lognormal, with median " if self.kind == LOGNORMAL else " starts normal, with mean "
        return [law, self.centre, " and sigma " if self.kind == LOGNORMAL else " and std ", self.spread]


def with_starts(equations: "Equations", start: Any, t_start: Any) -> "Equations":
    """Return the equations with these arguments of a model."""
    start = dict.fromkeys(equations.moved, start) if isinstance(start, str) else start
    if not isinstance(start, Mapping | None):
        raise ModelError('start is "stationary", or a dict from state to value or law, as in start={x: 0}.')
    if t_start is not None and not (start and isinstance(t_start, Real) and math.isfinite(t_start)):
        raise ModelError(
            f"t_start is the time, as a number, at which start= holds, and needs that; got {t_start!r}."
        )
    if not start:
        return equations
    given, names = {str(key): value for key, value in start.items()}, [x.name for x in equations.moved]
    if strangers := sorted(given.keys() - set(names)):
        raise ModelError(f"start names {strangers[0]}, which is not among the states {names}.")
    rows = tuple(tuple(_read(name, given[name], equations)) if name in given else () for name in names)
    return replace(equations, starts=rows, start_time=None if t_start is None else float(t_start))


def _read(name: str, given: Any, equations: "Equations") -> Start:
    what = f"The start of {name}"
    if isinstance(given, str):
        if given != "stationary":
            raise ModelError(f'{what} is a number, an expression, a law or "stationary"; got {given!r}.')
        return Start(STATIONARY)
    if not is_law(given):
        start = Start(NORMAL, as_expression(given, what))
    elif isinstance(law := as_law(given, what), Normal | LogNormal):
        start = Start(NORMAL if isinstance(law, Normal) else LOGNORMAL, *law._arguments)
    else:
        raise ModelError(f"{what} may have a Normal or a LogNormal law; got {law}.")
    barred = {symbol.name for symbol in (*equations.moved, *equations.errors, *equations.impulses)}
    if sp.Tuple(*start).has(Call, Choice) or barred & {
        symbol.name for symbol in sp.Tuple(*start).free_symbols
    }:
        raise ModelError(
            f"{what} may hold parameters and inputs, but no state, error, impulse, regime or unknown function."
        )
    return start


def require_possible_starts(equations: "Equations") -> None:
    """Refuse a start that is a number outside its state's bounds, or a stationary one that cannot exist."""
    settled = [k for k, start in equations.started.items() if start.kind == STATIONARY]
    for k, start in equations.started.items():
        x, (low, high) = equations.state[k], equations.bounds[k]
        if start.kind != STATIONARY:
            if (start.centre < low) == sp.true or (start.centre > high) == sp.true:
                raise ModelError(f"{x} starts at {start.centre}, outside its bounds, {low} to {high}.")
            continue
        own = sp.Tuple(equations.drift[k], *equations.loading[k])
        others = [y for j, y in enumerate(equations.moved) if j not in settled]
        moving = sorted({symbol.name for symbol in own.free_symbols} & {"t", *map(str, others)})
        moving += ["a regime"] * own.has(Choice)
        if moving or not equations.drift[k].has(*(equations.state[j] for j in settled)):
            cause = f"it depends on {moving[0]}" if moving else "nothing pulls it back"
            raise ModelError(
                f"{x} has no stationary law to start from, since {cause}. Give it a value or a law."
            )


def free_start(state: sp.Symbol, several: bool) -> Start:
    """Return a start that is all to be estimated: a number, or for `several` paths a normal law."""
    centre, spread = (
        sp.Symbol(f"{words} {state}") for words in ("the start of", "the spread of the start of")
    )
    return Start(NORMAL, centre, spread if several else sp.S.Zero)
