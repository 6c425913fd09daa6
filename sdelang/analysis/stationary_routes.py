"""The routes to a stationary density: a formula, quadrature, the Fokker–Planck equation, or a simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import stats

from sdelang.analysis import fokker_planck
from sdelang.analysis.closed_forms import Gaussian, equilibrium_exponent, is_linear
from sdelang.analysis.ensemble import long_run, settled
from sdelang.analysis.sampled_density import ENOUGH, sampled_density
from sdelang.errors import FitError, warn
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.simulation.stationary import drift_and_variance, exponent_rises, stationary_grid

LogDensity = Callable[[np.ndarray], np.ndarray]
_DRAWS = 400_000


class Solution(NamedTuple):
    method: str
    log_density: LogDensity
    box: np.ndarray  # that holds nearly all the mass
    centre: np.ndarray  # some point that is likely
    exponent: sp.Expr | None
    again: Callable[[Model], LogDensity] | None  # the same for a model close by
    misplaced: float = 0.0  # the share of the mass that a simulated density may have in the wrong place


@np.errstate(all="ignore")
def solution_for(model: Model, given: Model | Fit, random: np.random.Generator) -> Solution:
    """Return the law of a model by the best route that applies. `given` may be its fit, which says where to start."""
    if is_linear(model):
        return _linear(model)
    if len(model.state) == 1 and not model._template.jumps and not any(model._template.boxes):
        return _by_quadrature(model)
    return _from_a_sample(model, given, random)


def _linear(model: Model) -> Solution:
    law = Gaussian.of(model)
    box = law.mean[:, None] + np.outer(np.sqrt(law.covariance.diagonal()), [-5, 5])
    return Solution(
        "closed form",
        law.log_density,
        box,
        law.mean,
        law.exponent(model.state),
        lambda own: Gaussian.of(own).log_density,
    )


def _on_a_line(model: Model) -> tuple[LogDensity, np.ndarray]:
    """And its lowest, middle and highest likely values."""
    grid, cumulative, logs = stationary_grid(model, "So it has no stationary law.")

    def log_density(points: np.ndarray) -> np.ndarray:
        x = points[:, 0].clip(grid[0], grid[-1])
        nearest = np.interp(x, grid, np.arange(len(grid))).round().astype(int)
        before, after = (drift_and_variance(model, own)[1] for own in (grid[nearest], x))
        found = (
            logs[nearest] + exponent_rises(model, grid[nearest], x - grid[nearest]) + np.log(before / after)
        )
        return np.where(x == points[:, 0], found, -np.inf)

    return log_density, np.interp([1e-7, 0.5, 1 - 1e-7], cumulative, grid)


def _by_quadrature(model: Model) -> Solution:
    log_density, (low, middle, high) = _on_a_line(model)
    exponent = equilibrium_exponent(model, centre := np.array([[middle]]))
    box = (np.array([[low, high]]) + 0.1 * (high - low) * np.array([-1, 1])).clip(*model._template.limits[0])
    return Solution(
        "quadrature" if exponent is None else "closed form",
        log_density,
        box,
        centre[0],
        exponent,
        lambda own: _on_a_line(own)[0],
    )


def _from_a_sample(model: Model, given: Model | Fit, random: np.random.Generator) -> Solution:
    ensemble = settled(model, given, random)
    sample, equations = long_run(model, ensemble, random), model._template
    box = np.column_stack([sample.min(axis=0), sample.max(axis=0)])
    solved = fokker_planck.converged(model, sample) if len(box) <= 2 and not equations.jumps else None
    exponent, again = _periodic_only(model, equilibrium_exponent(model, sample), sample), None
    if solved is not None:
        grid, values = solved
        box = grid.box

        def again(own: Model) -> LogDensity:
            table = values if own._values is model._values else fokker_planck.solve(own, grid)
            return lambda points: np.log(grid.interpolated(table, points))

    if exponent is not None:

        def by_formula(other: Model) -> LogDensity:
            moved = equilibrium_exponent(other, sample)
            if moved is None:
                raise FitError("This law has no standard errors. Compare those of several refits.")
            return _normalised(other, moved, sample, None, np.random.default_rng(0))

        return Solution(
            "closed form",
            _normalised(model, exponent, sample, solved and solved[0], random),
            box,
            sample[0],
            exponent,
            by_formula if solved is None else again,
        )
    if again is not None:
        return Solution("Fokker–Planck", again(model), box, sample[0], None, again)
    if not ensemble.mixed:
        warn(
            "The paths seldom pass between the wells, so the simulation gives their shapes but not their true weights."
        )
    log_density, misplaced = sampled_density(model, ensemble, sample, random)
    if misplaced > 5 * ENOUGH:
        warn(
            f"This density is rough: about {misplaced:.0%} of its mass may be misplaced. Take averages of paths."
        )
    return Solution(
        "simulation",
        lambda points: np.where(_inside(model, points), log_density(points), -np.inf),
        box,
        sample[0],
        None,
        None,
        misplaced,
    )


def _inside(model: Model, points: np.ndarray) -> np.ndarray:
    low, high = model._template.limits.T
    return np.all((points >= low) & (points <= high), axis=1)


def _periodic_only(model: Model, exponent: sp.Expr | None, sample: np.ndarray) -> sp.Expr | None:
    """A tilt drives a current round a periodic state, and the equilibrium formula then fails."""
    at = dict(zip(model.state, sample[0].tolist(), strict=True))
    for x, box in zip(model.state, model._template.boxes, strict=True):
        if (
            exponent is not None
            and box
            and abs(exponent.subs(at | {x: box[1]}) - exponent.subs(at | {x: box[0]})) > 1e-8
        ):
            return None
    return exponent


def _normalised(
    model: Model,
    exponent: sp.Expr,
    sample: np.ndarray,
    grid: fokker_planck.Grid | None,
    random: np.random.Generator,
) -> LogDensity:
    """On the grid if there is one, and otherwise by importance sampling."""
    function = sp.lambdify(model.state, exponent, "numpy", dummify=True)

    def unscaled(points: np.ndarray) -> np.ndarray:
        return np.where(_inside(model, points), np.nan_to_num(function(*points.T), nan=-np.inf), -np.inf)

    if grid is not None:
        constant = np.logaddexp.reduce(unscaled(grid.points)) + np.log(grid.widths.prod())
    else:
        wide = stats.multivariate_t(sample.mean(axis=0), np.atleast_2d(np.cov(sample.T)), 6, seed=random)
        points = wide.rvs(_DRAWS).reshape(_DRAWS, -1)
        low, high = np.array(model._template.bounds, dtype=float).T
        weights = np.where(
            np.all((points >= low) & (points <= high), axis=1),
            unscaled(points) - wide.logpdf(points),
            -np.inf,
        )
        constant = np.logaddexp.reduce(weights) - np.log(_DRAWS)
    return lambda points: unscaled(points) - constant
