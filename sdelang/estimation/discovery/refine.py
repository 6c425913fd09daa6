"""Fitting one formula to the evidence, by variable projection (Golub and Pereyra 1973, with Kaufman's Jacobian)."""

import math
from typing import NamedTuple

import numpy as np

from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.terms import Constant, Prices, Term, Terms, constants_in, with_constants

# The step of a difference and the longest step of the descent, in the units of a constant.
_NUDGE, _LONGEST = 1e-6, 1.0
_MOST_STEPS, _CONVERGED, _TIE = 25, 0.01, 0.03
# A column of which less than this share is new repeats the others.
_DEPENDENT = 1e-9


class Formula(NamedTuple):
    terms: Terms
    coefficients: np.ndarray
    squares: float  # of the residuals
    loss: float
    cost: float  # the loss and the price
    residual: np.ndarray
    tangent: np.ndarray  # orthonormal rows that span all that its numbers can change
    factor: (
        np.ndarray
    )  # times its transpose, the covariance of the coefficients and then the constants' steps

    @property
    def size(self) -> int:
        """How many numbers are fitted."""
        return len(self.factor)

    def at(self, states: np.ndarray) -> np.ndarray:
        terms = zip(self.coefficients, self.terms, strict=True)
        return sum((c * term.at(states) for c, term in terms), np.zeros(states.shape[1]))


def moved(constant: Constant, step: float) -> float:
    return (
        constant.value + constant.unit * step if constant.kind.additive else constant.value * math.exp(step)
    )


class Refiner:
    """Fits formulas to one body of evidence. Its caller silences floating-point warnings."""

    def __init__(self, evidence: Evidence, prices: Prices) -> None:
        self.evidence, self.prices, self._monomials = evidence, prices, dict[tuple[int, ...], np.ndarray]()

    def monomial(self, powers: tuple[int, ...]) -> np.ndarray:
        if powers not in self._monomials:
            self._monomials[powers] = Term(powers).at(self.evidence.nodes)
        return self._monomials[powers]

    def fitted(self, terms: Terms, bound: float = math.inf) -> Formula | None:
        """Return the best fit from these constants, or None if it has a pole or a term too many.

        The descent is given up once it can no longer hope for a loss below `bound`.
        """
        constants, damping = constants_in(terms), 0.0
        if (best := self._linearised(terms, constants)) is None:
            return None
        for _ in range(_MOST_STEPS if constants else 0):
            formula, triangle, descent = best
            hope = self.evidence.loss(max(formula.squares - 2 * descent @ descent, 0))
            if (
                formula.loss - self.evidence.loss(max(formula.squares - descent @ descent, 0)) < _CONVERGED
                or hope > bound
            ):
                break
            normal = triangle.T @ triangle
            steps = np.linalg.lstsq(normal + damping * np.diag(np.diag(normal)), triangle.T @ descent)[0]
            steps /= max(1, abs(steps).max() / _LONGEST)
            new = [
                c._replace(value=moved(c, step)) for c, step in zip(constants, steps.tolist(), strict=True)
            ]
            within = all(abs(c.value) < c.kind.most * c.unit for c in new)
            trial = within and self._linearised(
                with_constants(formula.terms, dict(zip(constants, new, strict=True))), new
            )
            if trial and trial[0].squares < formula.squares:
                best, constants, damping = trial, new, damping / 10
                if formula.loss - trial[0].loss < _CONVERGED:
                    break
            elif (damping := max(10 * damping, 0.3)) > 100:
                break
        return best[0]

    def _linearised(
        self, terms: Terms, constants: list[Constant]
    ) -> tuple[Formula, np.ndarray, np.ndarray] | None:
        """Return the formula at these constants, and the triangle and the target of a Gauss–Newton step for them."""
        evidence, count = self.evidence, len(terms)
        trials = {c: np.full((1 + len(constants), 1), c.value) for c in constants}
        for k, constant in enumerate(constants):
            trials[constant][k + 1] = moved(constant, _NUDGE)
        values, factors = np.empty((count, 1 + len(constants), evidence.nodes.shape[1])), {}
        for row, term in zip(values, terms, strict=True):
            row[:] = self.monomial(term.powers)
            for factor in term.factors:
                if factor not in factors:
                    factors[factor] = factor.at(evidence.nodes, trials)
                row *= factors[factor]
        design = evidence.weighted(values[:, 0])
        norms = np.sqrt(np.einsum("ij,ij->i", design, design))
        if count + len(constants) + len(evidence.free_basis) >= evidence.rows or not all(
            0 < n < math.inf for n in norms
        ):
            return None
        tangent, triangle = np.linalg.qr(evidence.net(design).T)
        if (abs(triangle.diagonal()) < _DEPENDENT * norms).any():
            return None
        inverse, along = np.linalg.inv(triangle), evidence.net_target @ tangent
        coefficients, residual = inverse @ along, evidence.net_target - tangent @ along
        inner, descent = np.empty((0, 0)), np.empty(0)
        if constants:
            function = np.tensordot(coefficients, values, 1)
            slopes = evidence.net(evidence.weighted(function[1:] - function[0]) / _NUDGE).T
            overlap = tangent.T @ slopes
            more, inner = np.linalg.qr(slopes - tangent @ overlap)
            # A difference is good to about its own step, so a smaller remainder is rounding.
            if not (abs(inner.diagonal()) > _NUDGE * np.linalg.norm(slopes, axis=0)).all():
                return None
            whole = np.zeros((count + len(constants),) * 2)
            whole[:count, :count], whole[count:, count:] = inverse, np.linalg.inv(inner)
            whole[:count, count:] = -inverse @ overlap @ whole[count:, count:]
            tangent, inverse, descent = np.concatenate([tangent, more], axis=1), whole, residual @ more
        loss = evidence.loss(squares := float(residual @ residual))
        # Of a rising function and its falling mirror image, people write the one with a positive coefficient.
        signs = _TIE * sum(
            c < 0 for c, term in zip(coefficients.tolist(), terms, strict=True) if term.factors
        )
        cost = loss + self.prices.of(terms) + signs
        formula = Formula(terms, coefficients, squares, loss, cost, residual, tangent.T, inverse)
        return formula, inner, descent

    def pruned(self, formula: Formula) -> Terms:
        """Return the terms that are left when those which do not pay are dropped, to second order."""
        terms, values, squares, cost = (
            list(formula.terms),
            formula.coefficients,
            formula.squares,
            formula.cost,
        )
        factor = formula.factor[: len(terms)]
        while terms:
            sizes = np.linalg.norm(factor, axis=1)
            rises = (values / sizes) ** 2
            # A term that is cheap to lose, or that takes a function with it, is the likeliest to go.
            tried = {*np.argsort(rises)[:2].tolist(), *(k for k, term in enumerate(terms) if term.factors)}
            after, k = min(
                (self.evidence.loss(squares + rises[k]) + self.prices.of((*terms[:k], *terms[k + 1 :])), k)
                for k in tried
            )
            if not after < cost:
                break
            direction = factor[k] / sizes[k]
            shared = factor @ direction
            values = np.delete(values - shared * values[k] / sizes[k], k)
            factor = np.delete(factor - np.outer(shared, direction), k, axis=0)
            squares, cost = squares + rises[k], after
            del terms[k]
        return tuple(terms)
