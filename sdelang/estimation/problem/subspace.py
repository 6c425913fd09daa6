"""The subspace in which θ moves while some of the user's terms are held at zero."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from sdelang.derive.model.dependence import Estimand
from sdelang.estimation.problem.initial_values import set_level
from sdelang.estimation.problem.problem import Problem


@dataclass(frozen=True)
class Subspace:
    """The directions in which θ may move: θ[indices] changes by span @ step.

    Without a `span`, each of those entries moves by itself. `mixing` is applied after it, for an
    objective whose derivatives are taken along the columns of `mixing`.
    """

    indices: np.ndarray
    span: np.ndarray | None = None
    mixing: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.indices) if self.span is None else self.span.shape[1]

    def vector(self, full: np.ndarray) -> np.ndarray:
        return full[self.indices] if self.span is None else full[self.indices] @ self.span

    def matrix(self, full: np.ndarray) -> np.ndarray:
        block = full if len(self.indices) == len(full) else full[self.indices[:, None], self.indices]
        return block if self.span is None else self.span.T @ block @ self.span

    def displacement(self, step: np.ndarray) -> np.ndarray:
        """Return the change of θ[indices]. `step` may have several columns."""
        for matrix in (self.span, self.mixing):
            step = step if matrix is None else matrix @ step
        return step

    def move(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = theta.copy()
        moved[self.indices] += self.displacement(step)
        return moved


def _span(problem: Problem, estimand: Estimand, left_out: np.ndarray) -> np.ndarray:
    """Return orthonormal directions in an estimand's part of θ that leave its absent terms at zero."""
    absent = left_out[problem.places[estimand]]
    if not absent.any():
        return np.eye(len(absent))
    columns = problem.conversions(estimand)[1][:, ~absent]
    return np.linalg.qr(columns / np.linalg.norm(columns, axis=0))[0]


def subspace_without(problem: Problem, estimands: Sequence[Estimand], left_out: np.ndarray) -> Subspace:
    moving = [o for o in problem.places if o in estimands and not left_out[problem.places[o]].all()]
    indices = problem.indices(moving)
    if not left_out[indices].any():
        return Subspace(indices)
    return Subspace(indices, block_diag(*(_span(problem, estimand, left_out) for estimand in moving)))


def without_terms(problem: Problem, theta: np.ndarray, left_out: np.ndarray) -> np.ndarray:
    """Return the nearest θ in which the absent terms are zero."""
    theta = theta.copy()
    for estimand, place in problem.places.items():
        if left_out[place].any():
            span = _span(problem, estimand, left_out)
            theta[place] = span @ (span.T @ theta[place])
    return theta


def constant_noise(problem: Problem, left_out: np.ndarray) -> Subspace:
    """Return the subspace in which the unknown functions of the noise move by a constant only."""
    whole = subspace_without(problem, problem.roles.free, problem.left_out)
    functions = [
        other
        for other in problem.unknowns
        if other in problem.roles.noise and other not in problem.roles.shared
    ]
    rest = subspace_without(
        problem, [other for other in problem.roles.free if other not in functions], left_out
    )
    span = np.zeros((problem.size, rest.size + len(functions)))
    span[rest.indices, : rest.size] = rest.displacement(np.eye(rest.size))
    for column, function in zip(span.T[rest.size :], functions, strict=True):
        set_level(problem, column, function, 1.0)
        column /= np.linalg.norm(column)
    return Subspace(whole.indices, span[whole.indices]) if functions else whole
