"""What a fit found for one parameter, function or covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import DataError, FitError
from sdelang.language.fitted import Coefficient, Expansion
from sdelang.language.printing import Display
from sdelang.language.unknown import Covariance, entries
from sdelang.terminal import for_printing

_VALUES_AT_ONCE, _BINS = 1 << 21, 40

_MOST_LISTED = 6


class Histogram(NamedTuple):
    """A density on the data, as `numpy.histogram` returns it.

    Attributes
    ----------
    density : ndarray
        With unit area.
    edges : ndarray
        Of the bins. In two dimensions it has a row for each.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> density, edges = sl.learn(data)["f"].density
    >>> round(float(density @ np.diff(edges)), 6)
    1.0
    """

    density: np.ndarray
    edges: np.ndarray


def histogram_of(sample: np.ndarray) -> Histogram | None:
    """For (points, 1 or 2) values."""
    if not len(sample) or sample.shape[1] > 2:
        return None
    density, edges = np.histogramdd(sample, _BINS // sample.shape[1], density=True)
    return Histogram(density, np.squeeze(edges))


@dataclass(frozen=True)
class ParameterEstimate:
    """What a fit found for one parameter.

    Attributes
    ----------
    name : str
        The parameter's.
    value, stderr : float
        The estimate and its standard error. Where the fit prints a profile's interval, two errors reach its ends.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> result = sl.fit(model, data)
    >>> abs(result[k].value - 2) < 3 * result[k].stderr
    True
    """

    name: str
    value: float
    stderr: float
    _interval: tuple[float, float] | None = None

    @property
    def _doubt(self) -> str:
        """The words that stand for the ± where that would mislead, or else nothing."""
        return "({:.3g} to {:.3g} at 95%, by its profile)".format(*self._interval) if self._interval else ""

    def __float__(self) -> float:
        return self.value

    @for_printing
    def __repr__(self) -> str:
        return f"{self.name} = {Coefficient(self.value, 6)} " + (self._doubt or f"± {self.stderr:.2g}")


@dataclass(frozen=True, eq=False)
class PerPathEstimate:
    """What a fit found for a parameter in `per_path`, whose mean the fitted model has, or for an effect.

    Attributes
    ----------
    name : str
        The parameter's.
    value, stderr : ndarray
        For each path. An effect's values are shrunk towards the population.
    mean, mean_stderr : float
        Of the population that the paths come from.
    spread : float
        Its standard deviation, net of the errors of estimation.

    Examples
    --------
    >>> x, s = sp.symbols("x s")
    >>> walks = np.random.default_rng(0).normal(size=(2, 5000, 1)).cumsum(axis=1) * [[[1]], [[3]]]
    >>> result = sl.fit(sl.SDE({x: s * sl.wiener("W")}), sl.Trajectories(walks, dt=1), per_path=[s])
    >>> result[s].value.round(1)
    array([1., 3.])
    """

    name: str
    value: np.ndarray
    stderr: np.ndarray
    mean: float
    mean_stderr: float
    spread: float

    @for_printing
    def __repr__(self) -> str:
        return (
            f"{self.name} has a value for each of {len(self.value):,} paths: mean {self.mean:.4g} ± "
            f"{self.mean_stderr:.2g}, and a spread of {self.spread:.3g} net of their errors."
        )


@dataclass(frozen=True, eq=False)
class FunctionEstimate:
    """What a fit found for one unknown. Call it with symbols for a formula, or with arrays for values.

    Attributes
    ----------
    name : str
        The unknown's.
    density : Histogram or None
        Of its arguments on the data, if it has one or two.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> f = sl.learn(data)["f"]
    >>> f(x).n(1), f([0.5, 1.0]).round(1)
    (-1.0*x, array([-0.5, -1. ]))
    """

    _expansion: Expansion
    _arguments: tuple[sp.Expr, ...]  # where the model first uses it
    _covariance: np.ndarray | None  # of the expansion's weights; None for a network
    _stderrs: np.ndarray  # of its coefficients
    density: Histogram | None  # of its arguments on the data, if it has one or two

    @property
    def name(self) -> str:
        return self._expansion.name

    def __call__(self, *args: Any) -> Any:
        """Points come as one array for each argument, or as one (n, arguments) array."""
        if _symbolic(args):
            self._check_count(len(args))
            return self._expansion.formula([sp.sympify(arg, strict=True) for arg in args])
        return self._on_points(self._expansion.evaluate, args)

    def stderr(self, *points: Any) -> Any:
        """The standard error of the function's value.

        Parameters
        ----------
        *points : arrays
            One for each argument, or one of shape (n, arguments).

        Returns
        -------
        ndarray
            One for each point.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> model = sl.SDE({x: -x * sl.dt + sl.wiener("W")})
        >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=50, seed=0)
        >>> sl.learn(data)["f"].stderr([1.0, 2.0]).round(2)
        array([0.02, 0.04])
        """
        return self._on_points(self._stderr, points)

    def _stderr(self, points: np.ndarray) -> np.ndarray:
        if self._covariance is None:
            raise FitError(
                f"{self.name} is a network, which has no standard errors. sl.distill gives a formula that has."
            )
        basis, variances = self._expansion.basis, np.empty(len(points))
        chunk = _VALUES_AT_ONCE // basis.size + 1
        for start in range(0, len(points), chunk):
            design = basis.dense_design(points[start : start + chunk])
            variances[start : start + chunk] = np.sum(design @ self._covariance * design, axis=1)
        return np.sqrt(np.maximum(variances, 0))

    def _check_count(self, count: int) -> None:
        if count != len(self._arguments):
            raise DataError(
                f"{self.name} takes {len(self._arguments)} argument(s), not {count}. Pass one symbol or "
                f"array for each, or one array of shape (n, {len(self._arguments)})."
            )

    def _on_points(self, function: Callable[[np.ndarray], np.ndarray], args: tuple[Any, ...]) -> Any:
        try:
            columns = list(np.broadcast_arrays(*(np.asarray(arg, dtype=float) for arg in args)))
        except (TypeError, ValueError):
            raise DataError(f"The points for {self.name} must be numbers, in arrays of one shape.") from None
        arity = len(self._arguments)
        if len(columns) == 1 and columns[0].ndim > (arity == 1) and columns[0].shape[-1] == arity:
            columns = list(np.moveaxis(columns[0], -1, 0))
        self._check_count(len(columns))
        points = np.stack([column.ravel() for column in columns], axis=1)
        return function(points).reshape(columns[0].shape)[()]

    @for_printing
    def __repr__(self) -> str:
        display = Display()
        formula = self._expansion.formula(self._arguments, display.write)
        formula = display.text(formula.xreplace({number: number.n(6) for number in formula.atoms(sp.Float)}))
        names = list(map(display.text, self._arguments))
        listed = names if len(names) <= _MOST_LISTED else [*names[:2], "…", names[-1]]
        return f"{self.name}({', '.join(listed)}) = {formula}"

    def _repr_latex_(self) -> str:
        display = Display()
        return f"${display.latex(self._expansion.formula(self._arguments, display.write))}$"


@dataclass(frozen=True, eq=False)
class CovarianceEstimate:
    """What a fit found for a `Covariance`. Call it with symbols for a sympy matrix, or with arrays for values.

    Examples
    --------
    >>> data = sl.Trajectories(np.random.default_rng(0).normal(size=(20_000, 2)).cumsum(axis=0), dt=1)
    >>> Sigma = sl.learn(data)["Sigma"]
    >>> Sigma(0.0, 0.0).round(1)
    array([[1., 0.],
           [0., 1.]])
    """

    _matrix: Covariance
    _entries: dict[str, FunctionEstimate]

    def __call__(self, *args: Any) -> Any:
        values = {name: entry(*args) for name, entry in self._entries.items()}
        return (
            sp.ImmutableMatrix(self._arrange(values, object))
            if _symbolic(args)
            else self._arrange(values, float)
        )

    def stderr(self, *points: Any) -> np.ndarray:
        """The standard error of each entry.

        Parameters
        ----------
        *points : arrays
            One for each argument, or one of shape (n, arguments).

        Returns
        -------
        ndarray
            (n, dim, dim).

        Examples
        --------
        >>> data = sl.Trajectories(np.random.default_rng(0).normal(size=(20_000, 2)).cumsum(axis=0), dt=1)
        >>> Sigma = sl.learn(data)["Sigma"]
        >>> Sigma.stderr(0.0, 0.0).diagonal().round(2)
        array([0.01, 0.01])
        """
        return self._arrange({name: entry.stderr(*points) for name, entry in self._entries.items()}, float)

    def _arrange(self, values: dict[str, Any], kind: type) -> np.ndarray:
        shape = np.shape(next(iter(values.values())))
        matrix: np.ndarray = np.zeros((*shape, self._matrix.dim, self._matrix.dim), dtype=kind)
        for (i, j), entry in entries(self._matrix).items():
            # An entry is absent if the model leaves its noise unused.
            matrix[..., i, j] = matrix[..., j, i] = values.get(entry.name, 0)
        return matrix

    @for_printing
    def __repr__(self) -> str:
        return "\n".join(map(repr, self._entries.values()))


def _symbolic(args: tuple[Any, ...]) -> bool:
    return any(isinstance(arg, sp.Basic) for arg in args)
