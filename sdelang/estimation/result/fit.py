"""The result of a fit."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sdelang.data.labels import identifier
from sdelang.data.trajectories import Trajectories
from sdelang.errors import ModelError
from sdelang.estimation.combinations import ARGUMENTS, FORWARD_SOLVE, LOCAL, Method, Options, resolve
from sdelang.estimation.diagnostics.record import Diagnostics
from sdelang.estimation.notes import REMARK, Note
from sdelang.estimation.result import printout
from sdelang.estimation.result.abridged import abridged, is_large
from sdelang.estimation.result.covariance import Covariance
from sdelang.estimation.result.estimates import (
    CovarianceEstimate,
    FunctionEstimate,
    Histogram,
    ParameterEstimate,
    PerPathEstimate,
)
from sdelang.estimation.result.origin import Origin, Scale
from sdelang.language.model import Model
from sdelang.language.printing import Display
from sdelang.language.unknown import Entry
from sdelang.terminal import for_printing, printable

if TYPE_CHECKING:
    import pandas as pd


class MissingName(ModelError, KeyError):  # noqa: N818
    def __str__(self) -> str:
        # A KeyError would put its message in quotes.
        return printable(self.args[0])


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model with its standard errors. Made by `fit`, `learn`, `distill` and `load`.

    Index it by a parameter, an unknown, a `Covariance` or a name for that estimate. Iterate over it for the
    names.

    Attributes
    ----------
    model : Model
        With no unknowns left.
    loglik, aic, bic : float
        The Gaussian log-likelihood of the increments, constants included, and its criteria. NaN for frames.
    loglik_stderr : float
        The Monte Carlo error of `loglik`, which is 0 unless a particle filter gave it.
    increments : int
        How many were used.
    method, coarse, noisy
        The options of the fit.
    notes : tuple of str
        What a reader should know, warnings included.
    diagnostics : Diagnostics
        The checks of its assumptions.
    measurement_covariance : ndarray or None
        With noisy=True or frames, the covariance of the errors of measurement, averaged over the data.
    pair_density : Histogram or None
        For particles, that of the distances between partners.
    stray : float or None
        With robust=True, the estimated share of stray points.
    alternatives : pandas.DataFrame or None
        With auto=True, the classes of model that were tried, the winner first. Otherwise, for an `Elementary`
        space, the rival formulas.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> result = sl.fit(model, data)
    >>> list(result), result.increments, result.diagnostics.clean
    (['k', 's'], 500000, True)
    """

    model: Model
    method: str
    loglik: float
    increments: int
    notes: tuple[str, ...]
    _free: float
    _estimates: dict[str, ParameterEstimate | PerPathEstimate | FunctionEstimate]
    diagnostics: Diagnostics
    coarse: bool = False
    measurement_covariance: np.ndarray | None = None
    pair_density: Histogram | None = None
    # Kept only with networks, for `distill`.
    _data: Trajectories | None = None
    _modes: tuple[int, ...] | None = None
    # Times its transpose, the covariance of the parameters and weights that have errors, in the order of the estimates.
    _joint: np.ndarray | None = None
    stray: float | None = None
    _tried: tuple[tuple[Any, ...], ...] = ()  # by auto=True: each class, its gain, its size and its verdict
    _why: str = ""
    _digest: str = ""  # of the data, so that fits of other data are not compared with it
    _tails: float = math.inf  # the degrees of freedom of its innovations
    _strays: np.ndarray | None = None  # the path, the particle and the time of each
    _kinds: tuple[str, ...] = ()  # of the notes
    _remembered: Origin | None = None  # older files have none
    _effects: dict[str, PerPathEstimate] | None = None
    loglik_stderr: float = 0.0
    _sampling: tuple[int, int, float | None] | None = None  # a particle filter's samples, seed and step
    # For each `Elementary` unknown, the function that its parameters now make up.
    _formulas: dict[str, FunctionEstimate | CovarianceEstimate] | None = None
    _scale: Scale | None = None
    _story: tuple[str, str] = (
        "",
        "",
    )  # by auto=True: the model in a sentence, and the Python that declares it
    _rivals: tuple[
        tuple[Any, ...], ...
    ] = ()  # of those: the unknown, a formula, its gain, its size and a verdict

    @property
    def _origin(self) -> Origin:
        return self._remembered or Origin()

    @property
    def noisy(self) -> bool:
        return self.measurement_covariance is not None

    @property
    def _notes(self) -> list[Note]:
        return list(map(Note, self.notes, self._kinds or itertools.repeat(REMARK)))

    def _with_notes(self, notes: Iterable[Note]) -> "Fit":
        """Return the fit with these notes in place of its own, the warnings last."""
        ordered = sorted(notes, key=lambda note: note.is_warning)
        return replace(
            self, notes=tuple(note.text for note in ordered), _kinds=tuple(note.kind for note in ordered)
        )

    @property
    def _options(self) -> Options:
        """Those that would make this fit again."""
        samples, seed, substep = self._sampling or (None,) * 3
        return Options(
            ARGUMENTS.get(self.method, self.method),
            modes=self._modes,
            on_frames=self.method in (LOCAL.name, FORWARD_SOLVE),
            samples=samples,
            seed=seed,
            substep=substep,
            coarse=self.coarse,
            # With observe=, the errors of measurement are the model's own.
            noisy=self.noisy and not self.model._template.observed,
            robust=self.stray is not None,
            per_path=tuple(
                name for name, estimate in self._estimates.items() if isinstance(estimate, PerPathEstimate)
            ),
        )

    @property
    def _method(self) -> Method:
        return resolve(self.model, self._options)

    @property
    def alternatives(self) -> "pd.DataFrame | None":
        import pandas as pd

        columns = ["model", "gain", "coefficients", "verdict"]
        if self._rivals and not self._tried:
            rows = [(*rest, f"{name} = {text}") for name, text, *rest in self._rivals]
            return pd.DataFrame(rows, columns=[*columns[1:], "model"])
        table = pd.DataFrame(list(self._tried), columns=columns).set_index("model", drop=False)
        return table.rename_axis(None) if self._tried else None

    @property
    def aic(self) -> float:
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> float:
        return self._free * math.log(self.increments) - 2 * self.loglik

    def __getitem__(self, key: Any) -> Any:
        name = getattr(key, "name", key)
        name = (
            identifier(name)
            if isinstance(name, str) and name not in self._estimates and identifier(name) in self._estimates
            else name
        )
        for others in (self._effects, self._formulas):
            if isinstance(name, str) and others and name in others:
                return others[name]
        members = [
            f for f in self.model._template.functions if isinstance(f, Entry) and f.matrix.name == name
        ]
        if members and all(entry.name in self._estimates for entry in members):
            entries: Any = {entry.name: self._estimates[entry.name] for entry in members}
            return CovarianceEstimate(members[0].matrix, entries)
        if not isinstance(name, str) or name not in self._estimates:
            raise MissingName(
                f"{name} was not estimated in this fit, which has: {', '.join(self._estimates) or 'nothing'}."
            )
        return self._estimates[name]

    def __iter__(self) -> Any:
        """The names of the estimates."""
        return iter(self._estimates)

    def table(self) -> "pd.DataFrame":
        """The estimates as a table.

        Returns
        -------
        pandas.DataFrame
            One row for each estimated number: its name, term, value and stderr.

        Examples
        --------
        >>> x, k, s = sp.symbols("x k s")
        >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
        >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
        >>> result = sl.fit(model, data)
        >>> result.table().stderr.round(2).to_dict()
        {'k': 0.03, 's': 0.0}
        """
        import pandas as pd

        rows = printout.rows_of(self)
        records = [(row.name, row.term, row.coefficient.value, row.stderr) for row in rows]
        return pd.DataFrame(records, [row.label for row in rows], ["name", "term", "value", "stderr"])

    def cov_params(self) -> "pd.DataFrame":
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            With the labels of `table()` along both axes. Above 200 coefficients, it is NaN between functions.

        Examples
        --------
        >>> x, k, s = sp.symbols("x k s")
        >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
        >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
        >>> np.sqrt(sl.fit(model, data).cov_params().loc["k", "k"]).round(2)
        np.float64(0.03)
        """
        import pandas as pd

        rows, covariance = printout.rows_of(self), Covariance(self._estimates, self._joint, self._free)
        forms = np.array([covariance.form_of(row.name, row.term) for row in rows])
        labels = [row.label for row in rows]
        return pd.DataFrame(covariance.between(forms), labels, labels)

    def derived(self, expression: Any) -> ParameterEstimate:
        """Any expression in the estimates, with its standard error by the delta method.

        Parameters
        ----------
        expression : sympy expression
            In the parameters, in unknowns at numbers such as `f(1.5)`, and in symbols that are named like the
            rows of `table()`, such as `Symbol("f[x]")`.

        Returns
        -------
        ParameterEstimate
            Its `value` and `stderr`.

        Examples
        --------
        >>> x, k, s = sp.symbols("x k s")
        >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
        >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
        >>> round(sl.fit(model, data).derived(s**2 / (2 * k)).value, 2)
        0.06
        """
        rows = {row.label: (row.name, row.term, row.coefficient.value) for row in printout.rows_of(self)}
        local = len(getattr(expression, "free_symbols", ())) > 1
        return Covariance(self._estimates, self._joint, self._free, local).derived(expression, rows)

    def stray_points(self) -> "pd.DataFrame":
        """The points that robust=True set aside.

        Returns
        -------
        pandas.DataFrame
            The path, the particle if any, and the time of each.

        Examples
        --------
        >>> walk = np.random.default_rng(0).normal(size=500).cumsum()
        >>> walk[100] += 20
        >>> sl.learn(sl.Trajectories(walk, dt=1), robust=True).stray_points()
           path   time
        0     0  100.0
        """
        import pandas as pd

        if self._strays is None:
            raise ModelError("This fit did not look for stray points. Fit with robust=True.")
        table = pd.DataFrame(self._strays, columns=["path", "particle", "time"])
        whole = ["path", "particle"] if table.particle.notna().any() else ["path"]
        return table[[*whole, "time"]].astype(dict.fromkeys(whole, int))

    @property
    def _is_large(self) -> bool:
        return is_large(self.model, round(self._free))

    def _display(self) -> Display:
        model = self._scale.model if self._scale else self.model
        return abridged(model, self._estimates) if self._is_large else model._display()

    @for_printing
    def __repr__(self) -> str:
        return printout.text(self)

    def _latex(self, printer: Any) -> str:
        return self.model._latex(printer)

    def _repr_latex_(self) -> str:
        return printout.latex(self)
