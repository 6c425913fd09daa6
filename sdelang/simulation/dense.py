"""Fitted models with too many numbers to write out as code, evaluated and simulated by products of matrices."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.loops.recurrence import NotFinite, stops_at_a_failure
from sdelang.codegen.runtime import random
from sdelang.language.calls import Call
from sdelang.language.fitted import Expansion, exactly
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Basis
from sdelang.language.symbols import t
from sdelang.progress import advance
from sdelang.simulation.arguments import Request

# Generated code for more than both of these takes longer to compile than it saves.
_MOST_STATES, _MOST_NUMBERS = 20, 4000
# Compiling a number takes as long as so many products with a basis. Code for few states is quick to compile.
_PRODUCTS_FOR_A_NUMBER, _FEWEST_STATES = 20, 4
_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class _Table:
    """Some functions of the states and the time. Those of one basis are evaluated by one product."""

    constants: np.ndarray
    groups: list[tuple[Basis, list[int], list[int], np.ndarray]]  # with its arguments, places and weights

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """One row for each point, or a single row if nothing varies."""
        values = np.tile(self.constants, (len(points) if self.groups else 1, 1))
        for basis, arguments, places, weights in self.groups:
            size = max(_VALUES_AT_ONCE // basis.size, 1)
            for rows in (slice(start, start + size) for start in range(0, len(points), size)):
                values[rows, places] = basis.dense_design(points[rows][:, arguments]) @ weights
        return values


@dataclass(frozen=True)
class Dense:
    """dx = f dt + dW, where dW has the covariance Σ."""

    _drift: _Table
    _covariance: _Table

    def drift(self, points: np.ndarray, times: Any) -> np.ndarray:
        return np.broadcast_to(self._drift(_with_time(points, times)), points.shape)

    def covariance(self, points: np.ndarray, times: Any) -> np.ndarray:
        """(points, dim, dim), or (1, dim, dim) if it is constant."""
        return self._covariance(_with_time(points, times)).reshape(-1, *(points.shape[1],) * 2)

    def simulate(self, request: Request) -> np.ndarray:
        schedule = request.schedule
        steps = ((schedule.model_time(step), schedule.step) for step in range(schedule.steps))
        return self._run(
            request.start, steps, schedule.saves, schedule.every, request.key, request.increments
        )

    def along(self, start: np.ndarray, times: np.ndarray, substeps: int, key: int) -> np.ndarray:
        """Return each path's states at its own row of times."""
        lengths = np.diff(times, axis=1).T / substeps
        steps = [
            (time + k * length, length[:, None])
            for time, length in zip(times.T, lengths, strict=False)
            for k in range(substeps)
        ]
        return self._run(start, steps, times.shape[1], substeps, key, None)

    def _run(
        self, state: np.ndarray, steps: Iterable[Any], saves: int, every: int, key: int, increments: Any
    ) -> np.ndarray:
        """Euler–Maruyama, with the random numbers of the generated code. A step is its time and its length."""
        (paths, dim), root = state.shape, None
        saved = np.empty((paths, saves, dim))
        saved[:, 0] = state
        for step, (time, length) in enumerate(steps):
            if increments is None:
                noise = random.normals(key, paths, step * dim, dim).T * np.sqrt(length)
            else:
                noise = np.broadcast_to(increments[:, step], state.shape)
            with np.errstate(all="ignore"):
                if root is None or self._covariance.groups:
                    root = _cholesky(self.covariance(state, time))
                kick = noise @ root[0].T if len(root) == 1 else np.einsum("nij,nj->ni", root, noise)
                after = state + self.drift(state, time) * length + kick
            if stops_at_a_failure() and not np.isfinite(after).all():
                path, variable = np.argwhere(~np.isfinite(after))[0].tolist()
                raise NotFinite(path, step + 1, variable, state[path])
            state = after
            if (step + 1) % every == 0:
                saved[:, (step + 1) // every] = state
            advance("steps", paths)
        return saved


def dense_form(model: Model, steps: float = math.inf) -> Dense | None:
    """Return the form if code would be too long, or would not repay its compilation in so many steps."""
    if len(model._state) <= _FEWEST_STATES:
        return None
    functions = [value for value in model._values.values() if isinstance(value, Expansion)]
    numbers = sum(len(f.weights) + len(f.basis.numbers) for f in functions)
    is_large = len(model._state) > _MOST_STATES and numbers > _MOST_NUMBERS
    products = steps * max(len({f.basis for f in functions}), 1)
    if not is_large and products > _PRODUCTS_FOR_A_NUMBER * sum(
        np.count_nonzero(f.weights) for f in functions
    ):
        return None
    # It is kept with the model, as its cached properties are.
    if "_dense" not in vars(model):
        vars(model)["_dense"] = _dense_form(model)
    return vars(model)["_dense"]


def _dense_form(model: Model) -> Dense | None:
    equations, dim = model._template, len(model._state)
    identity = tuple(tuple(int(i == j) for j in range(dim)) for i in range(dim))
    if (
        model._kind != "sde"
        or model.bounds
        or equations.inputs
        or equations.observed
        or equations.jumps
        or equations.regimes
        or equations.loading != identity
    ):
        return None
    drift = _table(model, list(equations.drift))
    covariance = _table(model, [entry for row in equations.correlation for entry in row])
    return Dense(drift, covariance) if drift and covariance else None


def _table(model: Model, entries: list[sp.Expr]) -> _Table | None:
    numbers = {symbol: k for k, symbol in enumerate((*model._state, t))}
    constants, found = np.zeros(len(entries)), dict[Any, list[tuple[int, Expansion]]]()
    for place, entry in enumerate(entries):
        function = (
            model._values.get(entry.source) if isinstance(entry, Call) and not any(entry.orders) else None
        )
        if not isinstance(function, Expansion):
            if not (value := model._fill(entry, exactly) if entry.args else entry).is_number:
                return None
            constants[place] = value
        elif function.basis.size == 1 and function.basis.constant_term == 0:
            constants[place] = function.weights[0] / function.basis.one[0]
        elif numbers.keys() >= set(entry.args) and function.basis.has_terms:
            found.setdefault((function.basis, entry.args), []).append((place, function))
        else:
            return None
    groups = [
        (
            basis,
            [numbers[a] for a in args],
            [place for place, _ in own],
            np.transpose([f.weights for _, f in own]),
        )
        for (basis, args), own in found.items()
    ]
    return _Table(constants, groups)


def _with_time(points: np.ndarray, times: Any) -> np.ndarray:
    return np.column_stack([points, np.broadcast_to(times, len(points))])


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    """As in generated code, a pivot that is not positive leaves its column zero."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        root = np.zeros_like(covariance)
    for k in range(root.shape[1]):
        column = covariance[:, k:, k] - np.einsum("nij,nj->ni", root[:, k:, :k], root[:, k, :k])
        root[:, k:, k] = np.where(column[:, :1] <= 0, 0, column / np.sqrt(column[:, :1]))
    return root
