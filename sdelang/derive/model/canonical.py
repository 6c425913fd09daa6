"""A model with its names and numbers taken out.

What is left decides the generated code. So users' names never reach it, and models that differ
only in names or values share one compiled kernel.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp
from sympy.core.relational import Relational
from sympy.functions.elementary.piecewise import ExprCondPair

from sdelang.derive.assignments import real, reals
from sdelang.derive.fields.jets import anonymous_names, in_weak_form
from sdelang.derive.particles.separations import in_separations, in_user_words, separations, user_separations
from sdelang.language.calls import Call, call
from sdelang.language.equations import Equations
from sdelang.language.field_noise import Conserved
from sdelang.language.numerics.exponentials import absorb_factors
from sdelang.language.numerics.singularities import with_limits
from sdelang.language.observations import Exposure
from sdelang.language.regimes import Choice
from sdelang.language.symbols import t

TIME, STEP = real("time"), real("step")
EVEN_STEP = real("even_step")  # of evenly sampled data, where it is a constant
_TAKES_ANY_NUMBER = (sp.Add, sp.Mul, sp.Max, sp.Min, Relational, ExprCondPair, Call, Choice, Conserved)


@dataclass(frozen=True)
class Placeholder:
    """Stands for a model's function number `index`, unknown or fitted."""

    index: int

    @property
    def name(self) -> str:
        return f"u{self.index}"

    identifier = name


@dataclass(frozen=True)
class System:
    equations: Equations
    parameters: tuple[sp.Symbol, ...]
    literals: tuple[sp.Symbol, ...]


@dataclass(frozen=True)
class Anonymised:
    """A system, and what its parameters, literals and placeholders stand for."""

    system: System
    parameters: tuple[sp.Symbol, ...]
    literals: tuple[sp.Expr, ...]
    functions: tuple[Any, ...]
    state: tuple[sp.Symbol, ...]
    others: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()  # for a field, its coordinates and derivatives

    def restore(self, expression: sp.Expr, more: dict[sp.Symbol, sp.Expr] | None = None) -> sp.Expr:
        """A derived expression in the user's own symbols, with `more` replaced at the same time."""
        expression = in_user_words(expression, self.system.equations.state)
        ours = (*self.system.equations.state, *self.system.parameters, *self.system.literals, TIME)
        theirs = (*self.state, *self.parameters, *self.literals, t)
        return expression.xreplace(
            dict(zip(ours, theirs, strict=True)) | dict(self.others) | (more or {})
        ).replace(
            lambda node: isinstance(node, Call),
            lambda node: call(self.functions[node.source.index], node.args, node.orders),
        )


@functools.lru_cache(maxsize=256)
def anonymise(equations: Equations) -> Anonymised:
    state, parameters = reals("x", len(equations.state)), reals("p", len(equations.parameters))
    own_parameters, around = equations.parameters, equations.neighbourhood
    theirs = (*equations.state, *own_parameters, t, *user_separations(len(state)))
    names = dict(zip(theirs, (*state, *parameters, TIME, *separations(len(state))), strict=True))
    errors = reals("error", len(equations.errors))
    names |= zip(equations.errors, errors, strict=True)
    spatial = {}
    if equations.modes is not None:
        weak = tuple(map(in_weak_form, equations.drift, equations.state))
        loading = tuple(tuple(entry.doit() for entry in row) for row in equations.loading)
        equations = replace(equations, drift=weak, loading=loading, modes=None, edges=())
        spatial = anonymous_names(sp.Tuple(*equations.expressions), equations.state)
    lifter = _Lifter(names | spatial)
    if around is not None:
        equations = equations.map(functools.partial(in_separations, state=equations.state))
    equations = equations.map(lambda expression: with_limits(absorb_factors(expression)))
    # Unit loadings of correlated noises are structure, not values that a user would vary.
    plain = all(c == int(i == j) for i, row in enumerate(equations.correlation) for j, c in enumerate(row))
    lifted = replace(
        equations,
        state=state,
        noises=reals("w", len(equations.noises)),
        drift=tuple(lifter.entry(f, keep=(0,)) for f in equations.drift),
        loading=tuple(
            tuple(lifter.entry(g, (0,) if plain else (0, 1)) for g in row) for row in equations.loading
        ),
        correlation=tuple(tuple(lifter.entry(c, (0, 1)) for c in row) for row in equations.correlation),
        bounds=tuple(tuple(lifter.entry(b, (-sp.oo, sp.oo)) for b in row) for row in equations.bounds),
        neighbourhood=around and around.map(lambda number: lifter.entry(number, ())),
        observed=("",) * len(equations.observed),
        observations=tuple(lifter.entry(y, ()) for y in equations.observations),
        errors=errors,
        jump_increments=reals("jump", len(equations.jumps)),
        jumps=tuple(tuple(lifter.entry(entry, (0, 1)) for entry in row) for row in equations.jumps),
        starts=tuple(
            (*row[:1], *(lifter.entry(entry, (0,)) for entry in row[1:])) for row in equations.starts
        ),
        effects=tuple(
            (names[symbol], kind, *(lifter.entry(entry, (0,)) for entry in law))
            for symbol, kind, *law in equations.effects
        ),
        laws=tuple((*row[:1], *(lifter.entry(entry, ()) for entry in row[1:])) for row in equations.laws),
        regimes=tuple(tuple(lifter.entry(entry, (0,)) for entry in row) for row in equations.regimes),
        spectrum=tuple(lifter.entry(formula, ()) for formula in equations.spectrum),
        start_time=None if equations.start_time is None else 0.0,
    )
    system = System(lifted, parameters, reals("c", len(lifter.literals)))
    return Anonymised(
        system,
        own_parameters,
        tuple(lifter.literals),
        tuple(lifter.functions),
        equations.state,
        tuple((ours, theirs) for theirs, ours in spatial.items()),
    )


@functools.lru_cache(maxsize=256)
def is_timed(system: System) -> bool:
    return any(expression.has(TIME) for expression in system.equations.expressions)


def _is_literal(node: sp.Basic) -> bool:
    return isinstance(node, sp.Expr) and node.is_number and not node.has(Call)


class _Lifter:
    """Renames symbols and replaces numbers by symbols, in an order that no number decides."""

    def __init__(self, names: dict[sp.Symbol, sp.Symbol]) -> None:
        self.literals: list[sp.Expr] = []
        self.functions: dict[Any, Placeholder] = {}
        self._names = names
        self._done: dict[sp.Basic, sp.Basic] = dict(names)
        self._outline = functools.cache(self._outline_of)

    def entry(self, expression: sp.Expr, keep: tuple[Any, ...]) -> sp.Expr:
        if expression in keep:
            return expression
        return self._literal(expression) if _is_literal(expression) else self._lift(expression)

    def _literal(self, number: sp.Expr) -> sp.Symbol:
        self.literals.append(number)
        return real(f"c{len(self.literals) - 1}")

    def _outline_of(self, node: sp.Basic) -> str:
        if node in self._names or _is_literal(node):
            return str(self._names.get(node, "#"))
        if node.is_Pow and node.exp.is_Rational:
            return f"Pow({self._outline(node.base)},{node.exp})"
        parts = [self._outline(arg) for arg in node.args]
        name = node.source.name if isinstance(node, Call) else type(node).__name__
        return f"{name}({','.join(sorted(parts) if node.is_Add or node.is_Mul else parts)})"

    def _lift(self, node: sp.Basic) -> sp.Basic:
        if node not in self._done:
            self._done[node] = self._rebuild(node) if node.args else node
        return self._done[node]

    def _rebuild(self, node: sp.Basic) -> sp.Basic:
        args = list(node.args)
        if node.is_Add or node.is_Mul:
            number = node.func(*filter(_is_literal, args))
            args = sorted((arg for arg in args if not _is_literal(arg)), key=self._outline)
            if number == node.identity or (node.is_Mul and number == -1):
                return node.func(number, *map(self._lift, args))
            args.append(number)
        elif node.is_Pow and node.exp.is_Float and float(2 * node.exp).is_integer():
            args[1] = sp.Rational(node.exp)
        lifted = [self._argument(node, arg, place) for place, arg in enumerate(args)]
        if isinstance(node, Call):
            placeholder = self.functions.setdefault(node.source, Placeholder(len(self.functions)))
            return call(placeholder, lifted, node.orders)
        return node.func(*lifted)

    def _argument(self, parent: sp.Basic, arg: sp.Basic, place: int) -> sp.Basic:
        if not _is_literal(arg):
            return self._lift(arg)
        # Exact exponents and the orders of special functions choose the code, so they stay.
        varies = isinstance(parent, _TAKES_ANY_NUMBER) or arg.is_Float or (parent.is_Pow and place == 0)
        return self._literal(arg) if varies and not isinstance(parent, Exposure) and arg.is_finite else arg
