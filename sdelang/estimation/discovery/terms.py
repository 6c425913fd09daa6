"""The terms of a formula, their values at points, and the price of writing them down.

A price is in units of log-likelihood. It is the logarithm of the number of choices that were open, over the chance of
a false find that we accept. That is PASTIS (see `selection/pastis.py`), carried over to functions and their constants.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.discovery.patterns import FREQUENCY, HIGHEST_FREQUENCY, POWER, RATIO, Kind, Pattern
from sdelang.estimation.selection.pastis import PRICE_OF_A_POWER, RIVAL, price_of_a_term
from sdelang.language.spaces.elementary import VARIABLE

ALONE, SUM, DIFFERENCE, PRODUCT, COMBINATION = range(5)
# A superfluous constant gains half a χ² of one degree of freedom, which exceeds this in 0.5% of the tries.
_PRICE_OF_A_CONSTANT = 4.0
# With this, a function must beat a polynomial of as many numbers by about 3. Chance does that in under 1% of the tries.
_MARGIN = 3.0


class Constant(NamedTuple):
    """A number inside a function. Equal constants are one, which several functions share."""

    value: float
    unit: float  # the change that matters, given the spread of the argument
    kind: Kind
    exact: Any = None  # the round value that it is held at


class Argument(NamedTuple):
    """One state, or two in a simple combination."""

    first: int
    second: int = 0
    joint: int = ALONE

    def of(self, states: Any, ratio: Any = None) -> Any:
        """Return its value, for arrays or for symbols."""
        a, b = states[self.first], states[self.second]
        if self.joint in (ALONE, PRODUCT):
            return a * b if self.joint else a
        return a + b if self.joint == SUM else a - b if self.joint == DIFFERENCE else a + ratio * b


class Factor(NamedTuple):
    pattern: Pattern
    argument: Argument
    constants: tuple[Constant, ...]  # the pattern's, and then the ratio of a combination

    def at(self, states: np.ndarray, trials: Mapping[Constant, Any] | None = None) -> np.ndarray:
        """Return the values at (states, points). `trials` may hold columns of other values for the constants."""
        numbers = [trials.get(c, c.value) if trials else c.value for c in self.constants]
        ratio = numbers.pop() if self.argument.joint == COMBINATION else None
        return self.pattern.values(self.argument.of(states, ratio), *numbers)

    @property
    def shape(self) -> tuple[Any, ...]:
        return _name_of(self.pattern), self.argument


@functools.cache
def _name_of(pattern: Pattern) -> str:
    """Return a key that sorts the patterns alike in every run."""
    return str(pattern.expression)


class Term(NamedTuple):
    """A monomial times some factors."""

    powers: tuple[int, ...]
    factors: tuple[Factor, ...] = ()

    def times(self, other: "Term") -> "Term":
        factors = sorted((*self.factors, *other.factors), key=lambda factor: factor.shape)
        return Term(tuple(a + b for a, b in zip(self.powers, other.powers, strict=True)), tuple(factors))

    def changed(self, change: Callable[[Factor], Factor]) -> "Term":
        return self._replace(factors=tuple(map(change, self.factors)))

    def at(self, states: np.ndarray) -> np.ndarray:
        values = np.ones(states.shape[1])
        for state, power in zip(states, self.powers, strict=True):
            for _ in range(power):
                values = values * state
        return math.prod((factor.at(states) for factor in self.factors), start=values)

    @property
    def is_clumsy(self) -> bool:
        """Whether people would write it otherwise, as sin(2x) for sin(x) cos(x), or as one power for x·xᵍ."""
        for a, b in itertools.combinations(self.factors, 2):
            merge = a.pattern.expression.func is sp.exp and a.pattern is b.pattern
            if a.argument == b.argument and (merge or (a.pattern.is_wave and b.pattern.is_wave)):
                return True
        powers = (
            f for f in self.factors if f.pattern.expression.is_Pow and f.pattern.expression.base == VARIABLE
        )
        return any(
            self.powers[f.argument.first] or (f.constants and len(self.factors) > len(set(self.factors)))
            for f in powers
        )

    @property
    def shape(self) -> tuple[Any, ...]:
        """All but the values of its constants. Terms are ordered by it."""
        return tuple(factor.shape for factor in self.factors), sum(self.powers), self.powers[::-1]


Terms = tuple[Term, ...]


def factors_in(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term.factors))


def constants_in(terms: Iterable[Term]) -> list[Constant]:
    """Return each distinct constant that is not held at a round value."""
    constants = (c for term in terms for factor in term.factors for c in factor.constants if c.exact is None)
    return list(dict.fromkeys(constants))


def with_constants(terms: Terms, new: Mapping[Constant, Constant]) -> Terms:
    def change(factor: Factor) -> Factor:
        return factor._replace(constants=tuple(new.get(c, c) for c in factor.constants))

    return tuple(term.changed(change) if term.factors else term for term in terms)


def form_of(terms: Terms) -> tuple[Any, ...]:
    """Return a key that is equal for formulas which differ only in their numbers."""
    return *sorted(term.shape for term in terms), len(constants_in(terms))


def monomials(arity: int, degree: int) -> list[Term]:
    """Return the monomials up to this degree, the lowest first."""
    choices = (c for n in range(degree + 1) for c in itertools.combinations_with_replacement(range(arity), n))
    return [Term(tuple(map(choice.count, range(arity)))) for choice in choices]


def arguments_of(arity: int) -> list[Argument]:
    pairs = itertools.product(itertools.combinations(range(arity), 2), (DIFFERENCE, SUM, PRODUCT))
    return [*map(Argument, range(arity)), *(Argument(*pair, joint) for pair, joint in pairs)]


class Prices(NamedTuple):
    """The price list of one search."""

    arity: int
    degree: int
    patterns: int
    of_noise: bool  # a real power is then as usual as a polynomial

    def of_term(self, term: Term) -> float:
        """Return the price of its coefficient and its monomial. It is what a cubic library asks, up to that degree."""
        degree = sum(term.powers)
        library = math.comb(self.arity + max(degree, min(self.degree, 3)), self.arity)
        products = RIVAL * max(len(term.factors) - 1, 0)
        return price_of_a_term(library) + PRICE_OF_A_POWER * (degree + len(term.factors)) + products

    def of_factor(self, factor: Factor) -> float:
        """Return the price of choosing its function and its argument. A state alone is as likely as any pair."""
        choices = self.arity if factor.argument.joint == ALONE else 3 * self.arity * (self.arity - 1)
        return math.log(self.patterns * choices) + factor.pattern.handicap

    def of_constant(self, constant: Constant) -> float:
        """Return the price of one more fitted number. A high frequency was chosen among many."""
        cycles = (
            abs(constant.value) / constant.unit / HIGHEST_FREQUENCY
            if constant.kind.title == FREQUENCY.title
            else 0
        )
        # A second state inside a function must beat the same state in a term of its own.
        return _PRICE_OF_A_CONSTANT + math.log1p(cycles) + _MARGIN * (constant.kind is RATIO)

    def of(self, terms: Terms) -> float:
        """Return the price of a formula. One with any function must also beat the polynomials clearly."""
        factors = factors_in(terms)
        return (
            sum(map(self.of_term, terms))
            + sum(map(self.of_factor, factors))
            + sum(map(self.of_constant, constants_in(terms)))
            + _MARGIN
            * any(not (self.of_noise and f.constants and f.constants[0].kind is POWER) for f in factors)
        )
