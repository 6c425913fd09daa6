"""How long it takes until a condition is first met."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from sdelang.analysis.passage_paths import ABSORBED, ARRIVED, Steps, first_passages, steps_for
from sdelang.analysis.passage_quadrature import interval_around, mean_time
from sdelang.analysis.uncertainty import directions_of, drawn, dynamics_of, shifted, with_errors
from sdelang.codegen.runtime.random import key_from
from sdelang.data.times import positive_step
from sdelang.errors import ModelError, SimulationError, warn
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.language.symbols import t
from sdelang.memory import shortfall
from sdelang.progress import progress
from sdelang.simulation.arguments import count_of, initial_states
from sdelang.simulation.evaluate import depends_on_time
from sdelang.simulation.individuals import as_individuals
from sdelang.terminal import for_printing

_NUDGE, _MOST_MODELS = 0.02, 16
# The steps are checked against so many times longer ones, and shortened as much while their bias is above this share.
_COARSER, _REFINEMENTS, _BIAS = 4, 2, 0.01


@dataclass(frozen=True, eq=False)
class Passage:
    """The time of first passage. Made by `passage_time`.

    Attributes
    ----------
    mean, stderr : float
        The error is that of the simulation and its steps, together with that of a fit's estimates.
    arrived : float
        The share of the paths that arrived. If it is below 1, `note` says what the mean then is.
    times : ndarray or None
        Of each simulated path, and infinite for one that did not arrive.
    method : str
        "quadrature" or "simulation".
    note : str
        Any reservation.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sl.passage_time(sl.SDE({x: 2 * sl.dt + sl.wiener("W")}), 0, until=x > 1)
    mean passage time 0.5, by quadrature
    """

    mean: float
    stderr: float
    arrived: float
    times: np.ndarray | None
    method: str
    note: str = ""

    @for_printing
    def __repr__(self) -> str:
        error = f" ± {self.stderr:.2g}" if self.stderr > 0 else ""
        if self.stderr > self.mean / 2 > 0:
            # A time cannot be negative, and it is its logarithm that is nearly linear in the estimates.
            error = f", uncertain by a factor of {math.exp(min(self.stderr / self.mean, 99)):.2g}"
        return f"mean passage time {self.mean:.4g}{error}, by {self.method}\n{self.note}".strip()


def passage_time(
    model: Model | Fit,
    x0: Any,
    until: Any,
    *,
    method: str | None = None,
    paths: int = 100_000,
    t_end: float | None = None,
    dt: float | None = None,
    seed: int | None = 0,
) -> Passage:
    """The mean time until a condition on the states is first met.

    Parameters
    ----------
    model : SDE or Fit
        With no unknowns left. Each path draws its own effects and first regime, so the mean is the population's.
    x0 : number, array or dict
        The states at time 0. Several starts are averaged over.
    until : sympy inequality
        Such as `x > 1`, `x**2 + y**2 > 4` or `(x < -1) | (x > 1)`. It may hold the time.
    method : {"quadrature", "simulation"}, optional
        By default quadrature, where it applies: for one state, without jumps, effects, regimes or a dependence on time.
    paths : int
        To simulate.
    t_end, dt : float, optional
        When a simulation gives up, and its step. By default it gives up after 3·10⁹ steps in all, and the step
        follows the model's rates and is refined until the mean stands.
    seed : int or None
        For the simulation.

    Returns
    -------
    Passage
        With `mean` and `stderr`. If some paths do not arrive, it warns.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> well = sl.SDE({x: (x - x**3) * sl.dt + sl.wiener("W")})
    >>> round(sl.passage_time(well, -1, until=x > 1).mean, 2)
    6.7
    """
    own = dynamics_of(model, "passage_time", timeless=False, drawn=True)
    starts, level = initial_states(own, x0), _level(own, until)
    if method not in (None, "quadrature", "simulation"):
        raise ModelError(f'method must be "quadrature" or "simulation"; got {method!r}.')
    function = sp.lambdify([t, *own.state], level, dummify=True)
    if np.any(np.asarray(function(0.0, *starts.T)) > 0):
        raise ModelError(
            f"The condition {until} already holds at the start. Start outside it, or turn it round."
        )
    found = (
        None
        if method == "simulation" or t_end is not None
        else _by_quadrature(model, own, level, function, starts)
    )
    if found is None and method == "quadrature":
        raise ModelError(
            "Quadrature needs one start of one state, whose noise does not vanish on the way, and no jumps, t_end, "
            'effects, regimes, periodic state, other absorbing wall or dependence on time. Use method="simulation".'
        )
    if found is None:
        if too_large := shortfall(32.0 * count_of(paths, "paths") * (starts.shape[1] + 4)):
            raise SimulationError(f"Following {paths:,} paths takes {too_large}. Use fewer.")
        starts = starts[np.arange(count_of(paths, "paths")) % len(starts)]
        limits = (
            math.inf if t_end is None else positive_step(t_end),
            None if dt is None else positive_step(dt),
        )
        found = _by_simulation(model, own, level, starts, limits, np.random.default_rng(seed))
    if found.note:
        warn(found.note)
    return found


def _level(model: Model, until: Any) -> sp.Expr:
    """An expression that is positive where the condition holds."""
    if isinstance(until, sp.And | sp.Or):
        return (sp.Min if isinstance(until, sp.And) else sp.Max)(
            *(_level(model, own) for own in until.args), evaluate=False
        )
    if not isinstance(until, Relational) or isinstance(until, sp.Eq | sp.Ne):
        raise ModelError(
            f"until takes an inequality in the states, such as x > 1, or several joined by | and &; got {until!r}."
        )
    known = {key.name: float(value) for key, value in model._numbers.items()} | {
        x.name: x for x in (*model.state, t)
    }
    if others := sorted(own.name for own in until.free_symbols if own.name not in known):
        raise ModelError(f"until holds {others[0]}, which is not among the states {', '.join(model._names)}.")
    return (until.gts - until.lts).xreplace({own: sp.sympify(known[own.name]) for own in until.free_symbols})


def _by_quadrature(
    given: Model | Fit, model: Model, level: sp.Expr, function: Any, starts: np.ndarray
) -> Passage | None:
    equations = model._template
    if (
        starts.size > 1
        or equations.jumps
        or equations.drawn
        or any(equations.boxes)
        or depends_on_time(model)
        or level.has(t)
    ):
        return None
    with np.errstate(all="ignore"):
        ends = interval_around(
            start := starts.item(), lambda x: np.asarray(function(0.0, x) + 0 * x) >= 0, equations.limits[0]
        )
    if any(end is not None and abs(end - start) <= 1e-14 * abs(start) + 1e-29 for end in ends):
        return Passage(0.0, 0.0, 1.0, None, "quadrature")
    absorbs = any(
        wall and end is None for wall, end in zip(equations.at_walls("absorb")[0], ends, strict=True)
    )
    if absorbs or (found := mean_time(model, start, ends)) is None:
        return None
    if math.isinf(found[0]):
        cause = (
            "so many take very long" if found[1] > 0.9999 else f"only {found[1]:.2%} of the paths ever arrive"
        )
        return Passage(
            math.inf,
            math.nan,
            found[1],
            None,
            "quadrature",
            f"The mean passage time is infinite: {cause}. For the times up to a limit, give t_end.",
        )
    mean, error = with_errors(
        given, lambda own: (mean_time(own._latent, start, ends) or [math.nan])[0], _NUDGE
    )
    return Passage(float(mean), float(error), 1.0, None, "quadrature")


def _mean(times: np.ndarray, fates: np.ndarray) -> tuple[float, float]:
    """And its variance. A path that was absorbed elsewhere does not count."""
    own = times[fates != ABSORBED]
    return (float(own.mean()), float(own.var() / len(own))) if len(own) else (math.inf, math.nan)


def _refined(
    model: Model, level: sp.Expr, starts: np.ndarray, t_end: float, steps: Steps, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Steps, float]:
    """Return the times and fates at steps that are short enough, those steps, and the bias that they may leave."""

    def run(coarseness: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        return first_passages(
            model, level, starts[:count], t_end, steps._replace(coarseness=coarseness), random
        )

    fine = run(1, len(starts))
    if math.isinf(t_end) and not fine[1].all():
        return *fine, steps, 0.0
    try:
        coarse, ratio = run(_COARSER, len(starts) // 2 + 1), float(_COARSER)
    except SimulationError:
        coarse, ratio = run(1 / _COARSER, len(starts) // 8 + 1), 1 / _COARSER
    for turn in range(_REFINEMENTS + 1):
        (mean, variance), (other, its_variance) = _mean(*fine), _mean(*coarse)
        # The bias is in proportion to the step. What chance explains of the difference does not count.
        squares = (
            np.nan_to_num((other - mean) ** 2 - 4 * (variance + its_variance)) if math.isfinite(mean) else 0
        )
        bias = abs(other - mean) / abs(ratio - 1) if squares > 0 else 0.0
        if not bias > _BIAS * mean or steps.fixed or turn == _REFINEMENTS:
            break
        finer = run(steps.coarseness / _COARSER, len(starts))
        if math.isinf(t_end) and not finer[1].all():
            break
        coarse, fine, ratio = fine, finer, _COARSER
        steps = steps._replace(coarseness=steps.coarseness / _COARSER)
    return *fine, steps, bias


def _by_simulation(
    given: Model | Fit,
    model: Model,
    level: sp.Expr,
    starts: np.ndarray,
    limits: tuple[float, float | None],
    random: np.random.Generator,
) -> Passage:
    key, some = key_from(random) if model._template.drawn else 0, starts[: len(starts) // 8 + 1]
    model, starts = as_individuals(model, starts, key)
    t_end, steps = limits[0], steps_for(model, level, starts, *limits, random)
    with progress("waiting", "paths", len(starts)):
        times, fates, steps, bias = _refined(model, level, starts, t_end, steps, random)
    (mean, variance), notes = _mean(times, fates), []
    variance += bias**2
    if bias > 2 * _BIAS * mean:
        notes.append(f"The length of the steps may put the mean off by {bias / mean:.0%}. Give a smaller dt.")
    if absorbed := np.mean(fates == ABSORBED):
        notes.append(
            f"{absorbed:.2%} of the paths did not arrive, since a wall absorbed them. The mean is that of the others."
        )
    if waiting := np.count_nonzero(fates == 0):
        notes.append(
            f"{waiting:,} of {len(times):,} paths did not arrive by t = {times.max():.4g}, so the mean is "
            f"only a lower bound."
        )
    elif len(times) >= 1000 and np.sort(times)[-len(times) // 1000 :].sum() > 0.2 * times.sum():
        notes.append(
            "A few very long passages decide the mean, which may be infinite. Look at the quantiles of the times."
        )
    elif len(directions := directions_of(given)):
        assert isinstance(given, Fit)
        few = len(directions) <= _MOST_MODELS // 2
        models = (
            [shifted(given, sign * own) for own in directions for sign in (1, -1)]
            if few
            else drawn(given, _MOST_MODELS, random)
        )
        populations = (as_individuals(own._latent, some, key) for own in models)
        means, variances = np.transpose(
            [_mean(*first_passages(own, level, firsts, t_end, steps, random)) for own, firsts in populations]
        )
        # Half the difference within each opposite pair, less what the simulation itself adds to it.
        squares = (means[::2] - means[1::2]) ** 2 / 4 - (variances[::2] + variances[1::2]) / 4
        variance += max(float(squares.sum() if few else squares.mean()), 0)
    arrived = fates == ARRIVED
    return Passage(
        mean,
        math.sqrt(variance),
        float(arrived.mean()),
        np.where(arrived, times, np.inf),
        "simulation",
        " ".join(notes),
    )
