"""The profile likelihood of one parameter: the best fit of all else, at each of its values."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.analysis.refitting import reopened
from sdelang.analysis.uncertainty import require_fit
from sdelang.data.trajectories import Trajectories
from sdelang.derive.model.canonical import anonymise
from sdelang.derive.model.dependence import roles_of
from sdelang.derive.model.values import free_estimands
from sdelang.errors import DataError, FitError, ModelError, SdelangWarning, warn
from sdelang.estimation.context import aligned, without_pauses
from sdelang.estimation.driver.profiles import PACE, interval_of, signed_roots, walk
from sdelang.estimation.fit import fit_quietly
from sdelang.estimation.problem.declared import Prior
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import on_its_scale
from sdelang.language.model import Model
from sdelang.progress import advance, progress
from sdelang.terminal import for_printing

_DEPTH = 3.3  # the signed root of twice the drop at which a walk ends, which covers 99.9%
_BETTER = 0.1  # a gain in log-likelihood that is no matter of tolerances


@dataclass(frozen=True, eq=False)
class Profile:
    """How the best log-likelihood falls as one parameter leaves its estimate. Made by `profile`.

    Attributes
    ----------
    name : str
        Of the parameter.
    values, logliks : ndarray
        The values that were tried, in order, and the best log-likelihood at each. Any priors are included.

    Examples
    --------
    >>> x, s = sp.symbols("x s")
    >>> data = sl.Trajectories([0, 1, 0, 2, 1, 0, 1.5], dt=1)
    >>> sl.profile(sl.fit(sl.SDE({x: s * sl.wiener("W")}), data), data, s)
    s = 1.307, with the 95% interval 0.812 to 2.62 from its profile
    """

    name: str
    values: np.ndarray
    logliks: np.ndarray
    _limits: tuple[float, float]
    _noise: float = 0.0  # the Monte Carlo error of each log-likelihood

    @property
    def _roots(self) -> np.ndarray:
        return signed_roots(self.values, self.logliks)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The values that a likelihood-ratio test does not reject.

        Parameters
        ----------
        level : float
            The probability that it should hold the truth, up to 0.999.

        Returns
        -------
        tuple of float
            The lowest and the highest. Where the profile stays flat, that end is the parameter's bound, or infinite.

        Examples
        --------
        >>> x, s = sp.symbols("x s")
        >>> data = sl.Trajectories([0, 1, 0, 2, 1, 0, 1.5], dt=1)
        >>> np.round(sl.profile(sl.fit(sl.SDE({x: s * sl.wiener("W")}), data), data, s).interval(0.9), 1)
        array([0.9, 2.3])
        """
        if not 0 < level <= 0.999:
            raise DataError(f"interval takes a probability between 0 and 0.999, such as 0.95; got {level!r}.")
        return interval_of(self.values, self.logliks, self._limits, level, self._noise)

    @for_printing
    def __repr__(self) -> str:
        best, (low, high) = self.values[np.argmax(self.logliks)], self.interval()
        nearest = min(own for own in (best - low, high - best, math.inf) if own > 0)
        digits = int(np.clip(3 + math.log10(max(abs(best) / nearest, 1)), 3, 15))
        ends = f"{low:.{digits}g} to {high:.{digits}g}"
        text = f"{self.name} = {best:.{digits + 1}g}, with the 95% interval {ends} from its profile"
        open_ends = [
            side
            for side, end, limit in zip(("below", "above"), (low, high), self._limits, strict=True)
            if end == limit
        ]
        return text + (f"\nThe data set no limit {' or '.join(open_ends)}." if open_ends else "")


def profile(result: Fit, data: Trajectories, parameter: Any) -> Profile:
    """Find a parameter's interval from its profile likelihood. Unlike ±, that holds near a bound or on a ridge.

    Parameters
    ----------
    result : Fit
        One that maximises a likelihood.
    data : Trajectories
        Those that it was fitted to.
    parameter : sympy symbol or str
        A parameter, or a label of `result.table()` such as "f[x]".

    Returns
    -------
    Profile
        With `interval(level)`. Print it, or draw it with `plot.profile`.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, seed=0)
    >>> low, high = sl.profile(sl.fit(model, data), data, k).interval(0.95)
    >>> low < 2 < high
    True
    """
    require_fit(result, "profile")
    result, data = on_its_scale(result, data)
    data = without_pauses(result, aligned(result, data, "profile"))
    name, table = str(parameter), result.table()
    if not (result._method.route.is_likelihood and result._method.reports_loglik) or result._options.per_path:
        raise FitError(
            "profile is not supported for this fit, since its estimates do not maximise one likelihood. "
            'Use sl.bootstrap, or fit with method="likelihood" or "filter" and without per_path.'
        )
    model = reopened(result, "profile")
    free = {p.name: p for p in model.parameters}
    if name not in free:
        raise ModelError(f"profile takes one of the estimates {list(free)}; got {name}.")
    knowledge, limits = model._knowledge.about(model.parameters), model._knowledge.limits(free[name])
    estimates = {label: float(table.value[label]) for label in free}
    if _is_signless(model, free[name]) and estimates[name] >= 0:
        limits = max(limits[0], 0.0), limits[1]

    def refit(value: float, guesses: dict[str, float]) -> tuple[float, dict[str, float]]:
        others = {label: guess for label, guess in guesses.items() if label != name}
        fitted = fit_quietly(
            model.subs({name: value}), data, replace(result._options, initial=others, repeated=True)
        )
        values = {label: fitted[label].value for label in others} | {name: value}
        advance("models")
        priors = (
            Prior(label, law, 0, False).at(np.array([values[label]]))[0] for label, law in knowledge.priors
        )
        return fitted.loglik - sum(priors), values

    with progress("profiling", "models"), warnings.catch_warnings(action="ignore", category=SdelangWarning):
        top, step = refit(estimates[name], estimates)[0], PACE * float(table.stderr[name])
        points = {estimates[name]: top}
        for side, limit in zip((-1, 1), limits, strict=True):
            points |= walk(refit, estimates, (estimates[name], top), side * step, limit, _DEPTH)
    if len(points) < 2:
        raise FitError(f"The fit failed at every other value of {name}, so it has no profile.")
    if points[best := max(points, key=points.__getitem__)] > top + _BETTER + 4 * result.loglik_stderr:
        warn(
            f"The likelihood is higher at {name} = {best:.4g} than at the estimate. "
            f"Fit again with initial={{{name}: {best:.4g}}}."
        )
    values = np.array(sorted(points))
    return Profile(name, values, np.array([points[value] for value in values]), limits, result.loglik_stderr)


def _is_signless(model: Model, parameter: sp.Symbol) -> bool:
    """Return whether the sign of a parameter means nothing, as for the size of a noise."""
    anonymised = anonymise(model._template)
    place = anonymised.parameters.index(parameter)
    return anonymised.system.parameters[place] in roles_of(anonymised.system, free_estimands(model)).signless
