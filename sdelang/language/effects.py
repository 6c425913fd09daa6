"""Random effects: parameters that are drawn afresh for each path, from a law that may have parameters of its own."""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import Call
from sdelang.language.laws import LogNormal, Normal, as_law
from sdelang.language.starts import LOGNORMAL, NORMAL
from sdelang.language.symbols import t

if TYPE_CHECKING:
    from sdelang.language.equations import Equations


class Effect(NamedTuple):
    """A parameter and its law. Its *deviation*, from the centre or in the logarithm, is normal with this spread."""

    symbol: sp.Symbol
    kind: sp.Integer
    centre: sp.Expr
    spread: sp.Expr

    @property
    def deviation(self) -> sp.Symbol:
        return sp.Symbol(f"the deviation of {self.symbol}", real=True)

    @property
    def words(self) -> list[Any]:
        law, spread = (
            ("lognormal, with median", "sigma") if self.kind == LOGNORMAL else ("normal, with mean", "std")
        )
        return [self.symbol, f" differs between paths: {law} ", self.centre, f" and {spread} ", self.spread]


def with_effects(equations: "Equations", effects: Any) -> "Equations":
    """Return the equations with this argument of a model. An effect comes after those that its law holds."""
    if not isinstance(effects, Mapping | None):
        raise ModelError(
            "effects is a dict from parameter to law, as in effects={k: sl.laws.LogNormal(a, w)}."
        )
    if not effects:
        return equations
    laws = {str(key): as_law(law, f"The effect {key}") for key, law in effects.items()}
    held = {name: _names(*law._arguments) for name, law in laws.items()}
    symbols = {p.name: p for p in equations.parameters}
    symbols = {p.name: p for law in laws.values() for p in sp.Tuple(*law._arguments).free_symbols} | symbols
    states = _names(t, *equations.moved, *equations.errors, *equations.impulses)
    for name, law in laws.items():
        if name not in symbols.keys() - states - _names(*equations.state):
            raise ModelError(
                f"effects names {name}, which is not among the parameters {list(equations.parameters)}."
            )
        if not isinstance(law, Normal | LogNormal):
            raise ModelError(f"The effect {name} may have a Normal or a LogNormal law; got {law}.")
        if held[name] & states or sp.Tuple(*law._arguments).has(Call):
            raise ModelError(
                f"The law of {name} may hold parameters, inputs and other effects, but no state, time or function."
            )
        if varying := sorted(_names(law._arguments[1]) & {*laws, *_names(*equations.state)}):
            raise ModelError(
                f"The spread of {name} must be the same for all paths, so it cannot hold {varying[0]}."
            )
    try:
        order = list(
            graphlib.TopologicalSorter(
                {name: sorted(held[name] & laws.keys()) for name in laws}
            ).static_order()
        )
    except graphlib.CycleError as error:
        raise ModelError(
            f"The law of {error.args[1][0]} depends on itself. Give its centre a name of its own, as in "
            "effects={k: sl.laws.LogNormal(k0, w)}."
        ) from None
    kinds = {name: LOGNORMAL if isinstance(law, LogNormal) else NORMAL for name, law in laws.items()}
    return replace(
        equations, effects=tuple((symbols[name], kinds[name], *laws[name]._arguments) for name in order)
    )


def _names(*expressions: sp.Expr) -> set[str]:
    return {symbol.name for symbol in sp.Tuple(*expressions).free_symbols}


def effect_values(effects: Sequence[Effect], deviations: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """Return each effect as an expression in these deviations."""
    values: dict[sp.Symbol, sp.Expr] = {}
    for (symbol, kind, centre, _), deviation in zip(effects, deviations, strict=True):
        centre = centre.xreplace(values)
        values[symbol] = centre * sp.exp(deviation) if kind == LOGNORMAL else centre + deviation
    return values


def at_deviations(equations: "Equations", deviations: Sequence[sp.Expr]) -> "Equations":
    """Return the equations of a path that has these deviations, and so no effects."""
    values = effect_values(equations.random_effects, deviations)
    return replace(equations, effects=()).map(lambda e: e.xreplace(values))


def in_deviations(equations: "Equations") -> "Equations":
    """Return the same equations with the deviations for their effects, which are then independent and centred."""
    effects = equations.random_effects
    rows = tuple((effect.deviation, NORMAL, sp.S.Zero, effect.spread) for effect in effects)
    return replace(at_deviations(equations, [row[0] for row in rows]), effects=rows)
