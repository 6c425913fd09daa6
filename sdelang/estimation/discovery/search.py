"""A beam search for the cheapest formula. It adds, drops and swaps terms, and fits the constants at every move."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.codegen.runtime.threads import in_order
from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.patterns import RATIO, fundamental_of, patterns_of
from sdelang.estimation.discovery.refine import Formula, Refiner
from sdelang.estimation.discovery.screening import Offer, Screen
from sdelang.estimation.discovery.terms import (
    ALONE,
    COMBINATION,
    DIFFERENCE,
    SUM,
    Argument,
    Constant,
    Factor,
    Prices,
    Term,
    Terms,
    constants_in,
    factors_in,
    form_of,
    monomials,
    with_constants,
)
from sdelang.language.spaces.elementary import Elementary

# The formulas that are varied in one round, and the new terms that are tried on each of their parts.
_BEAM, _ADDITIONS = 3, 4
# The search ends after so many rounds without a better formula.
_PATIENCE, _MOST_ROUNDS = 2, 12
_MOST_TERMS, _MOST_CONSTANTS = 12, 6


def search(evidence: Evidence, space: Elementary, seeds: Sequence[Terms] = ()) -> list[Formula]:
    """Return the formulas that were met, the cheapest first. With `seeds`, it goes on from an earlier search."""
    with ONE_BLAS_THREAD, np.errstate(all="ignore"):
        return _Search(evidence, space).run(seeds)


def prices_for(evidence: Evidence, space: Elementary) -> Prices:
    arity = len(evidence.nodes)
    functions = sum(pattern.multiple == 1 for pattern in patterns_of(space))
    return Prices(arity, space._degree_for(arity), functions, evidence.positive)


class _Search:
    def __init__(self, evidence: Evidence, space: Elementary) -> None:
        self.evidence, self.prices = evidence, prices_for(evidence, space)
        self.refiner, self.screen = (
            Refiner(evidence, self.prices),
            Screen(evidence, patterns_of(space), self.prices),
        )
        self.met: dict[Any, Formula] = {}
        self.tried: dict[Any, Formula | None] = {}
        self.varied, self.screened, self.least = set[Any](), set[Any](), math.inf

    def run(self, seeds: Sequence[Terms]) -> list[Formula]:
        for terms in seeds:
            self._tried(terms)
        # A whole polynomial takes up all that is smooth, so beside it a function shows only by its own shape.
        wholes = [
            self._tried(tuple(monomials(self.prices.arity, d))) for d in range(-1, self.prices.degree + 1)
        ]
        offers = self.screen.offers(())
        self._extend([(whole, offers) for whole in wholes[:5] if whole], 3 * _ADDITIONS, eager=True)
        idle = _PATIENCE - 1 if seeds else 0
        for _ in range(_MOST_ROUNDS):
            least = self.least
            self._extend([pair for parent in self._parents() for pair in self._vary(parent)], _ADDITIONS)
            if (idle := 0 if self.least < least - 0.1 else idle + 1) == _PATIENCE:
                break
        return sorted(filter(self._is_allowed, self.met.values()), key=lambda formula: formula.cost)

    def _is_allowed(self, formula: Formula) -> bool:
        return not self.evidence.positive or bool((formula.at(self.evidence.nodes) > 0).all())

    def _parents(self) -> list[Formula]:
        """Return the cheapest formulas that have not been varied, and the cheapest polynomial."""
        ranked = sorted(self.met.items(), key=lambda item: item[1].cost)
        chosen: dict[Any, Formula] = {}
        for form, formula in ranked[: 4 * _BEAM]:
            # Formulas of one cost are one function in other words.
            twin = any(abs(formula.cost - other.cost) < 0.05 for other in chosen.values())
            if form not in self.varied and len(chosen) < _BEAM and not twin:
                chosen[form] = formula
        polynomial = next(((form, f) for form, f in ranked if not factors_in(f.terms)), None)
        chosen |= dict([polynomial] if polynomial and polynomial[0] not in self.varied else [])
        self.varied.update(chosen)
        return list(chosen.values())

    def _vary(self, parent: Formula) -> Iterator[tuple[Formula, list[Offer]]]:
        """Try the parent's near variants, and yield its parts that a new term may complete."""
        terms, offers = parent.terms, self.screen.offers(parent.terms)
        for variant in (*self._with_combinations(terms), *_with_shared_constants(terms)):
            self._tried(variant)
        parts = [terms, *((*terms[:k], *terms[k + 1 :]) for k in range(len(terms)))]
        parts += [
            tuple(term for term in terms if not term.factors),
            tuple(term for term in terms if term.factors),
        ]
        for part in dict.fromkeys(parts):
            base = parent if part == terms else self._tried(part)
            key = form_of(part), form_of(tuple(Term((), (factor,)) for factor in factors_in(terms)))
            if base and key not in self.screened and len(part) < _MOST_TERMS:
                self.screened.add(key)
                yield base, offers

    def _with_combinations(self, terms: Terms) -> Iterator[Terms]:
        """Yield the formula with the argument of one function widened to a linear combination of two states."""
        spreads = self.evidence.nodes.std(axis=1)
        for factor, second in itertools.product(factors_in(terms), range(self.prices.arity)):
            first, partner, joint = old = factor.argument
            ratio = {ALONE: 0.0, SUM: 1.0, DIFFERENCE: -1.0}.get(joint)
            if (
                ratio is None
                or not factor.constants
                or second == first
                or (joint != ALONE and second != partner)
            ):
                continue
            new, extra = (
                Argument(first, second, COMBINATION),
                Constant(ratio, spreads[first] / spreads[second], RATIO),
            )
            widened = {
                f: f._replace(argument=new, constants=(*f.constants, extra))
                for f in factors_in(terms)
                if (f.argument, f.constants) == (old, factor.constants)
            }
            yield tuple(term.changed(lambda f, widened=widened: widened.get(f, f)) for term in terms)  # type: ignore[misc]

    def _extend(self, bases: list[tuple[Formula, list[Offer]]], count: int, eager: bool = False) -> None:
        """Add the most promising terms to each base. Unless `eager`, those that promise nothing are passed over."""
        screened = in_order(functools.partial(self._promising, count=count), bases)
        for (base, _), additions in zip(bases, screened, strict=True):
            for cost, term in additions:
                # A term that leaves the base dearer can still win by taking the place of another.
                if (
                    eager
                    or cost < max(base.cost, self.least) + self.prices.of_term(term) / 2
                    or cost < self.least + self.prices.of((term,))
                ):
                    self._tried((*base.terms, term))

    def _promising(self, pair: tuple[Formula, list[Offer]], count: int) -> list[tuple[float, Term]]:
        with np.errstate(all="ignore"):
            return self.screen.best(*pair, count)

    def _tried(self, terms: Terms) -> Formula | None:
        """Fit these terms, and then those of them that pay. Return the first fit."""
        terms = tuple(sorted(_without_lone_overtones(terms), key=lambda term: term.shape))
        constants = constants_in(terms)
        # Starts within about half a unit of each other lead to one optimum.
        places = (
            c.value / c.unit
            if c.kind.additive
            else math.copysign(50 + math.log(abs(c.value / c.unit) or 1), c.value)
            for c in constants
        )
        key = form_of(terms), tuple(round(place) for place in places)
        if key in self.tried or len(constants) > _MOST_CONSTANTS:
            return self.tried.get(key)
        self.tried[key] = formula = self.refiner.fitted(terms)
        if formula is None:
            return None
        if formula.cost < getattr(self.met.get(key[0]), "cost", math.inf):
            self.met[key[0]] = formula
            if formula.cost < self.least and self._is_allowed(formula):
                self.least = formula.cost
        if len(kept := self.refiner.pruned(formula)) < len(terms):
            self._tried(kept)
        return formula


def _with_shared_constants(terms: Terms) -> Iterator[Terms]:
    """Yield the formula with two constants of one kind made one, where they are within a factor of two."""
    for a, b in itertools.combinations(constants_in(terms), 2):
        if a.kind == b.kind and abs(a.value - b.value) < abs(a.value + b.value) / 3:
            yield with_constants(terms, {b: a})


def _without_lone_overtones(terms: Terms) -> Terms:
    """Return the formula in which an overtone that has lost its fundamental is a wave of its own frequency."""
    factors = factors_in(terms)

    def plain(factor: Factor) -> Factor:
        if (multiple := factor.pattern.multiple) == 1:
            return factor
        frequency, *ratio = factor.constants
        if any(other.pattern.multiple != multiple and frequency in other.constants for other in factors):
            return factor
        own = frequency._replace(value=frequency.value * multiple)
        return Factor(fundamental_of(factor.pattern), factor.argument, (own, *ratio))

    return tuple(term.changed(plain) if term.factors else term for term in terms)
