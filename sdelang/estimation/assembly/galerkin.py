"""The Galerkin drift of a field's modes, and its Jacobian by θ: from matrices if it is linear, else on a grid.

Estimators need sums over time of products of Jacobians. Each class says what to keep for a frame (`features`),
how to multiply two such things (`with_residuals`, `with_features`), and how to finish the sums of the products.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.fields import linear
from sdelang.codegen.fields.grid import grid_for
from sdelang.codegen.fields.pointwise import Equation, scrambled
from sdelang.codegen.kernel import Numbers
from sdelang.derive.fields.jets import jets_in
from sdelang.derive.fields.transforms import in_modes, on_grid
from sdelang.derive.model.dependence import Estimand, estimands_in
from sdelang.estimation.increments.fields import FieldIncrements
from sdelang.estimation.problem.problem import Problem

_VALUES_AT_ONCE = 1 << 20
_LARGEST_KEPT = 64 << 20
# With more modes than this, a grid takes less than matrices do.
_MOST_MODES_FOR_MATRICES = 1500


@functools.lru_cache(maxsize=2)
def _sensitivities(
    equation: Equation, estimands: tuple[Estimand, ...], constants: bytes, table: bytes
) -> np.ndarray:
    return linear.sensitivities(equation, estimands, (np.frombuffer(constants), np.frombuffer(table)))


class MatrixJacobian:
    """The Jacobian is constant matrices times the state. So sums over time need only moments of the state."""

    def __init__(
        self, equation: Equation, estimands: Sequence[Estimand], numbers: Numbers, plain: Numbers
    ) -> None:
        """`plain` has zero for whatever the Jacobian does not depend on."""
        self._equation, self._estimands, self._numbers, self._plain = equation, estimands, numbers, plain
        self.rows_at_once = max(_VALUES_AT_ONCE // 8 // len(equation.chosen), 512)

    @functools.cached_property
    def _operator(self) -> tuple[np.ndarray, np.ndarray]:
        return linear.operator(self._equation, self._numbers)

    @functools.cached_property
    def matrices(self) -> np.ndarray:
        found = _sensitivities(
            self._equation, tuple(self._estimands), *(part.tobytes() for part in self._plain)
        )
        if found.nbytes > _LARGEST_KEPT:
            _sensitivities.cache_clear()
        return found

    @functools.cached_property
    def _is_zero(self) -> bool:
        return not any(part.any() for part in self._operator)

    def drift(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self._is_zero:
            return np.zeros((len(states), 1))
        operator, source = self._operator
        return (states @ operator.T if operator.ndim == 2 else states * operator) + source

    def features(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        features = np.ones((len(states), states.shape[1] + 1))
        features[:, :-1] = states
        return features

    def with_residuals(self, features: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return features.T @ residuals

    def with_features(self, left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return left.T @ right

    def rhs(self, total: np.ndarray) -> np.ndarray:
        return total.ravel() @ self.matrices.reshape(total.size, -1)

    def gram(self, total: np.ndarray, weights: np.ndarray, right: "MatrixJacobian") -> np.ndarray:
        result = np.zeros((self.matrices.shape[2],) * 2)
        count = _VALUES_AT_ONCE // 16 // self.matrices[:, 0].size + 1
        # A few equations at a time, so that the products stay in the cache.
        for some in (slice(k, k + count) for k in range(0, len(weights), count)):
            own, other = (np.ascontiguousarray(jacobian.matrices[:, some]) for jacobian in (self, right))
            moved = (total @ other.reshape(len(total), -1)).reshape(other.shape) * weights[some, None]
            result += own.reshape(-1, len(result)).T @ moved.reshape(-1, len(result))
        return result


class GridJacobian:
    """The Jacobian of each frame is projected from a grid, as (frames, coefficients, modes)."""

    def __init__(
        self, equation: Equation, estimands: Sequence[Estimand], numbers: Numbers, times: Sequence[float]
    ) -> None:
        self._equation, self._estimands, self._numbers = equation, estimands, numbers
        self._fluxes = [flux.value for flux in equation.terms.whole]
        self._jets = list(jets_in(sp.Tuple(*self._fluxes), equation.dim))
        self._grid = grid_for(equation, equation.terms.whole, scrambled(numbers), times)
        self._counts = [1 if isinstance(o, sp.Symbol) else equation.bases[o.index].size for o in estimands]
        self.rows_at_once = _VALUES_AT_ONCE // (len(self._grid.places[0]) * max([*self._counts, 8])) + 4

    def _at(self, results: Sequence[sp.Expr], derivatives: list[np.ndarray], times: np.ndarray) -> list[Any]:
        own = [derivatives[self._jets.index(s)] for s in jets_in(sp.Tuple(*results), self._equation.dim)]
        return self._equation.at(results, self._grid.places, times[:, None], self._numbers, own)

    def drift(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        return in_modes(self._at(self._fluxes, on_grid(states, self._grid), times), self._grid, states)

    def features(self, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        derivatives, points = on_grid(states, self._grid), len(self._grid.places[0])
        found = np.zeros((len(states), sum(self._counts), states.shape[1]))
        for estimand, block in zip(
            self._estimands, np.split(found, np.cumsum(self._counts)[:-1], axis=1), strict=False
        ):
            for flux, analysis in zip(self._fluxes, self._grid.analysis, strict=True):
                for factor, node in linear.derivatives(flux, estimand):
                    values, *args = self._at(
                        [factor, *(() if node is None else node.args)], derivatives, times
                    )
                    values = np.broadcast_to(values, (len(states), points))[:, None]
                    if node is not None:
                        _, *args = np.broadcast_arrays(self._grid.places[0][None], *args)
                        design = self._equation.bases[node.source.index].dense_design(
                            np.reshape(args, (len(args), -1)).T, node.orders
                        )
                        values = values * design.reshape(*args[0].shape, -1).swapaxes(1, 2)
                    flat = values.reshape(-1, points)
                    projected = in_modes(
                        [flat], self._grid._replace(analysis=[analysis], writes=[0]), np.zeros((1, 1))
                    )
                    # What only rounding leaves of a function would pass for information.
                    noise = (
                        1e-13
                        * abs(flat).max(axis=1, keepdims=True)
                        * math.prod(abs(m).sum(axis=0).max() for m in analysis)
                    )
                    block += np.where(abs(projected) < noise, 0, projected).reshape(block.shape)
        return found

    def with_residuals(self, features: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        return np.matmul(features, residuals[:, :, None]).sum(axis=(0, 2))

    def with_features(self, left: np.ndarray, right: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.tensordot(left * weights, right, ((0, 2), (0, 2)))

    def rhs(self, total: np.ndarray) -> np.ndarray:
        return total

    def gram(self, total: np.ndarray, weights: np.ndarray, right: "GridJacobian") -> np.ndarray:
        return total


def by_row(weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    return weights.reshape(-1, *[1] * (features.ndim - 1)) * features


class FieldDrift:
    """What any estimate for a field needs of its problem."""

    def __init__(self, problem: Problem, estimands: tuple[Estimand, ...]) -> None:
        assert isinstance(problem.increments.sampled, FieldIncrements)
        self.problem, self.increments = problem, problem.increments.sampled
        self.equation = Equation(problem.system, problem.bases, self.increments.modes, self.increments.chosen)
        involved = estimands_in(problem.roles.drift)
        self.estimands = [
            estimand for estimand in problem.places if estimand in estimands and estimand in involved
        ]
        self.indices = problem.indices(self.estimands)
        self.held = problem.indices(
            estimand for estimand in problem.places if estimand in involved and estimand not in estimands
        )
        self.is_linear = set(self.estimands) <= set(problem.roles.linear_drift)

    def jacobian(self, theta: np.ndarray) -> Any:
        numbers = self.problem.numbers(theta)
        if self.equation.terms.rest or len(self.equation.chosen) > _MOST_MODES_FOR_MATRICES:
            times = self.increments.batch(self.increments.frames[::16]).times.tolist()
            return GridJacobian(self.equation, self.estimands, numbers, times)
        plain = np.zeros(len(theta))
        matter = self.held if self.is_linear else np.r_[self.held, self.indices]
        plain[matter] = theta[matter]
        return MatrixJacobian(self.equation, self.estimands, numbers, self.problem.numbers(plain))
