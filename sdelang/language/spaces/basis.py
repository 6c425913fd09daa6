"""What every basis of functions provides."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.language.calculus import differentiate
from sdelang.language.primitives import Dot

# Gives an expression a short name in generated code, and returns that name.
Let = Callable[[sp.Expr], sp.Expr]


@dataclass(frozen=True)
class Arguments:
    """The values that an unknown's arguments take on the data."""

    name: str
    sample: np.ndarray  # (points, arguments)
    extent: Callable[[], np.ndarray]  # (2, arguments): lowest and highest. Reads all the data.
    level: int = 0  # which of its resolutions a space should take
    lengths: tuple[sp.Expr | None, ...] = ()  # of the domain, for arguments that are a field's coordinates

    @property
    def arity(self) -> int:
        return int(self.sample.shape[1])

    def select(self, columns: list[int]) -> Arguments:
        lengths = self.lengths and tuple(self.lengths[k] for k in columns)
        return replace(
            self, sample=self.sample[:, columns], extent=lambda: self.extent()[:, columns], lengths=lengths
        )


class Patch(NamedTuple):
    """The functions that may be non-zero at a point: number start + offsets[k] is values[k]."""

    start: sp.Expr  # depends on the point only in a local basis
    offsets: tuple[sp.Expr, ...]
    values: tuple[sp.Expr, ...]

    def runs(self) -> Iterator[tuple[sp.Expr, tuple[sp.Expr, ...]]]:
        """The number of the first function, and the values, of each run of consecutive ones."""
        first = 0
        for k in range(1, len(self.values) + 1):
            if k == len(self.values) or self.offsets[k] - self.offsets[k - 1] != 1:
                yield self.start + self.offsets[first], self.values[first:k]
                first = k


@functools.lru_cache(maxsize=8192)
def _label(term: sp.Expr) -> str:
    return str(sp.sstr(term, full_prec=False))


class Basis(ABC):
    """Functions scaled for computing. Subclasses are frozen dataclasses.

    `terms` span the same space in the form that users read, and `to_user` converts coefficients.
    """

    stiffness = 1.0  # of the prior that ties the `neighbours` where data are thin

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def shape(self) -> Hashable:
        """Whatever changes `patches`. Bases of one shape share their compiled kernels."""

    @property
    @abstractmethod
    def numbers(self) -> tuple[float, ...]:
        """Centres, scales and the like, which kernels take as arguments."""

    @property
    @abstractmethod
    def one(self) -> np.ndarray:
        """Coefficients of the constant 1, or of a positive function near it."""

    @abstractmethod
    def patches(self, args: Sequence[sp.Expr], numbers: Sequence[sp.Expr], let: Let) -> list[Patch]:
        """The functions at `args`, in terms of symbols that stand for `self.numbers`."""

    def terms(self, args: Sequence[sp.Expr]) -> list[sp.Expr] | None:
        """One formula for each coefficient, or None if they are not worth reading."""
        return None

    @property
    def has_terms(self) -> bool:
        return True

    def describe(self) -> str:
        """A few words for a basis without terms."""
        return f"{self.size} terms"

    def labels(self, args: Sequence[sp.Expr]) -> list[str]:
        """A name for each coefficient."""
        terms = self.terms(args)
        return [f"#{k}" for k in range(self.size)] if terms is None else list(map(_label, terms))

    @property
    def constant_term(self) -> int | None:
        """A term without which the span would lack the constants, if it has them."""
        return None

    @property
    def redundant(self) -> tuple[int, ...]:
        """Terms that the others can stand in for. Their coefficients stay zero."""
        return ()

    @property
    def neighbours(self) -> np.ndarray:
        """In a local basis, the pairs of adjacent terms."""
        return np.empty((0, 2), dtype=int)

    def piecewise(self, weights: np.ndarray, args: Sequence[sp.Expr]) -> sp.Expr:
        """The function with these weights, written out in plain sympy."""
        return sp.Add(
            *(c * term for c, term in zip(self.to_user @ weights, self.terms(args) or (), strict=True))
        )

    def evaluate(self, weights: np.ndarray, points: np.ndarray, orders: tuple[int, ...]) -> np.ndarray:
        indices, values = self.design(points, orders)
        return np.sum(weights[indices] * values, axis=1)

    def dense_design(self, points: np.ndarray, orders: tuple[int, ...] = ()) -> np.ndarray:
        """Every function at every point."""
        design = np.zeros((len(points), self.size))
        np.put_along_axis(design, *self.design(points, orders), axis=1)
        return design

    @property
    def parts(self) -> tuple[Basis, ...]:
        """The summands, for a sum of spaces."""
        return (self,)

    @functools.cached_property
    def to_user(self) -> np.ndarray:
        return np.eye(self.size)

    @functools.cached_property
    def from_user(self) -> np.ndarray:
        """The inverse of `to_user`, which is often too ill-conditioned to invert numerically."""
        return np.eye(self.size)

    def design(self, points: np.ndarray, orders: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
        """Which functions are non-zero at each point, and their values: two (points, k) arrays."""
        function = _design_function(Shaped(self), orders or (0,) * points.shape[1])
        with np.errstate(all="ignore"):
            indices, values = function(*points.T, *self.numbers)
            columns = np.stack(np.broadcast_arrays(points[:, 0], *indices, *values)[1:], axis=1)
            return np.nan_to_num(columns[:, : len(indices)]).astype(int), columns[:, len(indices) :]


def weighted_sum(patches: Sequence[Patch], start: sp.Expr) -> sp.Expr:
    """A function, given its basis at a point and where its weights start in a kernel's table."""
    return sp.Add(*(Dot(start + first, *values) for patch in patches for first, values in patch.runs()))


class Shaped:
    """A basis as a cache key: equal to any other with its shape and `tag`."""

    def __init__(self, basis: Basis, tag: int = 0) -> None:
        self.basis, self.tag, self._key = basis, tag, (type(basis), basis.shape, tag)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shaped) and self._key == other._key


def differentiated_patches(
    basis: Basis, args: Sequence[sp.Expr], numbers: Sequence[sp.Expr], orders: Sequence[int]
) -> list[Patch]:
    variables = [sp.Symbol(f"argument{k}", real=True) for k in range(len(args))]
    actual = dict(zip(variables, args, strict=True))

    def derivative(value: sp.Expr) -> sp.Expr:
        for variable, order in zip(variables, orders, strict=True):
            for _ in range(order):
                value = differentiate(value, variable)
        return value.xreplace(actual)

    return [
        Patch(patch.start.xreplace(actual), patch.offsets, tuple(map(derivative, patch.values)))
        for patch in basis.patches(variables, numbers, sp.sympify)
    ]


@functools.lru_cache(maxsize=256)
def _design_function(shaped: Shaped, orders: tuple[int, ...]) -> Callable[..., Any]:
    args = sp.symbols(f"x:{len(orders)}", real=True)
    numbers = sp.symbols(f"n:{len(shaped.basis.numbers)}", real=True)
    patches = differentiated_patches(shaped.basis, args, numbers, orders)
    indices = [patch.start + offset for patch in patches for offset in patch.offsets]
    values = [value for patch in patches for value in patch.values]
    return sp.lambdify([*args, *numbers], (indices, values), ["scipy", "numpy"], cse=True)


def dense_patch(values: Sequence[sp.Expr]) -> list[Patch]:
    """The one patch of a basis whose functions are all non-zero everywhere."""
    return [Patch(sp.S.Zero, tuple(map(sp.Integer, range(len(values)))), tuple(values))]
