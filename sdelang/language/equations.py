"""From the user's differentials to a drift, noise loadings and a noise covariance."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from sdelang.errors import ModelError
from sdelang.language.calculus import differentiate
from sdelang.language.calls import calls_in, is_plain_call
from sdelang.language.fields import Field
from sdelang.language.inputs import IMPULSE, LINEAR, read_inputs
from sdelang.language.jumps import Jump, Source
from sdelang.language.modes import Modes
from sdelang.language.neighbourhood import Neighbourhood
from sdelang.language.numerics.exponentials import absorb_factors
from sdelang.language.observations import Exposure, Normal, read_observations, require_gaussian
from sdelang.language.pairs import PairSum
from sdelang.language.stratonovich import to_ito
from sdelang.language.symbols import Noise, as_expression, dt, t
from sdelang.language.unknown import Unknown
from sdelang.language.walls import Walls, read_range

Rows = tuple[tuple[sp.Expr, ...], ...]


@dataclass(frozen=True)
class Equations:
    """d state[i] = drift[i] dt + Σₖ loading[i][k] noises[k], read in Itô's sense.

    The product of noises j and k is correlation[j][k] dt. The last states are the `inputs`, which have
    neither drift nor noise: whatever computes with the state takes them along.
    """

    state: tuple[sp.Symbol, ...]
    drift: tuple[sp.Expr, ...]
    loading: Rows
    noises: tuple[sp.Symbol, ...]
    correlation: Rows
    bounds: Rows  # the lowest and highest value of each state
    neighbourhood: Neighbourhood | None = None  # for particles
    modes: Modes | None = None  # for a field, which is then the one state
    inputs: int = 0
    observed: tuple[str, ...] = ()  # the columns of the data, if they are not the states
    observations: tuple[sp.Expr, ...] = ()  # what each of those holds
    errors: tuple[sp.Symbol, ...] = ()  # the standard normals in them
    jump_increments: tuple[sp.Symbol, ...] = ()
    jumps: Rows = ()  # for each: its rate, its sizes' mean and std, and then its loading on each state
    walls: Walls = ()
    input_kinds: tuple[str, ...] = ()  # of the first inputs, as far as they were declared

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equations":
        def rows(matrix: Rows) -> Rows:
            return tuple(tuple(map(change, row)) for row in matrix)

        return replace(
            self,
            drift=tuple(map(change, self.drift)),
            loading=rows(self.loading),
            correlation=rows(self.correlation),
            bounds=rows(self.bounds),
            observations=tuple(map(change, self.observations)),
            jumps=rows(self.jumps),
        )

    @property
    def expressions(self) -> list[sp.Expr]:
        return [
            *self.drift,
            *itertools.chain(*self.loading, *self.correlation, *self.bounds, *self.jumps),
            *self.observations,
        ]

    @property
    def moved(self) -> tuple[sp.Symbol, ...]:
        """The states that are not inputs."""
        return self.state[: len(self.state) - self.inputs]

    @property
    def between_samples(self) -> dict[sp.Symbol, str]:
        """The kind of each input."""
        kinds = itertools.chain(self.input_kinds, itertools.repeat(LINEAR))
        return dict(zip(self.state[len(self.moved) :], kinds, strict=False))

    @property
    def impulses(self) -> list[sp.Symbol]:
        return [u for u, kind in self.between_samples.items() if kind == IMPULSE]

    @property
    def sources(self) -> list[Source]:
        return [
            Source(dJ, row[0], row[1], row[2], row[3:])
            for dJ, row in zip(self.jump_increments, self.jumps, strict=True)
        ]

    def with_sources(self, sources: Iterable[Source]) -> "Equations":
        """Return the equations with these sources of jumps in place of their own."""
        listed = list(sources)
        return replace(
            self,
            jump_increments=tuple(source.increment for source in listed),
            jumps=tuple(source.expressions for source in listed),
        )

    def with_inputs(self, symbols: Sequence[sp.Symbol]) -> "Equations":
        """Return the equations with these symbols as further inputs."""
        count = len(symbols)
        zeros = (sp.S.Zero,) * count
        return replace(
            self,
            state=(*self.state, *symbols),
            inputs=self.inputs + count,
            drift=(*self.drift, *zeros),
            loading=(*self.loading, *[(sp.S.Zero,) * len(self.noises)] * count),
            bounds=(*self.bounds, *[(-sp.oo, sp.oo)] * count),
            walls=self.walls and (*self.walls, *[("truncate", "truncate")] * count),
        ).with_sources(source._replace(loading=(*source.loading, *zeros)) for source in self.sources)

    def with_noises(self, loading: Rows, correlation: Rows) -> "Equations":
        """Return the equations with other noises, one for each row of `correlation`."""
        noises = sp.symbols(f"dW:{len(correlation)}")
        return replace(self, loading=loading, noises=noises, correlation=correlation)

    def observing(
        self, names: Sequence[str], observations: Sequence[sp.Expr], errors: Sequence[sp.Symbol] = ()
    ) -> "Equations":
        """Return the equations with these columns of data in place of any that they had."""
        return replace(self, observed=tuple(names), observations=tuple(observations), errors=tuple(errors))

    def of_states(self, chosen: Sequence[int]) -> "Equations":
        """Return the equations of the `chosen` states, in that order, with none of them an input."""

        def taken(rows: tuple[Any, ...]) -> tuple[Any, ...]:
            return rows and tuple(rows[i] for i in chosen)

        fields = {
            name: taken(getattr(self, name)) for name in ("state", "drift", "loading", "bounds", "walls")
        }
        around: Any = self.neighbourhood and self.neighbourhood.reordered(list(chosen))
        return replace(self, **fields, inputs=0, neighbourhood=around).with_sources(  # type: ignore[arg-type]
            source._replace(loading=taken(source.loading)) for source in self.sources
        )

    @property
    def boxes(self) -> tuple[tuple[sp.Expr, ...] | None, ...]:
        """The ends of each periodic state."""
        if self.neighbourhood:
            return tuple(self.neighbourhood.box)
        kinds = self.walls or [()] * len(self.state)
        return tuple(
            ends if "periodic" in own else None for ends, own in zip(self.bounds, kinds, strict=True)
        )

    @property
    def observation_means(self) -> tuple[sp.Expr, ...]:
        return tuple(y.xreplace(dict.fromkeys(self.errors, sp.S.Zero)) for y in self.observations)

    @property
    def observation_covariance(self) -> Rows:
        """R, that of the errors of measurement."""
        sizes = [[differentiate(y, e) for e in self.errors] for y in self.observations]
        return tuple(tuple(sp.Add(*map(sp.Mul, a, b)) for b in sizes) for a in sizes)

    @property
    def limits(self) -> np.ndarray:
        """The bounds as numbers: (states, 2). A periodic state has none."""
        limits = np.array(self.bounds, dtype=float)
        limits[self.at_walls("periodic")[:, 0]] = -np.inf, np.inf
        return limits

    def at_walls(self, *kinds: str) -> np.ndarray:
        """Which of the (states, 2) bounds are walls of these kinds."""
        return np.isin(self.walls, kinds) if self.walls else np.zeros((len(self.state), 2), dtype=bool)

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, or the coordinates of a field."""
        return self.state if self.modes is None else self.state[0].args

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        symbols = set().union(*(e.free_symbols for e in self.expressions)) - {*self.variables, *self.errors}
        return tuple(sorted((s for s in symbols if s.name != t.name), key=_natural_order))

    @property
    def functions(self) -> tuple[Any, ...]:
        """The source of each call: unknowns, and functions fitted earlier."""
        return tuple(dict.fromkeys(node.source for node in calls_in(*self.expressions)))

    @property
    def covariance(self) -> Rows:
        """Σ, the covariance of the state's increments per unit time."""
        used = [[(k, g) for k, g in enumerate(row) if g != 0] for row in self.loading]
        return tuple(
            tuple(sp.Add(*(g * self.correlation[k][m] * h for k, g in a for m, h in b)) for b in used)
            for a in used
        )


def _natural_order(symbol: sp.Symbol) -> list[Any]:
    return [int(p) if k % 2 else p for k, p in enumerate(re.split(r"([0-9]+)", symbol.name))]


def parse(equations: Any, bounds: Any, calculus: str, observe: Any = None, inputs: Any = None) -> Equations:
    if not isinstance(equations, Mapping) or not equations:
        raise ModelError("Equations are a dict from state to differential: {x: -x*dt + dW}.")
    if calculus not in ("ito", "stratonovich"):
        raise ModelError(f'calculus must be "ito" or "stratonovich"; got {calculus!r}.')
    state = _state(equations)
    sides = [as_expression(side, f"The equation for {x}") for x, side in equations.items()]
    if misplaced := [node for side in sides for node in side.atoms(Normal, Exposure)]:
        raise ModelError(
            f"{misplaced[0]} is part of a measurement, so it belongs in observe=. "
            "For noise in the dynamics, use sl.wiener."
        )
    driving, kinds = read_inputs(inputs, state)
    parsed = parse_sides((*state, *driving), sides + [sp.S.Zero] * len(driving), bounds)
    parsed = replace(parsed, inputs=len(driving), input_kinds=kinds)
    if observe is not None:
        parsed = _with_observations(parsed, read_observations(observe, driving))
    return to_ito(parsed) if calculus == "stratonovich" else parsed


def _with_observations(equations: Equations, observations: Mapping[str, sp.Expr]) -> Equations:
    given = sp.Tuple(*observations.values())
    errors = {e: sp.Symbol(e.name) for e in sorted(given.atoms(Normal), key=_natural_order)}
    others = {*equations.state, *equations.parameters, *given.free_symbols} - errors.keys()
    if twice := sorted({e.name for e in errors} & {s.name for s in others}):
        raise ModelError(f"{twice[0]} names both an error of measurement and a symbol. Rename one of them.")
    plain = tuple(given.xreplace(errors))
    found = unify(
        replace(equations, observed=tuple(observations), observations=plain, errors=tuple(errors.values()))
    )
    for name, observation in zip(found.observed, found.observations, strict=True):
        require_gaussian(name, observation, found.errors)
    return found


def parse_sides(
    state: tuple[sp.Symbol, ...], sides: list[sp.Expr], bounds: Any, modes: Modes | None = None
) -> Equations:
    noises = _noises(sides)
    sources = sorted(set().union(*(side.atoms(Jump) for side in sides)), key=_natural_order)
    differentials = {n.name: sp.Symbol(n.name) for n in (*noises, *sources)} | {dt.name: dt}
    if len(differentials) <= len(noises) + len(sources):
        raise ModelError("Two different sources of noise or jumps have the same name. Rename one.")
    for side in sides:
        for symbol in side.free_symbols:
            if (
                symbol.name in differentials
                and symbol.name != dt.name
                and not isinstance(symbol, Noise | Jump)
            ):
                raise ModelError(f"{symbol} names both a noise and a symbol. Rename one of them.")
    plain = tuple(differentials[noise.name] for noise in noises)
    terms = [
        _split(side.xreplace(_renaming([side], differentials)), set(differentials.values()), x)
        for x, side in zip(state, sides, strict=True)
    ]
    return unify(
        Equations(
            state,
            tuple(row.get(dt, sp.S.Zero) for row in terms),
            tuple(tuple(row.get(noise, sp.S.Zero) for noise in plain) for row in terms),
            plain,
            tuple(tuple(_correlation(a, b) for b in noises) for a in noises),
            _bounds(state, bounds),
            modes=modes,
            jump_increments=tuple(differentials[dJ.name] for dJ in sources),
            jumps=tuple(
                (*dJ.law, *(row.get(differentials[dJ.name], sp.S.Zero) for row in terms)) for dJ in sources
            ),
        )
    )


def _state(equations: Mapping[Any, Any]) -> tuple[sp.Symbol, ...]:
    names: set[str] = set()
    for x in equations:
        if isinstance(x, Field):
            raise ModelError(f"{x} is a field. Declare its equation with sl.SPDE.")
        if not isinstance(x, sp.Symbol) or isinstance(x, Noise | Jump) or x.name in (t.name, dt.name):
            raise ModelError(f"{x!r} cannot be a state. Use a sympy symbol not named t or dt.")
        if x.name in names:
            raise ModelError(f"There are two equations for {x}. Keep one, or rename a state.")
        names.add(x.name)
    return tuple(equations)


def _noises(sides: list[sp.Expr]) -> list[Noise]:
    """Noises declared together keep their order; the groups are ordered by name."""
    found: dict[str, Noise] = {}
    for noise in sorted(set().union(*(side.atoms(Noise) for side in sides)), key=_natural_order):
        other = found.setdefault(noise.name, noise)
        if other != noise and not (other.covariance.is_Identity and noise.covariance.is_Identity):
            raise ModelError(f"{noise} is declared twice with different covariances. Declare it once.")
    groups = list(dict.fromkeys(noise.group for noise in found.values()))
    return sorted(found.values(), key=lambda n: (groups.index(n.group), n.group.index(n.name)))


def _correlation(a: Noise, b: Noise) -> sp.Expr:
    if a.group != b.group:
        return sp.S.Zero
    if a.covariance != b.covariance:
        raise ModelError(f"{a} and {b} come from two declarations with different covariances.")
    return a.covariance[a.group.index(a.name), a.group.index(b.name)]


def _split(side: sp.Expr, differentials: set[sp.Symbol], x: sp.Symbol) -> dict[sp.Symbol, sp.Expr]:
    """The coefficient of each differential, in the form that the user wrote it."""
    if side in differentials:
        return {side: sp.S.One}
    if side.is_zero:
        return {}
    if not side.free_symbols & differentials:
        raise ModelError(
            f"The term {side} in the equation for {x} has neither dt nor a noise. Multiply it by "
            "dt (from sdelang import dt) or by an increment made with sl.wiener."
        )
    if side.is_Add:
        parts = [_split(term, differentials, x) for term in side.args]
        return {d: sp.Add(*(p.get(d, 0) for p in parts)) for d in set().union(*parts)}
    if side.is_Mul:
        factor, rest = side.as_independent(*differentials, as_Add=False)
        if not rest.is_Mul:
            return {d: factor * c for d, c in _split(rest, differentials, x).items()}
    if isinstance(side, PairSum):
        return {d: side.func(c) for d, c in _split(side.args[0], differentials, x).items()}
    if isinstance(side, sp.Piecewise) and not any(p.cond.free_symbols & differentials for p in side.args):
        cases = [(_split(piece.expr, differentials, x), piece.cond) for piece in side.args]
        used = set().union(*(part for part, _ in cases))
        return {d: sp.Piecewise(*((part.get(d, 0), cond) for part, cond in cases)) for d in used}
    raise ModelError(
        f"The term {side} in the equation for {x} is not linear in dt and the noises. Give each "
        "term exactly one of them: dt*dW is 0, dW**2 is dt, and dW already includes sqrt(dt)."
    )


def _bounds(state: tuple[sp.Symbol, ...], bounds: Any) -> Rows:
    limits = {x.name: (-sp.oo, sp.oo) for x in state}
    if not isinstance(bounds, Mapping | None):
        raise ModelError("bounds is a dict from state to (low, high), as in {v: (0, sp.oo)}.")
    for key, pair in (bounds or {}).items():
        name = getattr(key, "name", key)
        if name not in limits:
            raise ModelError(f"bounds names {key}, which is not among the states {list(state)}.")
        limits[name] = read_range(pair, key)
    return tuple(limits.values())


def _renaming(expressions: list[sp.Expr], preferred: Mapping[str, sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    symbols = set().union(*(e.free_symbols for e in expressions))
    renaming = {s: preferred[s.name] for s in symbols if preferred.get(s.name, s) != s}
    if names := sorted(old.name for old, new in renaming.items() if old.is_Dummy or new.is_Dummy):
        raise ModelError(
            f"A Dummy shares the name {names[0]} with another symbol, and a model tells symbols apart by name. "
            "Give each its own name."
        )
    return renaming


def unify(equations: Equations) -> Equations:
    """Make symbols that share a name one symbol, and refuse what no kernel could compute."""
    symbols = set().union(*(e.free_symbols for e in equations.expressions))
    # Among twins the state's own symbol wins, then the one with the most assumptions.
    ranked = sorted(symbols, key=lambda s: (len(s.assumptions0), sp.srepr(s)))
    preferred = {s.name: s for s in (*ranked, t, *equations.state, *equations.variables)}
    renaming = _renaming(equations.expressions, preferred)
    equations = equations.map(lambda e: absorb_factors(e.xreplace(renaming)))
    if names := sorted(
        {dt.name, *(noise.name for noise in (*equations.noises, *equations.jump_increments))} & set(preferred)
    ):
        raise ModelError(
            f"{names[0]} is a differential, so it cannot be in a covariance, a state or a value."
        )
    for expression in dict.fromkeys(
        itertools.chain(
            equations.drift,
            *equations.loading,
            *equations.correlation,
            *equations.jumps,
            equations.observations,
        )
    ):
        if not is_plain_call(expression):
            _check_computable(expression)
    _check_functions(equations, set(preferred))
    return equations


def _check_computable(expression: sp.Expr) -> None:
    for node in expression.atoms(AppliedUndef):
        if not hasattr(node, "_imp_"):
            raise ModelError(
                f"{node} has no definition. To learn it, declare it with sl.Unknown; "
                "a state is a plain symbol, not a function of t."
            )
    if expression.has(sp.I, sp.nan, sp.zoo) or expression.is_infinite:
        raise ModelError(
            f"The term {expression} is not real and finite. "
            "If I is meant as a name, declare it with sympy.Symbol('I')."
        )
    if huge := [
        number for number in expression.atoms(sp.Float) if number and not 0 < abs(float(number)) < math.inf
    ]:
        raise ModelError(
            f"The number {huge[0]:.3g} in {expression} is beyond double precision. Shift or rescale the variables."
        )
    if not expression.has(sp.Sum) and (entries := list(sp.ordered(expression.atoms(sp.Indexed)))):
        raise ModelError(
            f"{entries[0]} is an entry of an IndexedBase, which is not supported. Use plain symbols, as in "
            f'sympy.symbols("{entries[0].base}:3"), which you can index in the same way.'
        )
    if nodes := [*expression.atoms(sp.Derivative, sp.Integral, sp.Sum, sp.DiracDelta)]:
        raise ModelError(f"{nodes[0]} cannot be computed as it stands. Write it out, or call .doit() on it.")


def _check_functions(equations: Equations, symbol_names: set[str]) -> None:
    seen: dict[str, tuple[Unknown, int]] = {}
    for node in calls_in(*equations.expressions):
        if isinstance(node.source, Unknown):
            name = node.source.name
            unknown, arity = seen.setdefault(name, (node.source, len(node.args)))
            if unknown != node.source or name in symbol_names:
                raise ModelError(f"The name {name} is given to two different things. Rename one.")
            if arity != len(node.args):
                raise ModelError(
                    f"{name} is used with {arity} and with {len(node.args)} arguments. "
                    "Declare a separate Unknown for each use."
                )
