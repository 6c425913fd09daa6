"""The evidence on a function in an SDE, from the means of the increments, or of their products, in cells.

A cell stands for its points by its centre. That would be too rough for precise data, so only the residuals of the
latest formula are treated so. Likewise the bias of a long step is a free column, which no term need imitate.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.discovery import cells as tree
from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.refine import Formula
from sdelang.estimation.discovery.terms import Argument
from sdelang.language.calls import Call, calls_in
from sdelang.language.equations import Equations
from sdelang.language.symbols import t

# The points on which the bias of a step is averaged, and the relative step of a difference.
_POINTS_FOR_THE_BIAS, _NUDGE = 50_000, 1e-6
# The data have all of that bias if they are continuous, and none if they are Euler's own steps.
_DOUBT_OF_THE_SHARE = 0.5
_NEWTON_STEPS, _BATCH = 60, 16


class Points(NamedTuple):
    """Some increments, with a row for each state and then one for the time."""

    starts: np.ndarray
    changes: np.ndarray
    earlier: np.ndarray  # points whose errors of measurement are not in these increments
    block: int = 1  # so many increments in a row may be correlated

    @property
    def steps(self) -> np.ndarray:
        return self.changes[-1]

    @property
    def some(self) -> slice:
        return slice(None, None, len(self.steps) // _POINTS_FOR_THE_BIAS | 1)


class Dynamics:
    """A model's drift and covariance on arrays, at the latest formulas and values of its parameters."""

    def __init__(self, equations: Equations, values: Mapping[sp.Symbol, float]) -> None:
        self.equations, self.variables, self.covariance = (
            equations,
            (*equations.state, t),
            equations.covariance,
        )
        self.values, self.formulas = dict(values), dict[Any, Formula]()
        self._compiled: dict[sp.Expr, tuple[list[Call], Callable[..., Any]]] = {}

    def at(
        self, expression: sp.Expr, points: np.ndarray, given: Mapping[Any, Any] | None = None
    ) -> np.ndarray:
        """Return an expression's values. `given` may replace those of parameters and of calls."""
        if expression in self.variables:
            return points[self.variables.index(expression)]
        given = given or {}
        if expression not in self._compiled:
            calls = [node for node in calls_in(expression) if not hasattr(node.source, "evaluate")]
            symbols = {old: sp.Dummy() for old in (*self.variables, *self.values, *calls)}
            plain = expression.xreplace(symbols)
            modules = ["scipy", "numpy"] if plain.atoms(sp.Function) else "numpy"
            self._compiled[expression] = (
                calls,
                sp.lambdify(list(symbols.values()), plain, modules, docstring_limit=0),
            )
        calls, function = self._compiled[expression]
        called = [given[node] if node in given else self._called(node, points) for node in calls]
        numbers = [given.get(parameter, value) for parameter, value in self.values.items()]
        return np.broadcast_to(function(*points, *numbers, *called), points.shape[1]).astype(
            float, copy=False
        )

    def arguments(self, node: Call, points: np.ndarray) -> np.ndarray:
        return np.array([self.at(argument, points) for argument in node.args])

    def _called(self, node: Call, points: np.ndarray) -> np.ndarray:
        formula = self.formulas.get(node.source)
        return formula.at(self.arguments(node, points)) if formula else np.zeros(points.shape[1])

    def drift(self, points: np.ndarray) -> np.ndarray:
        """Return the rate of each state, and then that of the time."""
        return np.array([*(self.at(f, points) for f in self.equations.drift), np.ones(points.shape[1])])

    def step_bias(self, points: Points, some: slice) -> np.ndarray:
        """Return by how much the mean of Δx/Δt exceeds the drift, by a Runge–Kutta step and Itô's second-order term."""
        starts, changes, steps = points.starts[:, some], points.changes[:, some], points.steps[some]
        slopes = [self.drift(starts)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(self.drift(starts + share * steps * slopes[-1]))
        noise = (changes - slopes[0] * steps) / np.sqrt(2)
        curvature = (self.drift(starts + noise) + self.drift(starts - noise)) / 2 - slopes[0]
        flow = (2 * slopes[1] + 2 * slopes[2] + slopes[3] - 5 * slopes[0]) / 6
        return _finite(flow) + _finite(curvature)

    def noise_bias(self, points: Points, residuals: np.ndarray, some: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals, and what the drift has added to them by the middle of the step."""
        starts, noise = points.starts[:, some], residuals[:, some] * points.steps[some]
        nudged = self.drift(starts + _NUDGE**0.5 * noise) - self.drift(starts)
        return residuals[:, some], _finite(nudged) / _NUDGE**0.5 / 2


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def _persistence(residuals: np.ndarray) -> float:
    """Return by how much more a sum of these standard residuals varies than if they were independent, beyond chance."""
    factor, length = 1.0, _BATCH
    while count := len(residuals) // length:
        sums = residuals[: count * length].reshape(count, length).sum(axis=1)
        factor = max(factor, np.mean(sums**2) / length / (1 + 3 * (2 / count) ** 0.5))
        length *= _BATCH
    return factor


class Moment:
    """One equation that holds an unknown: the drift of a state, or an entry of Σ."""

    def __init__(self, dynamics: Dynamics, points: Points, node: Call, place: tuple[int, ...]) -> None:
        self.dynamics, self.points, self.node, self.place = dynamics, points, node, place
        self.expression = expression_at(dynamics.equations, place)
        self.arguments = dynamics.arguments(node, points.starts)
        self.extremes = tree.extremes_of(self.arguments)
        self._cut({})

    def _cut(self, frequencies: dict[Argument, float]) -> None:
        dynamics, points, self.frequencies = self.dynamics, self.points, frequencies
        rest = self.expression.xreplace({self.node: sp.Dummy()}).free_symbols - set(self.node.args)
        features = tree.features_of(dynamics.arguments(self.node, points.earlier), frequencies)
        features += [points.earlier[k] for k, variable in enumerate(dynamics.variables) if variable in rest]
        # The mean of a few squares is too skewed for least squares.
        fewest = 1 if len(self.place) == 1 else tree.ENOUGH_FOR_A_VARIANCE
        self.cells = tree.cut(features, fewest, points.block)
        self._missed: Any = 0.0
        self.centres = self.cells.means(points.starts)
        self.nodes = tree.nodes_of(self.cells, self.arguments, frequencies)

    def look_for_waves(self, observed: np.ndarray) -> None:
        """Cut the cells anew by the phase of any fast wave in the residuals."""
        residuals = observed - self.dynamics.at(self.expression, self.points.starts)
        slopes = self._slopes(self._latest(self.nodes))
        precisions = (slopes / self._variances(residuals) / self.cells.counts)[self.cells.of_point]
        scores, weights = _finite(precisions * residuals), _finite(precisions * slopes[self.cells.of_point])
        if frequencies := tree.fast_waves(self.arguments, scores, weights):
            self._cut(frequencies)

    def _latest(self, arguments: np.ndarray) -> np.ndarray:
        formula = self.dynamics.formulas.get(self.node.source)
        return formula.at(arguments) if formula else np.full(arguments.shape[1], float(len(self.place) > 1))

    def _at_centres(self, values: np.ndarray) -> np.ndarray:
        return self.dynamics.at(self.expression, self.centres, {self.node: values})

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """Return the equation's derivative by the unknown's value. The drift is linear in that."""
        steps = (
            np.where(values, abs(values), 1.0) * _NUDGE if len(self.place) > 1 else abs(values).max() or 1.0
        )
        return (self._at_centres(values + steps) - self._at_centres(values)) / steps

    def _variances(self, residuals: np.ndarray) -> np.ndarray:
        """Return the variance of each cell's mean, from the scatter in its group. It is infinite if there is none."""
        cells, block = self.cells, self.points.block
        sums = np.add.reduceat(residuals, np.arange(0, len(residuals), block)) if block > 1 else residuals
        group = cells.group[cells.of_point[::block]]
        counts = np.bincount(group)
        squares = (centred := sums - (np.bincount(group, sums) / counts)[group]) ** 2
        second = np.bincount(group, squares)
        # Weights from a variance with ν degrees of freedom widen a score by about 1 + 4/ν.
        freedom = 2 / np.maximum(np.bincount(group, (squares / second[group]) ** 2) - 1 / counts, 2 / counts)
        variances = second / (counts - 1) / block * (1 + 4 / freedom)
        variances *= _persistence(_finite(centred / np.sqrt(second / counts)[group]))
        return np.where((variances > 0) & (counts > 3), variances, np.inf)[cells.group] / cells.counts

    def evidence(self, observed: np.ndarray, bias: np.ndarray, continuous: bool) -> Evidence:
        """Return the evidence, given what the equation is the mean of, and that mean's bias at some of the points.

        Unless the data are taken as `continuous`, they say themselves how much of that bias they hold.
        """
        cells, values = self.cells, self._latest(self.nodes)
        fitted = self.dynamics.at(
            self.expression, self.points.starts, {self.node: self._latest(self.arguments)}
        )
        is_variance, first = (
            len(self.place) == 2 and len(set(self.place)) == 1,
            self.node.source not in self.dynamics.formulas,
        )
        where = cells.of_point[self.points.some]
        bias = np.bincount(where, bias, len(values)) / np.bincount(where, minlength=len(values)).clip(1)
        if first:
            means, variances = cells.means(observed), self._variances(observed)
        else:
            means = cells.means(observed - fitted) + self._at_centres(values)
            variances = self._variances(observed - fitted)
        # The next formula may change what the centres miss by as much as the latest one did.
        missed = 0.0 if first else self._at_centres(values) - cells.means(fitted)
        doubt, self._missed = (missed - self._missed) ** 2, missed
        # The bias is known only to its first order, which says little where it is as large as the mean itself.
        doubt += _finite(bias**2 / np.hypot(bias, means)) ** 2
        if is_variance:
            seen = cells.means(observed)
            expected = seen if first else cells.means(fitted)
            scatter = _finite(observed / seen[cells.of_point] - 1)
            spread = scatter.var() * _persistence(scatter / scatter.std()) * (1 + 4 / cells.counts)
            # With these powers, Wilson and Hilferty's, the square matches the deviance of a mean of squares.
            variances = np.where(
                seen * expected > 0, spread * np.cbrt(seen * expected**2) ** 2 / cells.counts, np.inf
            )
            for _ in range(_NEWTON_STEPS):
                step = _finite(
                    (np.maximum(means, seen / 2) - self._at_centres(values)) / self._slopes(values)
                )
                values = np.maximum(values + step, values / 10) if self.is_positive else values + step
        slopes, weights = self._slopes(values), 1 / np.sqrt(variances + doubt)
        target = means - bias - self._at_centres(values) + slopes * values
        padding = np.zeros(self.extremes.shape[1])

        def padded(row: np.ndarray) -> np.ndarray:
            return np.concatenate([_finite(row * weights), padding])

        free = np.array([padded(column) for column in (bias * (not continuous), *self._free_columns(values))])
        # The last row has no data. It holds the share of the bias near its prior.
        free[0, -1] = 1 / _DOUBT_OF_THE_SHARE
        nodes, rows = np.hstack([self.nodes, self.extremes]), int(np.count_nonzero(weights)) + 1
        return Evidence(nodes, padded(slopes), padded(target), free, rows, self.frequencies, self.is_positive)

    @functools.cached_property
    def is_positive(self) -> bool:
        """Whether the unknown is a variance, or a noise's size, but for a factor."""
        inner = self.expression.as_independent(self.node.func, as_Add=False)[1]
        return len(self.place) == 2 and len(set(self.place)) == 1 and inner in (self.node, self.node**2)

    @property
    def parameters(self) -> list[sp.Symbol]:
        """Those that this equation estimates beside the unknown."""
        owned = sp.Tuple(*self.dynamics.equations.drift).free_symbols if len(self.place) > 1 else set()
        return [p for p in self.dynamics.values if p in self.expression.free_symbols - owned]

    def _free_columns(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the equation's derivatives by its parameters, and by the coefficients of its other formulas."""
        dynamics, plain = self.dynamics, self._at_centres(values)

        def change(given: dict[Any, Any]) -> np.ndarray:
            return dynamics.at(self.expression, self.centres, {self.node: values} | given) - plain

        steps = {p: _NUDGE * (abs(dynamics.values[p]) or 1) for p in self.parameters}
        columns = [change({p: dynamics.values[p] + step}) / step for p, step in steps.items()]
        for node, formula in self._others():
            arguments = dynamics.arguments(node, self.centres)
            level = formula.at(arguments)
            step = _NUDGE * (abs(level).max() or 1)
            columns += [change({node: level + step}) / step * term.at(arguments) for term in formula.terms]
        return columns

    def _others(self) -> Sequence[tuple[Call, Formula]]:
        others = (node for node in calls_in(self.expression) if node != self.node)
        return [
            (node, self.dynamics.formulas[node.source])
            for node in others
            if node.source in self.dynamics.formulas
        ]

    def adopt(self, formula: Formula, evidence: Evidence) -> None:
        """Make this formula the latest, and move all else that the equation estimates to match."""
        left = evidence.target - evidence.weighted(formula.at(evidence.nodes))
        norms = np.linalg.norm(evidence.free, axis=1).clip(1e-300)
        steps = iter(np.linalg.lstsq(evidence.free.T / norms, left, rcond=1e-7)[0][1:] / norms[1:])
        for parameter in self.parameters:
            self.dynamics.values[parameter] += next(steps)
        for node, other in self._others():
            moved = other.coefficients + [next(steps) for _ in other.terms]
            self.dynamics.formulas[node.source] = other._replace(coefficients=moved)
        self.dynamics.formulas[self.node.source] = formula


def expression_at(equations: Equations, place: tuple[int, ...]) -> sp.Expr:
    """Return the drift of one state, or the entry of Σ for two."""
    return equations.drift[place[0]] if len(place) == 1 else equations.covariance[place[0]][place[1]]
