"""Fitting a model to trajectories."""

import itertools
import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from sdelang.data.columns import match_columns
from sdelang.data.frames import Frames
from sdelang.data.labels import default_names
from sdelang.data.trajectories import OnDisk, Trajectories
from sdelang.data.views import with_errors_and_doses
from sdelang.errors import FitError, ModelError, warn
from sdelang.estimation.bridging import bridged
from sdelang.estimation.choice import choose
from sdelang.estimation.combinations import ROBUST, Method, Options
from sdelang.estimation.diagnostics.diagnose import diagnose
from sdelang.estimation.diagnostics.inputs import switched_inputs, undeclared_inputs
from sdelang.estimation.diagnostics.record import Diagnostics, Finding
from sdelang.estimation.discovery.discover import discovered, searched_unknowns
from sdelang.estimation.estimator import Data, Estimator, Summary
from sdelang.estimation.filled_in import without_filled
from sdelang.estimation.local.fit import fit_frames, needs_frames
from sdelang.estimation.modal_checks import with_modal_checks
from sdelang.estimation.notes import ILL_POSED, Note, RemediableError
from sdelang.estimation.restated import without_restated_starts
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.origin import Origin, marks_of, steps_into
from sdelang.estimation.short_paths import with_law_of_starts
from sdelang.estimation.strays import Strays, set_aside
from sdelang.language.model import Model
from sdelang.language.regimes import with_free_shares
from sdelang.language.symbols import t
from sdelang.progress import progress
from sdelang.simulation.arguments import count_of

_BROKE_DOWN = (
    "The fit broke down: the model's variances or derivatives are singular or not finite on these data. Give starting "
    "values with initial={...}, keep the states in the model's domain with bounds=, or fix some parameters."
)


def fit(
    model: Model,
    data: Trajectories | OnDisk | Frames,
    *,
    method: str = "likelihood",
    initial: Mapping[Any, float] | None = None,
    sparse: bool = False,
    coarse: bool = False,
    noisy: bool = False,
    seed: int | None = None,
    client: Any = None,
    modes: Any = None,
    robust: bool = False,
    per_path: Sequence[Any] | None = None,
    samples: int | None = None,
    substep: float | None = None,
) -> Fit:
    """Estimate every parameter and unknown of a model that has no value.

    Parameters
    ----------
    model : Model
        An SDE, a particle system or an SPDE.
    data : Trajectories, Scan or Frames
        Columns are matched to the states, or to what is observed, by name, or else by position. So are the fields
        and coordinates of frames, whose fit always allows for camera noise and long steps.
    method : {"likelihood", "two-stage", "least-squares", "filter", "monte-carlo"}
        "likelihood" maximises the Gaussian likelihood of the increments in f and Σ together. "two-
        stage" fits Σ to ΔxΔxᵀ/Δt and then weighs the drift by it. "least-squares" fits the drift
        without weights, and then Σ to the residuals. "filter" follows the mean and covariance
        through each step, however long, and bridges gaps. A model with `observe=` uses it,
        or else "monte-carlo", a particle filter, as for small counts, a hidden volatility, or jumps with errors.
    initial : dict, optional
        Starting values for nonlinear parameters, and for hidden states. They are seldom needed, since they
        are searched for.
    sparse : bool
        Keep only the terms of the unknowns that the data support, and fit again. In a model without
        unknowns, it selects among the parameters of a drift that is linear in them.
    coarse : bool
        Allow for steps that are not short beside the fastest time scale.
    noisy : bool
        Allow for measurement errors that are independent from point to point, and estimate them.
    seed : int, optional
        Makes the training of networks repeatable. A particle filter's is 0 by default, and other fits need none.
    client : dask.distributed.Client, optional
        For data from `scan`. Each worker reads its own files.
    modes : slice or sequence of int, optional
        For an SPDE, the modes that `data` holds, counted from 0. If it holds all, only these are used.
    robust : bool
        Set stray points aside: those that go out and come straight back. On clean data it changes nothing.
    per_path : list of parameters, optional
        These have a value of their own for each path.
    samples : int, optional
        Of a particle filter. By default there are enough for its log-likelihood to be good to about 0.3.
    substep : float, optional
        Makes a particle filter take Euler's steps of this length, as a published fit may have.

    Returns
    -------
    Fit
        Print it for the equations, the standard errors and the verdict of its checks.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> result = sl.fit(model, data)
    >>> round(result[k].value, 1), round(result[s].value, 2)
    (2.0, 0.5)
    """
    options = options_of(method=method, initial=initial, sparse=sparse, coarse=coarse, noisy=noisy, seed=seed,
                         client=client, modes=modes, robust=robust, per_path=per_path, samples=samples,
                         substep=substep)  # fmt: skip
    return announced(fit_quietly(model, data, options))


def options_of(per_path: Any = None, **arguments: Any) -> Options:
    """Return the record of these arguments of `fit`."""
    listed = [] if per_path is None else per_path if isinstance(per_path, list | tuple | set) else [per_path]
    if arguments.get("samples") is not None:
        arguments["samples"] = count_of(arguments["samples"], "samples")
    if not (
        isinstance(substep := arguments.get("substep"), Real | None)
        and (substep is None or 0 < float(substep) < math.inf)
    ):
        raise ModelError(f"substep must be a positive number, in the data's unit of time; got {substep!r}.")
    switches: dict[str, Any] = {name: bool(arguments.get(name)) for name in ("coarse", "noisy", "robust")}
    return Options(
        **arguments | switches, per_path=tuple(dict.fromkeys(str(getattr(p, "name", p)) for p in listed))
    )


def announced(result: Fit) -> Fit:
    """Raise the fit's warnings, and return it."""
    for note in result._notes:
        if note.is_warning:
            warn(note.text)
    return result


def fit_quietly(model: Model, data: Data | Frames, options: Options) -> Fit:
    """Return the fit, with its warnings only among its notes."""
    if isinstance(data, Frames) or needs_frames(model, data):
        return fit_frames(model, data, options)
    with progress("fitting", "passes"):
        if isinstance(data, Trajectories | OnDisk) and isinstance(model, Model):
            data = data._for(model._columns)
        method, estimator = choose(model, data, options)
        if searched_unknowns(model):
            return discovered(model, data, options, fit_quietly)
        if model._template.regimes and (model.parameters or model.unknowns):
            model = model._with_equations(with_free_shares(model._template))
        model, on_starts = with_law_of_starts(model, data, method)
        findings = [*undeclared_inputs(model, data), *switched_inputs(model, data)]
        # The fit may fail for these reasons, so they cannot wait for its end.
        for finding in findings:
            warn(finding.cause)
        used, strays, notes = (
            _mended(model, data, method) if isinstance(data, Trajectories) else (data, None, [])
        )
        try:
            estimate = estimator.estimate(model, used, options)
            summary, diagnostics = _checked(method, estimator, estimate, findings, strays is not None)
        except RemediableError as error:
            raise FitError(method.advised(error.args[0], error.remedies)) from None
        except np.linalg.LinAlgError as error:
            raise FitError(_BROKE_DOWN) from error
        except MemoryError:
            raise FitError(
                "The fit ran out of memory. Use sl.scan for large data, or a smaller model."
            ) from None
    result = Fit(
        model=summary.model,
        method=method.route.name or options.method,
        loglik=summary.loglik,
        increments=summary.increments,
        notes=(),
        _free=summary.degrees_of_freedom,
        _estimates=summary.estimates,
        diagnostics=diagnostics,
        coarse=options.coarse,
        _digest=digest_of(model, data),
        stray=strays.share if strays else None,
        _strays=strays.places if strays else None,
        _remembered=(origin := _origin(model, data, options, strays)),
        **summary.extras,
    )
    if model._kind == "field" and isinstance(data, Trajectories) and not options.repeated:
        result = with_modal_checks(result, model, data, options, fit_quietly)
    return result._with_notes([*notes, *on_starts, *_dates_of_time(model, origin), *summary.notes])


def _mended(model: Model, data: Trajectories, method: Method) -> tuple[Data, Strays | None, list[Note]]:
    """Return the data without filled stretches and stray points, and with bridges; the strays; and the notes."""
    beside = [
        name
        for name in with_errors_and_doses(data).names or ()
        if data._whole and name not in (data.names or default_names(data.dim))
    ]
    unused = (
        beside
        and f"The fit does not use {', '.join(beside[:5])}. A model can name such columns in its inputs."
    )
    data, restated = without_restated_starts(model, data)
    data, filled = without_filled(model, data)
    strays = set_aside(model, data) if ROBUST in method.features else None
    data, bridges = bridged(model, strays.data if strays else data, method)
    lines = (
        f"{filled:,} values lie on straight lines, as if they had been filled in. They were taken as gaps."
    )
    return (
        data,
        strays,
        [
            Note(text)
            for text in (unused, restated, filled and lines, strays and strays.note, bridges)
            if text
        ],
    )


@np.errstate(all="ignore")
def _checked(
    method: Method, estimator: Estimator, estimate: Any, findings: list[Finding], without_strays: bool
) -> tuple[Summary, Diagnostics]:
    """Return the estimate in the user's terms, with errors and notes that allow for what the checks find."""
    innovations = estimator.innovations(estimate)
    allowance = estimator.allowing_for(estimate, innovations)
    if without_strays:
        innovations = replace(innovations, checks=innovations.checks - {"strays"})
    summary = estimator.summarise(allowance.estimate)
    findings = [
        *findings,
        *(Finding("ill-posed", note.text) for note in summary.notes if note.kind == ILL_POSED),
    ]
    diagnostics, faults = diagnose(
        innovations,
        method,
        summary.variance_inflation,
        allowance.reported,
        [*findings, *allowance.findings],
        allowance.widened,
    )
    return summary._replace(notes=(*summary.notes, *faults)), diagnostics


def _origin(model: Model, data: Data, options: Options, strays: Strays | None) -> Origin:
    """Return what later questions need to know of these data."""
    origin = Origin(tuple(data._epoch() or ()))
    if isinstance(data, Trajectories) and model._template.starts and model._template.start_time is None:
        firsts = data._clock.at(data._starts, data._lengths)
        origin = replace(origin, begins=None if np.ptp(firsts) else float(firsts[0]))
    if not isinstance(data, Trajectories) or not (strays or options.per_path):
        return origin
    column = match_columns(model._columns, data)[0]
    if options.per_path:
        paths = data._particles_as_paths()
        labels = () if paths._labels is None else tuple(paths._labels.tolist())
        origin = replace(origin, labels=labels, marks=marks_of(paths, column))
    return replace(origin, strays=steps_into(data, column)[strays.flags]) if strays else origin


def _dates_of_time(model: Model, origin: Origin) -> Iterator[Note]:
    if origin.epoch and any(expression.has(t) for expression in model._template.expressions):
        date = np.datetime_as_string(np.datetime64(round(origin.epoch.zero), "s"), unit="auto")
        yield Note(f"t = 0 is {date}. Later data with dates are put on this clock.")


def digest_of(model: Model, data: Data) -> str:
    """Return a checksum of the first 256 rows of the columns that the likelihood is a density of, in any order."""
    data, equations = data if isinstance(data, Trajectories) else data._first_chunk(), model._template
    if model._kind == "field":
        columns = list(range(data.dim))
    else:
        noisy = [True] * len(equations.observed) or [any(g != 0 for g in row) for row in equations.loading]
        columns = list(itertools.compress(match_columns(model._columns, data), noisy))
    return f"{sum(zlib.crc32(data._rows[:256, ..., k].tobytes()) for k in columns):x}"
