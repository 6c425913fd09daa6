"""Reading differentials into `Equations`, and refusing what no kernel could compute."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from sdelang.errors import ModelError
from sdelang.language.calls import calls_in, is_plain_call
from sdelang.language.equations import Equations, Rows, natural_order
from sdelang.language.field_noise import Conserved
from sdelang.language.fields import Field
from sdelang.language.inputs import read_inputs
from sdelang.language.jumps import Jump
from sdelang.language.laws import KINDS, Law
from sdelang.language.modes import Modes
from sdelang.language.numerics.exponentials import absorb_factors
from sdelang.language.observations import Exposure, Normal, read_observations, require_gaussian
from sdelang.language.pairs import PairSum
from sdelang.language.regimes import Choice, with_regime
from sdelang.language.stratonovich import to_ito
from sdelang.language.symbols import Noise, as_expression, dt, t
from sdelang.language.unknown import Unknown
from sdelang.language.walls import read_range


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
        parsed = _with_observations(parsed, *read_observations(observe, driving))
    if (switching := with_regime(parsed)) is not parsed:
        parsed = unify(switching)
    return to_ito(parsed) if calculus == "stratonovich" else parsed


def _with_observations(
    equations: Equations, observations: Mapping[str, sp.Expr], laws: Mapping[str, Law]
) -> Equations:
    given = sp.Tuple(*observations.values())
    errors = {e: sp.Symbol(e.name) for e in sorted(given.atoms(Normal), key=natural_order)}
    others = {*equations.state, *equations.parameters, *given.free_symbols} - errors.keys()
    if twice := sorted({e.name for e in errors} & {s.name for s in others}):
        raise ModelError(f"{twice[0]} names both an error of measurement and a symbol. Rename one of them.")
    plain = tuple(given.xreplace(errors))
    rows = (
        (sp.Integer(KINDS.index(type(law))), *law._arguments) if law else ()
        for law in map(laws.get, observations)
    )
    equations = replace(equations, laws=tuple(rows) if laws else ())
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
    sources = sorted(set().union(*(side.atoms(Jump) for side in sides)), key=natural_order)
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
    for noise in sorted(set().union(*(side.atoms(Noise) for side in sides)), key=natural_order):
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
    if isinstance(side, Choice):
        parts = [_split(value, differentials, x) for value in side.args[1:]]
        return {d: Choice(side.args[0], *(p.get(d, 0) for p in parts)) for d in set().union(*parts)}
    if isinstance(side, PairSum | Conserved):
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
            *equations.regimes,
            *equations.edges,
            equations.spectrum,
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
