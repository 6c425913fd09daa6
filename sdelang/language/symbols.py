"""Time, its differential, and Wiener increments."""

from __future__ import annotations

import functools
import numbers
from typing import Any

import numpy as np
import sympy as sp

from sdelang.durations import in_seconds
from sdelang.errors import ModelError

t = sp.Symbol("t")
dt = sp.Symbol("dt")


def as_expression(value: Any, what: str) -> sp.Expr:
    """`value` as sympy. Text is refused, because sympy would run it as code."""
    if isinstance(value, sp.Symbol):
        return value
    value = in_seconds(value)
    if isinstance(value, numbers.Real):
        value = int(value) if isinstance(value, numbers.Integral) else value
        value = sp.sympify(value)
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise ModelError(
            f"{what} must be a number or a sympy expression, not {type(value).__name__} "
            f"{value!r}. Build it from symbols made with sympy.symbols."
        )
    return value


class Noise(sp.Symbol):
    """The increment of one Wiener process. It remembers the processes declared with it."""

    __slots__ = ("covariance", "group")
    group: tuple[str, ...]
    covariance: sp.ImmutableMatrix

    def __new__(cls, name: str, group: tuple[str, ...], covariance: sp.ImmutableMatrix) -> Noise:
        noise = sp.Symbol.__xnew__(cls, name)
        noise.group, noise.covariance = group, covariance
        return noise

    def diff(self, *variables: Any, **assumptions: Any) -> Any:
        """Refuse a derivative in space, which sympy would silently take for zero."""
        if any(type(x) is sp.Symbol and x != dt for v in variables for x in sp.flatten([v])):
            raise ModelError(
                f"The derivative of the noise {self} is not supported. For conserved noise, the divergence of "
                "white noise, write sl.conserved(s*dW)."
            )
        return super().diff(*variables, **assumptions)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.group, self.covariance), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), self.group, _entries(self.covariance))


@functools.lru_cache(maxsize=8)
def _entries(matrix: sp.ImmutableMatrix) -> sp.Tuple:
    return sp.Tuple(*matrix.flat())


def wiener(names: str, covariance: Any = None) -> Any:
    """Increments of Wiener processes.

    Parameters
    ----------
    names : str
        One name, or several with spaces between them. "W" gives dW.
    covariance : matrix, optional
        Makes dBi*dBj = covariance[i, j]*dt. Its entries may depend on the state, time, parameters and
        unknowns. By default the processes are independent.

    Returns
    -------
    sympy symbol, or a tuple of them
        One for each name.

    Examples
    --------
    >>> x, y = sp.symbols("x y")
    >>> dA, dB = sl.wiener("A B", covariance=[[1, 0.5], [0.5, 1]])
    >>> sl.SDE({x: dA, y: 2 * dB}).covariance
    Matrix([
    [  1, 1.0],
    [1.0,   4]])
    """
    if not isinstance(names, str) or not names.replace(",", " ").split():
        raise ModelError(f'wiener takes names in one string, as in wiener("W1 W2"); got {names!r}.')
    group = tuple(f"d{name}" for name in names.replace(",", " ").split())
    if len(set(group)) < len(group) or dt.name in group:
        raise ModelError(f"Noises need different names, and none may be t; got {names!r}.")
    matrix = sp.eye(len(group)) if covariance is None else _as_covariance(covariance, group)
    shared = sp.ImmutableMatrix(matrix)
    noises = tuple(Noise(name, group, shared) for name in group)
    return noises if len(noises) > 1 else noises[0]


def _as_covariance(covariance: Any, group: tuple[str, ...]) -> sp.Matrix:
    size, names = len(group), ", ".join(group)
    rows = covariance.tolist() if isinstance(covariance, sp.MatrixBase) else covariance
    entries = np.atleast_2d(np.array(rows, dtype=object))
    if entries.shape != (size, size):
        raise ModelError(
            f"The covariance of {names} must be a {size} × {size} matrix; got shape {entries.shape}."
        )
    matrix = sp.Matrix(size, size, [as_expression(e, "A covariance entry") for e in entries.flat])
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        above, below = matrix[i, j], matrix[j, i]
        if above == below:
            continue
        gap = sp.expand(above - below)
        rounding = above.is_number and below.is_number and abs(gap) <= 1e-12 * abs(above)
        if gap != 0 and not rounding:
            raise ModelError(
                f"The covariance of {names} must be symmetric, but entry [{i}, {j}] is {above} "
                f"and entry [{j}, {i}] is {below}."
            )
        matrix[j, i] = above
    check_semidefinite(matrix, names)
    return matrix


def check_semidefinite(matrix: sp.MatrixBase, names: str) -> None:
    """Refuse a matrix of numbers that is no covariance. Symbolic ones are checked in use."""
    if not matrix or not all(entry.is_number and entry.is_real for entry in matrix):
        return
    values = np.array(matrix.tolist(), dtype=float)
    scale = np.sqrt(np.abs(np.diag(values)))
    scale[scale == 0] = 1
    if np.linalg.eigvalsh(values / np.outer(scale, scale))[0] < -1e-10:
        raise ModelError(
            f"The covariance of {names}, {values.tolist()}, is not positive semidefinite. "
            "Variances cannot be negative, and correlations lie between -1 and 1."
        )
