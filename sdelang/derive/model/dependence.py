"""The estimands, and how the drift and the noise depend on each."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import sympy as sp

from sdelang.derive.fields.jets import places
from sdelang.derive.model.canonical import TIME, Placeholder, System
from sdelang.derive.particles.separations import sums_in, varies_by_partner
from sdelang.language.calculus import differentiate
from sdelang.language.calls import Call, calls_in
from sdelang.language.equations import Rows
from sdelang.language.jumps import Source
from sdelang.language.primitives import Power

# A free parameter, or an unknown function. A slot is the parameter, one call of the function, or a
# sum of its calls over partners: a loss depends on the coefficients only through the slots' values.
Estimand: TypeAlias = sp.Symbol | Placeholder


def estimand_of(slot: sp.Expr) -> Estimand:
    return slot.source if isinstance(slot, Call) else slot


def estimands_in(expressions: Iterable[sp.Expr]) -> set[Estimand]:
    return {estimand_of(atom) for e in expressions for atom in e.atoms(sp.Symbol, Call)}


def slot_derivative(expression: sp.Expr, slot: sp.Expr) -> sp.Expr:
    """The derivative by the value of a slot."""
    if slot.is_Symbol:
        return differentiate(expression, slot)
    if not expression.has(slot):
        return sp.S.Zero
    value = sp.Dummy(real=True)
    return differentiate(expression.xreplace({slot: value}), value).xreplace({value: slot})


@dataclass(frozen=True)
class Frequency:
    """`parameter ** exponent * factor` multiplies `variable` inside a sine or cosine."""

    parameter: sp.Symbol
    exponent: int
    factor: sp.Expr
    variable: sp.Symbol


@dataclass(frozen=True, eq=False)
class Roles:
    """A system's f and Σ, and how they depend on the free estimands."""

    system: System
    drift: tuple[sp.Expr, ...]
    covariance: Rows
    free: tuple[Estimand, ...]
    noise: tuple[Estimand, ...]  # in Σ, the jumps or the errors of measurement, and perhaps in f too
    drift_only: tuple[Estimand, ...]
    linear_drift: tuple[Estimand, ...]  # f is linear in these together, whatever the others are
    linear_noise: tuple[Estimand, ...]  # likewise Σ
    measured: tuple[sp.Expr, ...]  # the means of the observations, and then their covariance row by row
    jumps: tuple[Source, ...]
    variance_of: dict[Estimand, int]  # the first state in whose variance it appears
    frequencies: tuple[Frequency, ...]
    _effects: dict[Estimand, tuple[sp.Expr, ...]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return roles_of, (self.system, self.free)

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """Everything that the likelihood depends on: f, then Σ row by row, what is `measured`, jumps and starts."""
        return (
            *self.drift,
            *itertools.chain(*self.covariance),
            *self.measured,
            *itertools.chain(*(source.expressions for source in self.jumps)),
            *self.starts,
            *itertools.chain(*self.system.equations.regimes[1:]),
        )

    @property
    def starts(self) -> tuple[sp.Expr, ...]:
        """The mean and the variance of each declared start in turn."""
        return tuple(itertools.chain(*(start.moments for start in self.system.equations.started.values())))

    def calls(self, estimands: Iterable[Estimand]) -> list[Call]:
        wanted = set(estimands)
        return [n for n in calls_in(*self.expressions) if n.source in wanted]

    def slots(self, estimands: Iterable[Estimand]) -> list[sp.Expr]:
        """Parameters come first."""
        wanted = set(estimands)
        paired, single = sp.sift(self.calls(wanted), varies_by_partner, binary=True)
        sums = sums_in(*self.expressions) if paired else []
        return [
            *(p for p in self.system.parameters if p in wanted),
            *single,
            *(node for node in sums if node.has(*paired)),
        ]

    def effect(self, estimand: Estimand) -> tuple[sp.Expr, ...]:
        """How f and Σ change when a constant is added to a function."""
        if estimand not in self._effects:
            slots = [slot for slot in self.calls([estimand]) if not any(slot.orders)]
            changes = tuple(sp.Add(*(slot_derivative(e, slot) for slot in slots)) for e in self.expressions)
            self._effects[estimand] = changes
        return self._effects[estimand]

    def is_affine_in_noise(self, estimand: Estimand) -> bool:
        """Whether Σ is linear in this estimand when all the others are held."""
        return bool(_linear(list(itertools.chain(*self.covariance)), [estimand]))

    def is_linear_in_drift(self, parameter: sp.Symbol, beside: Sequence[sp.Symbol]) -> bool:
        """Whether f's slope by it depends on none of those."""
        return not any(slot_derivative(f, parameter).has(*beside) for f in self.drift)

    def is_affine_in_drift(self, estimand: Estimand) -> bool:
        """Whether it is in f alone, and f is linear in it when all the others are held."""
        return estimand in self.drift_only and bool(_linear(self.drift, [estimand]))

    def first_place(self, estimand: Estimand) -> int:
        """A number for the first component of f, or entry of Σ, in which `estimand` appears."""
        return next(
            k for k, expression in enumerate(self.expressions) if estimand in estimands_in([expression])
        )

    def neighbours(self, estimand: Estimand) -> set[sp.Symbol]:
        """The symbols of the equations in which `estimand` appears."""
        return set().union(*(e.free_symbols for e in self.expressions if estimand in estimands_in([e])))

    @functools.cached_property
    def phases(self) -> set[Estimand]:
        """The parameters that are only ever added to the argument of a sine or cosine."""
        waves = set().union(*(e.atoms(sp.sin, sp.cos) for e in self.expressions))
        elsewhere = estimands_in(e.xreplace({wave: sp.Dummy() for wave in waves}) for e in self.expressions)
        inside = estimands_in(waves).intersection(self.free, self.system.parameters) - elsewhere
        return {p for p in inside if all(differentiate(w.args[0], p) in (-1, 0, 1) for w in waves)}

    @functools.cached_property
    def paired(self) -> set[Estimand]:
        """The free estimands inside sums over partners."""
        return estimands_in(sums_in(*self.expressions)).intersection(self.free)

    @functools.cached_property
    def shared(self) -> set[Estimand]:
        """The estimands in both f and Σ."""
        return estimands_in(self.drift).intersection(self.noise)

    @functools.cached_property
    def noise_scales(self) -> dict[Estimand, tuple[float, tuple[int, ...]]]:
        """Each parameter that only scales some rows of Σ, as s does in s*dW: its power, and their states."""
        found, places = {}, range(len(self.drift))
        for s in (p for p in self.noise if isinstance(p, sp.Symbol) and p not in self.shared):
            states = tuple(i for i in places if self.covariance[i][i].has(s))
            entries = [self.covariance[i][j] for i in states for j in places if self.covariance[i][j] != 0]
            factors = {entry.as_independent(s, as_Add=False)[1] for entry in entries}
            for power in (1, 2):
                if factors == {s**power}:
                    found[s] = float(power), states
        return found

    @functools.cached_property
    def linear_weights(self) -> tuple[sp.Expr, ...]:
        """The weights, if f is a linear model under other names: k*(m − x) is a + b*x, with no more numbers than that.

        Then an optimum at which the parameters can all be told apart is the best one.
        """
        parameters = [p for p in self.drift_only if isinstance(p, sp.Symbol)]
        if self.shared or len(parameters) < len(self.drift_only) or sum(map(sp.count_ops, self.drift)) > 200:
            return ()
        variables, weights = (TIME, *self.system.equations.state), set()
        numbers = {*self.system.parameters, *self.system.literals}
        for entry in self.drift:
            terms: dict[sp.Expr, sp.Expr] = {}
            for term in sp.Add.make_args(sp.expand_mul(entry)):
                weight, function = term.as_independent(*variables, as_Add=False)
                if function.has(*parameters) or not weight.free_symbols <= numbers:
                    return ()
                terms[function] = terms.get(function, 0) + weight
            weights |= {weight for weight in terms.values() if weight.has(*parameters)}
        is_plain = len(weights) <= len(parameters) and not any(
            weight.atoms(sp.Function) for weight in weights
        )
        return tuple(sp.ordered(weights)) if is_plain else ()

    @functools.cached_property
    def signless(self) -> tuple[sp.Symbol, ...]:
        """The free parameters that enter only through their squares, as s does in s*dW."""
        laws = itertools.chain(*(source._replace(std=source.std**2).expressions for source in self.jumps))
        expressions = (*self.drift, *itertools.chain(*self.covariance), *self.measured, *laws, *self.starts)
        expressions += tuple(effect.spread**2 for effect in self.system.equations.random_effects)
        expressions += tuple(itertools.chain(*self.system.equations.regimes, *self.system.equations.laws))
        free = (p for p in self.free if isinstance(p, sp.Symbol))
        return tuple(p for p in free if all(e.xreplace({p: -p}) == e for e in expressions))

    @property
    def nonlinear(self) -> bool:
        """Whether the loss may be far from quadratic, for any reason but a Σ near zero."""
        return bool(self.shared) or len(self.linear_drift) + len(self.linear_noise) < len(self.free)


@functools.lru_cache(maxsize=256)
def roles_of(system: System, free: tuple[Estimand, ...]) -> Roles:
    drift = tuple(map(with_real_powers, system.equations.drift))
    covariance = tuple(tuple(map(with_real_powers, row)) for row in system.equations.covariance)
    upper = [entry for i, row in enumerate(covariance) for entry in row[i:]]
    means = tuple(map(with_real_powers, system.equations.observation_means))
    errors = tuple(map(with_real_powers, itertools.chain(*system.equations.observation_covariance)))
    jumps = tuple(source.map(with_real_powers) for source in system.equations.sources)
    upper += [*errors, *itertools.chain(*(source.expressions for source in jumps))]
    upper += [start.spread**2 for start in system.equations.started.values()]
    in_noise = estimands_in(upper)
    noise = tuple(estimand for estimand in free if estimand in in_noise)
    drift_only = tuple(estimand for estimand in free if estimand not in in_noise)
    variance_of: dict[Estimand, int] = {}
    for i, row in enumerate(covariance):
        variance_of = dict.fromkeys(estimands_in([row[i]]).intersection(noise), i) | variance_of
    return Roles(
        system,
        drift,
        covariance,
        free,
        noise,
        drift_only,
        _linear(drift, drift_only),
        _linear(upper, noise),
        (*means, *errors),
        jumps,
        variance_of,
        _frequencies(system, [*drift, *upper], free),
    )


def with_real_powers(expression: sp.Expr) -> sp.Expr:
    return expression.replace(lambda e: e.is_Pow and not e.exp.is_number, lambda e: Power(*e.args))


def _linear(expressions: Sequence[sp.Expr], estimands: Sequence[Estimand]) -> tuple[Estimand, ...]:
    """As many estimands as a greedy choice finds in which the expressions are jointly linear."""
    slots = [(e, atom) for e in expressions for atom in e.atoms(sp.Symbol, Call)]
    chosen: list[Estimand] = []
    for estimand in sorted(estimands, key=lambda o: isinstance(o, sp.Symbol)):
        slopes = [slot_derivative(e, atom) for e, atom in slots if estimand_of(atom) == estimand]
        if any(s != 0 for s in slopes) and estimands_in(slopes).isdisjoint([estimand, *chosen]):
            chosen.append(estimand)
    return tuple(chosen)


def _frequencies(
    system: System, expressions: Sequence[sp.Expr], free: Sequence[Estimand]
) -> tuple[Frequency, ...]:
    found = {}
    waves = set().union(*(e.atoms(sp.sin, sp.cos) for e in expressions))
    for wave, variable in itertools.product(sp.ordered(waves), (TIME, *system.equations.state, *places(3))):
        rate = differentiate(wave.args[0], variable)
        for parameter in rate.free_symbols.intersection(free):
            factor, exponent = rate.as_coeff_exponent(parameter)
            if abs(exponent) == 1 and factor.free_symbols <= set(system.literals):
                found[parameter] = Frequency(parameter, int(exponent), factor, variable)
    return tuple(found.values())
