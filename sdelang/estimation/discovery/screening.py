"""Finding the terms that would add most to a formula, among all products of a monomial and a function on a grid."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.patterns import FREQUENCY, Pattern
from sdelang.estimation.discovery.refine import Formula
from sdelang.estimation.discovery.terms import (
    ALONE,
    Argument,
    Constant,
    Factor,
    Prices,
    Term,
    Terms,
    arguments_of,
    constants_in,
    factors_in,
    monomials,
)

_MOST_FACTORS_IN_A_TERM = 2
# The degree of the monomial that multiplies a function, and the most arguments for which it is that high.
_DEGREE_BESIDE, _FEW_ARGUMENTS = 2, 4
# Less than this share of a squared norm is the rounding of a difference.
_ROUNDING = 1e-11


class Table(NamedTuple):
    """Some parts of terms, with their values at the nodes and their prices. A group differs only in its constants."""

    terms: list[Term]
    values: np.ndarray
    prices: np.ndarray
    groups: np.ndarray  # where each begins


class Offer(NamedTuple):
    """The products of the parts in two tables."""

    left: Table
    right: Table
    norms: np.ndarray


class Screen:
    """The candidate terms of one search. Its caller silences floating-point warnings."""

    def __init__(self, evidence: Evidence, patterns: Sequence[Pattern], prices: Prices) -> None:
        self.evidence, self.patterns, self.prices = evidence, patterns, prices
        self.one = Term((0,) * prices.arity)
        beside = min(_DEGREE_BESIDE if prices.arity <= _FEW_ARGUMENTS else 1, max(prices.degree, 1))
        self.low = self._table(monomials(prices.arity, beside))
        self.plain = self._offer(self._table(monomials(prices.arity, prices.degree)), self._table([self.one]))
        grids = (self._grid(*choice) for choice in itertools.product(arguments_of(prices.arity), patterns))
        self.grid = _joined([grid for grid in grids if grid.terms])
        self.unusual = self._offer(self.low, self.grid) if self.grid.terms else None

    def _offer(self, left: Table, right: Table) -> Offer:
        return Offer(left, right, self.evidence.squared_norms(left.values, right.values))

    def _table(self, terms: Sequence[Term], known: Sequence[Factor] = ()) -> Table:
        """Return the table of these terms, in which the constants and the `known` factors are paid for already."""
        values = np.array([term.at(self.evidence.nodes) for term in terms]).reshape(
            -1, self.evidence.nodes.shape[1]
        )
        usable, values = _scaled(values)
        kept = list(itertools.compress(terms, usable))
        prices = [
            self.prices.of_term(term) + sum(self.prices.of_factor(f) for f in term.factors if f not in known)
            for term in kept
        ]
        return Table(kept, values, np.array(prices), np.arange(len(kept)))

    def _grid(self, argument: Argument, pattern: Pattern) -> Table:
        values = argument.of(self.evidence.nodes)
        if (
            pattern.multiple > 1
            or not (spread := values.std())
            or not (argument.joint == ALONE or pattern.of_pairs)
        ):
            return _joined([])
        if pattern.expression.has(sp.Abs) and not pattern.kinds and values.min() * values.max() >= 0:
            return _joined([])
        peaks = [self.evidence.frequencies[argument]] if argument in self.evidence.frequencies else []
        axes = [
            [
                Constant(value, spread**kind.dimension, kind)
                for value in (*kind.grid(values).tolist(), *(peaks if kind.title == FREQUENCY.title else ()))
            ]
            for kind in pattern.kinds
        ]
        choices = list(itertools.product(*axes))
        numbers = np.array([[constant.value for constant in choice] for choice in choices])
        usable, table = _scaled(np.atleast_2d(pattern.values(values, *numbers.T[:, :, None])))
        factors = [Factor(pattern, argument, choice) for choice in itertools.compress(choices, usable)]
        terms = [self.one._replace(factors=(factor,)) for factor in factors]
        prices = [
            self.prices.of_term(term)
            + self.prices.of_factor(f)
            + sum(map(self.prices.of_constant, f.constants))
            for term, f in zip(terms, factors, strict=True)
        ]
        return Table(terms, table, np.array(prices), np.zeros(1, dtype=int))

    def offers(self, parent: Terms) -> list[Offer]:
        """Return all that may be added to a part of this formula, with the terms that reuse its own functions."""
        if not (known := factors_in(parent)) or self.unusual is None:
            return [self.plain, *([self.unusual] if self.unusual else [])]
        # One frequency may serve any wave of any state.
        waves = [pattern for pattern in self.patterns if pattern.is_wave]
        arguments = dict.fromkeys([*map(Argument, range(self.prices.arity)), *(f.argument for f in known)])
        related = [
            Factor(pattern, argument, (constant,))
            for constant in constants_in(parent)
            if constant.kind.title == FREQUENCY.title
            for pattern, argument in itertools.product(waves, arguments)
            if argument in arguments_of(self.prices.arity)
        ]
        own = self._table([self.one._replace(factors=(f,)) for f in dict.fromkeys([*known, *related])], known)
        short = (term for term in parent if 0 < len(term.factors) < _MOST_FACTORS_IN_A_TERM)
        stems = self._table(
            list(dict.fromkeys([*short, *(self.one._replace(factors=(f,)) for f in known)])), known
        )
        products = [(self.low, own), (own, own), (stems, self.grid)]
        return [self.plain, self.unusual, *(self._offer(a, b) for a, b in products if a.terms and b.terms)]

    def best(self, base: Formula, offers: Sequence[Offer], count: int) -> list[tuple[float, Term]]:
        """Return the terms that promise most, one from every offer at least, each with the cost that it leaves."""
        ranked = [list(itertools.islice(self._best_of(base, offer, count), count)) for offer in offers]
        others = sorted((pair for pairs in ranked for pair in pairs[1:]), key=lambda pair: pair[0])
        return [*(pairs[0] for pairs in ranked if pairs), *others[:count]]

    def _best_of(self, base: Formula, offer: Offer, count: int) -> Iterator[tuple[float, Term]]:
        evidence, (left, right, norms) = self.evidence, offer
        residual = base.residual - base.residual @ base.tangent.T @ base.tangent
        rows = evidence.pulled_back(np.vstack([residual, base.tangent, evidence.free_basis]))
        # No product of two parts is ever formed.
        weights = (rows[:, None] * left.values).reshape(-1, rows.shape[1])
        products = (weights @ right.values.T).reshape(len(rows), *norms.shape)
        new = norms - np.einsum("ijk,ijk->jk", products[1:], products[1:])
        gains = np.where(new > _ROUNDING * norms, products[0] ** 2 / new, -np.inf)
        losses = evidence.loss(np.maximum(residual @ residual - gains, 0))
        costs = (
            losses
            + left.prices[:, None]
            + right.prices
            + (base.cost - base.loss - self.prices.of_term(self.one))
        )
        least, ends = np.minimum.reduceat(costs, right.groups, axis=1), [*right.groups[1:], len(right.terms)]
        for flat in np.argsort(least, axis=None)[: 4 * count].tolist():
            row, group = divmod(flat, len(ends))
            column = (start := right.groups[group]) + np.argmin(costs[row, start : ends[group]])
            if (
                np.isfinite(least[row, group])
                and not (term := left.terms[row].times(right.terms[column])).is_clumsy
            ):
                yield float(least[row, group]), term


def _scaled(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows are finite and not zero, and those rows at a size of 1."""
    sizes = abs(values).max(axis=1, initial=0)
    usable = np.isfinite(sizes) & (sizes > 0)
    scaled = values[usable] / sizes[usable, None]
    # Subnormal numbers are very slow to multiply.
    return usable, np.where(abs(scaled) < 1e-100, 0.0, scaled)


def _joined(tables: list[Table]) -> Table:
    if not tables:
        return Table([], np.empty((0, 0)), np.empty(0), np.empty(0, dtype=int))
    return Table(
        [term for table in tables for term in table.terms],
        np.vstack([table.values for table in tables]),
        np.concatenate([table.prices for table in tables]),
        np.cumsum([0, *(len(table.terms) for table in tables[:-1])]),
    )
