"""The stationary law of a model, and what can be asked of it."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from sdelang.analysis.ensemble import no_law
from sdelang.analysis.fixed_points import fixed_points
from sdelang.analysis.stationary_routes import LogDensity, Solution, solution_for
from sdelang.analysis.uncertainty import dynamics_of, with_errors
from sdelang.errors import DataError, FitError
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.terminal import for_printing

if TYPE_CHECKING:
    import pandas as pd

_NUDGE, _MOST_PRINTED = 0.02, 8


@dataclass(frozen=True, eq=False)
class Stationary:
    """The law of the states after a long time. Made by `stationary`.

    Attributes
    ----------
    formula : sympy expression or None
        The density, where it is positive, if it has a closed form.
    fixed_points : pandas.DataFrame
        The zeros of the drift within the law's range, with their stability and their largest growth rate.
    method : str
        "closed form", "quadrature", "Fokker–Planck" or "simulation".

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
    >>> list(sl.stationary(well).fixed_points.stability)
    ['stable', 'unstable', 'stable']
    """

    _given: Model | Fit
    _model: Model
    _solution: Solution

    @property
    def method(self) -> str:
        return self._solution.method

    @functools.cached_property
    def formula(self) -> sp.Expr | None:
        if (exponent := self._solution.exponent) is None:
            return None
        centre = self._solution.centre
        level = float(exponent.subs(dict(zip(self._model.state, centre.tolist(), strict=True))))
        constant = float(self._solution.log_density(centre[None])[0]) - level
        return (
            sp.exp(sp.Float(constant)) * sp.exp(exponent)
            if abs(constant) < 200
            else sp.exp(exponent + constant, evaluate=False)
        )

    @functools.cached_property
    def fixed_points(self) -> "pd.DataFrame":
        return fixed_points(self._model, self._solution.box)

    def density(self, points: Any) -> np.ndarray:
        """The probability density.

        Parameters
        ----------
        points : array
            (..., dim). For one state, any array of its values.

        Returns
        -------
        ndarray
            One value for each point.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
        >>> sl.stationary(well).density([0.0, 1.0]).round(3)
        array([0.24 , 0.396])
        """
        return np.exp(-self.potential(points))

    def potential(self, points: Any) -> np.ndarray:
        """Minus the logarithm of the density. For f = −∇U and Σ = σ², it is 2U/σ² plus a constant.

        Parameters
        ----------
        points : array
            As for `density`.

        Returns
        -------
        ndarray
            One value for each point.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
        >>> np.diff(sl.stationary(well).potential([1.0, 0.0])).round(3)
        array([0.5])
        """
        return self._on(points, lambda flat: -self._solution.log_density(flat))

    def stderr(self, points: Any) -> np.ndarray:
        """The standard error of the density, from that of a fit's estimates.

        Parameters
        ----------
        points : array
            As for `density`.

        Returns
        -------
        ndarray
            One value for each point. For a plain model they are zero.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
        >>> data = sl.simulate(well, 0, t_end=1000, dt=0.01, seed=0)
        >>> sl.stationary(sl.learn(data)).stderr([0.0]).round(2)
        array([0.01])
        """
        if (again := self._solution.again) is None and isinstance(self._given, Fit):
            raise FitError(
                "A law that was found by simulation has no standard errors. Compare those of several refits."
            )
        solve = again or (lambda _: self._solution.log_density)
        return self._on(
            points,
            lambda flat: with_errors(self._given, lambda own: np.exp(solve(own._latent)(flat)), _NUDGE)[1],
        )

    def _on(self, points: Any, function: LogDensity) -> Any:
        dim = len(self._model.state)
        try:
            array = np.asarray(points, dtype=float)
            array = array[..., None] if dim == 1 and (array.ndim < 2 or array.shape[-1] > 1) else array
            if array.shape[-1] != dim:
                raise ValueError
        except (TypeError, ValueError, IndexError):
            raise DataError(
                f"The points must be an array of shape (n, {dim}), for {', '.join(self._model._names)}."
            ) from None
        with np.errstate(all="ignore"):
            return function(array.reshape(-1, dim)).reshape(array.shape[:-1])[()]

    @for_printing
    def __repr__(self) -> str:
        lines = [f"The stationary law of {', '.join(self._model._names[:_MOST_PRINTED])}, by {self.method}"]
        if self._solution.misplaced:
            lines[0] += f", with about {self._solution.misplaced:.1%} of its mass misplaced"
        if self.formula is not None and len(self._model.state) < 4:
            lines.append(
                f"density = {self.formula.xreplace({own: sp.Float(own, 5) for own in self.formula.atoms(sp.Float)})}"
            )
        if len(self._model.state) <= _MOST_PRINTED:
            found = self.fixed_points
            lines.append(
                f"fixed points:\n{found.to_string(index=False, float_format='{:.4g}'.format)}"
                if len(found)
                else "no fixed point"
            )
        return "\n".join(lines)


def stationary(model: Model | Fit, *, seed: int | None = 0) -> Stationary:
    """The law that the states settle into, with its potential and fixed points. If there is none, it says why.

    Parameters
    ----------
    model : SDE or Fit
        With no unknowns left, and no dependence on time. Hidden states count like the others.
    seed : int or None
        For the simulation, where one is needed.

    Returns
    -------
    Stationary
        With `density(points)`, `potential(points)`, `stderr(points)`, `formula` and `fixed_points`.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
    >>> sl.stationary(well).formula.n(3)
    0.24*exp(-x**4/2 + x**2)
    """
    own = dynamics_of(model, "stationary")
    if own._template.at_walls("absorb").any():
        raise no_law("its paths end at an absorbing wall")
    return Stationary(model, own, solution_for(own, model, np.random.default_rng(seed)))
