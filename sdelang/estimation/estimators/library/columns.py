"""A library's terms as rows of numbers, for all the equations that use it.

Selection is among the user's terms, such as x*y. Computing is with the basis's own well-scaled functions, of which
each term needs a few: x*y is a combination of the centred 1, x, y and x*y.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse

from sdelang.estimation.selection.pastis import powers_in
from sdelang.language.spaces.basis import Basis
from sdelang.language.spaces.polynomial import Monomials


class Library:
    """For any global basis."""

    def __init__(self, basis: Basis, arguments: Sequence[int]) -> None:
        self.basis, self.arguments, self.size = basis, list(arguments), basis.size
        self.variables = sp.symbols(f"z:{len(arguments)}")

    @functools.cached_property
    def from_user(self) -> Any:
        """Column k is term k, in the basis's functions."""
        return sparse.csc_array(self.basis.from_user)

    @functools.cached_property
    def powers(self) -> np.ndarray:
        return np.array([powers_in(self.term(k)) for k in range(self.size)])

    @functools.cached_property
    def _terms(self) -> list[sp.Expr]:
        return self.basis.terms(self.variables) or []

    def term(self, k: int) -> sp.Expr:
        return self._terms[k]

    def closure(self, support: np.ndarray) -> np.ndarray:
        """The functions that these terms need."""
        starts, rows = self.from_user.indptr, self.from_user.indices
        return np.unique(np.concatenate([rows[:0], *(rows[starts[k] : starts[k + 1]] for k in support)]))

    def block(self, rows: np.ndarray, support: np.ndarray) -> np.ndarray:
        """`from_user[rows][:, support]`, which scipy takes far longer over."""
        matrix, block = self.from_user, np.zeros((len(rows), len(support)))
        for column, k in enumerate(support):
            own = slice(matrix.indptr[k], matrix.indptr[k + 1])
            block[np.searchsorted(rows, matrix.indices[own]), column] = matrix.data[own]
        return block

    def evaluator(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From (states and time, points) to (rows, points). `rows` must be a closure."""
        return lambda points: self.basis.dense_design(points[self.arguments].T).T[rows]


class PolynomialLibrary(Library):
    """A monomial is a sorted row of `factors`, in which 0 stands for no factor and k for argument k − 1."""

    def __init__(self, basis: Monomials, arguments: Sequence[int]) -> None:
        super().__init__(basis, arguments)
        count, degree = len(arguments), max(basis.degree, 1)
        chosen = itertools.combinations_with_replacement(range(count + 1), degree)
        self.factors = np.array(list(itertools.islice(chosen, self.size)))
        self._places = (count + 1) ** np.arange(degree)[::-1]
        self._centres, self._scales, self._origins = (
            np.array(own) for own in (basis.centres, basis.scales, basis.origins)
        )

    def _numbers_of(self, factors: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.factors @ self._places, np.sort(factors, axis=1) @ self._places)

    def _matrix(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> Any:
        """From the monomial that each becomes, and its weight."""
        factors, values = map(np.concatenate, zip(*parts, strict=True))
        columns, used = np.arange(len(values)) % self.size, values != 0
        # Repeated entries must be summed, which scipy 1.13.0's csc_array does not do by itself.
        places = self._numbers_of(factors[used]), columns[used]
        return sparse.coo_array((values[used], places), (self.size,) * 2).tocsc()

    @functools.cached_property
    def from_user(self) -> Any:
        # A centre of exactly zero must not hide a divisor from `closure`.
        shifts = np.append(1, self._centres - self._origins + 1e-30 * self._scales)
        scales = np.append(0, self._scales)
        choices = map(np.array, itertools.product((False, True), repeat=self.factors.shape[1]))
        return self._matrix(
            (
                np.where(kept, self.factors, 0),
                np.where(kept, scales[self.factors], shifts[self.factors]).prod(axis=1),
            )
            for kept in choices
        )

    @functools.cached_property
    def powers(self) -> np.ndarray:
        return np.count_nonzero(self.factors, axis=1)

    def term(self, k: int) -> sp.Expr:
        own = (self.factors[k][self.factors[k] > 0] - 1).tolist()
        return sp.Mul(
            *(self.variables[j] - self._origins[j] if self._origins[j] else self.variables[j] for j in own)
        )

    def debiasing(self, measurement: np.ndarray) -> Any:
        """The matrix that takes the weights of f to those of f − ½ Λ : ∇²f, whose mean at a noisy state is f."""
        scaled = np.pad(measurement, (0, 1))[np.ix_(self.arguments, self.arguments)] / np.outer(
            self._scales, self._scales
        )
        scaled, positions = np.pad(scaled, (1, 0)), np.arange(self.factors.shape[1])
        curvatures = (
            (
                np.where((positions == a) | (positions == b), 0, self.factors),
                -scaled[self.factors[:, a], self.factors[:, b]],
            )
            for a, b in itertools.combinations(positions, 2)
        )
        return self._matrix([(self.factors, np.ones(self.size)), *curvatures])

    def evaluator(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Each monomial is its first factor times an earlier one. Neighbours that share the factor go in one call."""
        factors = self.factors[rows[1:]]
        first = np.arange(len(factors)), np.argmax(factors > 0, axis=1)
        leading = factors[first]
        factors[first] = 0
        parents = np.searchsorted(rows, self._numbers_of(factors))
        # A run keeps to one degree, or it would read what it has yet to write.
        changes = np.diff([leading, parents - np.arange(len(parents)), self.powers[rows[1:]]], prepend=-1)
        starts = np.flatnonzero(changes.any(axis=0)).tolist()
        runs = [
            (a + 1, b + 1, leading[a] - 1, parents[a]) for a, b in itertools.pairwise([*starts, len(factors)])
        ]

        def evaluate(points: np.ndarray) -> np.ndarray:
            table = np.empty((len(rows), points.shape[1]))
            table[:1] = 1
            if runs:
                scaled = points[self.arguments]
                scaled -= self._centres[:, None]
                scaled *= 1 / self._scales[:, None]
            for start, stop, factor, parent in runs:
                np.multiply(scaled[factor], table[parent : parent + stop - start], out=table[start:stop])
            return table

        return evaluate


def library_of(basis: Basis, arguments: Sequence[int]) -> Library:
    return PolynomialLibrary(basis, arguments) if isinstance(basis, Monomials) else Library(basis, arguments)
