"""The parametric bootstrap: simulate the fitted model as the data were measured, and fit again."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sdelang.analysis.refitting import reopened
from sdelang.analysis.uncertainty import require_fit
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.errors import DataError, FitError, ModelError, SdelangError, SdelangWarning, warn
from sdelang.estimation.context import without_pauses
from sdelang.estimation.fit import fit_quietly
from sdelang.estimation.replicas import replicas
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.scales import on_its_scale
from sdelang.progress import advance, progress
from sdelang.simulation.arguments import count_of
from sdelang.terminal import for_printing

if TYPE_CHECKING:
    import pandas as pd


class _ByName(dict[str, Any]):
    """A symbol finds its name."""

    def __missing__(self, key: Any) -> Any:
        if getattr(key, "name", None) in self:
            return self[key.name]
        raise KeyError(key)


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """How a fit's estimates scatter over data from its own model. Made by `bootstrap`.

    Attributes
    ----------
    bias, stderr : dict
        By the labels of the fit's `table()`, or by parameter. The estimate less its bias is the better one.
    estimates : pandas.DataFrame
        With a row for each refit.

    Examples
    --------
    >>> x, s = sp.symbols("x s")
    >>> data = sl.Trajectories(np.random.default_rng(0).normal(size=200).cumsum(), dt=1)
    >>> found = sl.bootstrap(sl.fit(sl.SDE({x: s * sl.wiener("W")}), data), data, repeats=50)
    >>> found.estimates.shape, round(found.stderr[s], 1)
    ((50, 1), 0.0)
    """

    estimates: "pd.DataFrame"
    _values: "pd.Series"
    _limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    _failures: int = 0

    @property
    def bias(self) -> dict[str, float]:
        return _ByName((self.estimates.mean() - self._values).to_dict())

    @property
    def stderr(self) -> dict[str, float]:
        return _ByName(self.estimates.std().to_dict())

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """The basic bootstrap interval, which allows for the bias. It stays within a parameter's bounds.

        Parameters
        ----------
        level : float
            The probability that it should hold the truth.

        Returns
        -------
        dict
            (low, high) for each name.

        Examples
        --------
        >>> x, s = sp.symbols("x s")
        >>> data = sl.Trajectories(np.random.default_rng(0).normal(size=200).cumsum(), dt=1)
        >>> low, high = sl.bootstrap(sl.fit(sl.SDE({x: s * sl.wiener("W")}), data), data, 50).interval(0.95)[s]
        >>> low < 1 < high
        True
        """
        if not 0 < level < 1:
            raise DataError(f"interval takes a probability between 0 and 1, such as 0.95; got {level!r}.")
        ends = 2 * self._values - self.estimates.quantile([(1 + level) / 2, (1 - level) / 2])
        return _ByName(
            {
                str(name): tuple(own.clip(*self._limits.get(str(name), ())).tolist())
                for name, own in ends.items()
            }
        )

    @for_printing
    def __repr__(self) -> str:
        ends = np.array(list(self.interval().values()))
        table = self._values.to_frame("estimate").assign(
            bias=list(self.bias.values()), stderr=list(self.stderr.values()), low=ends[:, 0], high=ends[:, 1]
        )
        text = table.to_string(float_format="{:.4g}".format)
        failed = f" ({self._failures} more failed)" * bool(self._failures)
        return f"Bootstrap of {len(self.estimates):,} refits{failed}, with 95% intervals\n{text}"


def bootstrap(result: Fit, data: Trajectories, repeats: int = 200, *, seed: int | None = 0) -> Bootstrap:
    """Measure the bias and the scatter of a fit's estimates, as a short record or long steps leave them.

    The continuous process is simulated from the data's starts, at their times and with their gaps. It is fitted
    with the same options, and with the terms and knots that the fit kept.

    Parameters
    ----------
    result : Fit
        Of an SDE.
    data : Trajectories
        Those that it was fitted to.
    repeats : int
        The number of refits.
    seed : int or None
        For the simulations.

    Returns
    -------
    Bootstrap
        With `bias`, `stderr` and `interval(level)`, each by name.

    Examples
    --------
    >>> x, k, c, s = sp.symbols("x k c s")
    >>> model = sl.SDE({x: k * (c - x) * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 1, c: 0, s: 1}), 0, t_end=20, dt=0.01, seed=0)
    >>> sl.bootstrap(sl.fit(model, data), data, repeats=50).bias[k] > 0
    True
    """
    import pandas as pd

    require_fit(result, "bootstrap")
    require_trajectories(data, "bootstrap")
    result, data = on_its_scale(result, without_pauses(result, data))
    if result.model._kind != "sde":
        raise ModelError(
            "bootstrap is not supported for particles or fields. Fit several simulations of your own."
        )
    if count_of(repeats, "repeats") < 2:
        raise DataError("bootstrap needs at least 2 repeats, and about 200 for an interval.")
    model, table, found, failure = reopened(result, "bootstrap"), result.table().value, [], ""
    initial = {p.name: table[p.name] for p in model.parameters if p.name in table.index}
    options = replace(result._options, initial=initial, repeated=True)
    with (
        progress("refitting", "models", repeats),
        warnings.catch_warnings(action="ignore", category=SdelangWarning),
    ):
        for replica in replicas(result, data._particles_as_paths(), repeats, np.random.default_rng(seed)):
            try:
                found.append(fit_quietly(model, replica, options).table().value)
            except SdelangError as error:
                failure = str(error)
            advance("models")
    if len(found) < max(repeats / 2, 2):
        raise FitError(f"Most refits failed, so the data hardly determine this model. {failure}")
    if len(found) < 0.95 * repeats:
        warn(
            f"{repeats - len(found)} of {repeats} refits failed and were left out, so the scatter is too "
            f"small. {failure}"
        )
    estimates = pd.DataFrame(found).reset_index(drop=True)
    labels = [label for label in table.index if label in estimates]
    limits = {p.name: model._knowledge.limits(p) for p in model.parameters}
    return Bootstrap(estimates[labels], table[labels], limits, repeats - len(found))
