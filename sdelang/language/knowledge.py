"""What is known of a model's parameters before any data: their bounds and their priors."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.equations import Equations
from sdelang.language.laws import Law, as_law
from sdelang.language.walls import read_range


@dataclass(frozen=True)
class Knowledge:
    """Bounds and priors, by the names of their parameters. No kernel depends on them."""

    bounds: tuple[tuple[str, sp.Expr, sp.Expr], ...] = ()
    priors: tuple[tuple[str, Law], ...] = ()

    @classmethod
    def read(cls, equations: Equations, bounds: Mapping[Any, Any], priors: Any) -> "Knowledge | None":
        """Return what these arguments of a model say, if anything."""
        if not isinstance(priors, Mapping | None):
            raise ModelError(
                "priors is a dict from parameter to law, as in priors={k: sl.laws.Normal(1, 0.5)}."
            )
        parameters = {p.name: p for p in equations.parameters if p not in equations.drawn}
        for argument, key in [
            *(("bounds", key) for key in bounds),
            *(("priors", key) for key in priors or ()),
        ]:
            if str(key) not in parameters:
                states = f"the states {list(equations.state)} or " * (argument == "bounds")
                raise ModelError(
                    f"{argument} names {key}, which is not among {states}the parameters {list(parameters)}."
                )
        known = cls(
            tuple((str(key), *read_range(pair, key)) for key, pair in bounds.items()),
            tuple((str(key), as_law(law, f"The prior of {key}")) for key, law in (priors or {}).items()),
        )
        for name, law in known.priors:
            if symbols := sp.Tuple(*law._arguments).free_symbols:
                raise ModelError(
                    f"The prior of {name} holds {min(map(str, symbols))}. A prior takes numbers only."
                )
        for parameter in parameters.values():
            low, high = known.limits(parameter)
            if not low < high:
                raise ModelError(
                    f"No value of {parameter} is left by its bounds, its prior and its symbol's sign. Widen one."
                )
        return known if known.bounds or known.priors else None

    def limits(self, parameter: sp.Symbol) -> tuple[float, float]:
        """Return the range that a parameter's bounds, its prior and the sign of its symbol leave."""
        lows, highs = (
            [0.0 if parameter.is_nonnegative else -math.inf],
            [0.0 if parameter.is_nonpositive else math.inf],
        )
        for _, low, high in (bound for bound in self.bounds if bound[0] == parameter.name):
            lows, highs = [*lows, float(low)], [*highs, float(high)]
        lows += [law._lowest for name, law in self.priors if name == parameter.name]
        return max(lows), min(highs)

    def with_implied_bounds(self, equations: Equations) -> "Knowledge":
        """Return the same with bounds for each lone parameter in which a start, a rate or a chance is linear."""
        ranges = [(start.centre, equations.bounds[k]) for k, start in equations.started.items()]
        if chain := equations.chain:
            ranges += [(rate, (0, sp.oo)) for row in chain.rates for rate in row]
            ranges += [(share, (0, 1)) for share in chain.declared_shares]
        for law in equations.observation_laws.values():
            ranges += [(getattr(law, name), (0, 1 if name == "p" else sp.oo)) for name in law._positive]
        implied = []
        for value, ends in ranges:
            if len(symbols := value.free_symbols) == 1 and symbols <= set(equations.parameters):
                (parameter,) = symbols
                if (slope := value.diff(parameter)).is_number and slope and ends != (-sp.oo, sp.oo):
                    low, high = sorted((end - value.subs(parameter, 0)) / slope for end in ends)
                    implied.append((parameter.name, low, high))
        return Knowledge((*dict.fromkeys(implied), *self.bounds), self.priors)

    def about(self, parameters: Iterable[sp.Symbol]) -> "Knowledge":
        """Return what is declared of these parameters alone."""
        names = {p.name for p in parameters}
        return Knowledge(
            tuple(row for row in self.bounds if row[0] in names),
            tuple(row for row in self.priors if row[0] in names),
        )

    def __bool__(self) -> bool:
        return bool(self.bounds or self.priors)

    def require_within(self, values: Mapping[Any, Any]) -> None:
        """Refuse a value outside its parameter's bounds."""
        for name, low, high in self.bounds:
            for value in (float(value) for key, value in values.items() if key.name == name):
                if not low <= value <= high:
                    raise ModelError(
                        f"{name} = {value:g} lies outside its bounds, {float(low):g} to {float(high):g}."
                    )

    def remarks(self) -> Iterator[list[Any]]:
        """Yield the words and symbols of a line for each prior."""
        return ([sp.Symbol(name), f" has the prior {law}"] for name, law in self.priors)


def split_bounds(bounds: Any, states: Iterable[Any]) -> tuple[Any, dict[Any, Any]]:
    """Return the bounds of these states, and those of anything else."""
    if not isinstance(bounds, Mapping):
        return bounds, {}
    names = set(map(str, states))
    return {k: v for k, v in bounds.items() if str(k) in names}, {
        k: v for k, v in bounds.items() if str(k) not in names
    }
