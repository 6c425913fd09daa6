"""Whether a learned model behaves like its data when it runs. A one-step likelihood says nothing of that."""

from dataclasses import replace
from typing import Any

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.errors import SdelangError
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.replicas import substeps_of
from sdelang.estimation.resimulate import resimulate
from sdelang.estimation.result.fit import Fit
from sdelang.simulation.dense import dense_form

_REPEATS = 20
# The values that a run holds: for a quick look, and for a choice between models. Many states step through NumPy.
_VALUES, _VALUES_TO_CHOOSE, _STEPS_IN_NUMPY = 10_000, 100_000, 300
_SUBSTEPS = 1_000_000  # of all those values together
_FEWEST_PATHS, _NEAR_THE_LIMIT = 8, 0.85
# The rank correlation of a step's size with the level. Coordinates, which come in pairs, often show a slight one.
_GROWING = (0.1, 0.4)


def steps_of(data: Trajectories, lag: int = 1) -> np.ndarray:
    """Return the change over so many rows from each row, which is NaN across the end of a path."""
    rows = data._rows
    changes = np.full(rows.shape, np.nan)
    changes[:-lag] = rows[lag:] - rows[:-lag]
    changes[(data._ends.repeat(data._lengths) - np.arange(len(rows))) <= lag] = np.nan
    return changes.reshape(-1, data.dim)


def amounts(data: Trajectories, coordinates: bool = True) -> np.ndarray:
    """Return which columns are amounts: never below zero, and moving less when small. Pixel coordinates are not.

    The evidence must be stronger if the columns may be `coordinates`.
    """
    if data.dim in (2, 3) and len(data) >= thresholds.FEW_INDIVIDUALS and np.ptp(data._lengths):
        # Tracks that come and go are of positions.
        return np.zeros(data.dim, dtype=bool)
    flags, positive = [], np.nanmin(data._rows.reshape(-1, data.dim), axis=0) >= 0
    for values, steps in zip(data._rows.reshape(-1, data.dim).T, steps_of(data).T, strict=True):
        known = np.isfinite(steps)
        if known.sum() < 8 or np.nanmin(values) < 0:
            flags.append(False)
            continue
        levels, sizes = (values + steps / 2)[known], abs(steps[known])
        ranks = np.argsort(np.argsort([levels, sizes], kind="stable"))
        correlation = np.asarray(np.corrcoef(ranks))[0, 1]
        flags.append(correlation > max(_GROWING[coordinates and data.dim > 1], 3 / np.sqrt(len(levels))))
    # A few slow tracks can seem to grow along one axis by chance, but hardly along all.
    return np.array(flags) & (data.dim not in (2, 3) or np.array(flags)[positive].all())


def part_of(data: Trajectories, values: int, longest: int) -> Trajectories:
    """Return whole paths from all over the data, or the beginnings of a few, with about so many values."""
    rows = max(values // data._rows[0].size, 100)
    if len(data._rows) <= rows and data._lengths.max() <= longest:
        return data
    count = int(np.clip(rows / data._lengths.mean(), min(_FEWEST_PATHS, len(data)), len(data)))
    chosen = ((np.arange(count) + 0.5) * len(data) / count).astype(int)
    lengths = np.minimum(data._lengths[chosen], min(longest, max(2 * rows // count, 100)))
    starts = data._starts[chosen]
    part = data._stretches(starts, starts + lengths)
    return part._changed(_whole=data._whole and data._whole._stretches(starts, starts + lengths))


def _sizes(data: Trajectories, lag: int) -> np.ndarray:
    """Return the spread of each column, and the root mean square of its changes over one row and over `lag` rows."""
    # NumPy sums along a long last axis many times as fast as down a few columns.
    tables = np.array(
        [own.T for own in (data._rows.reshape(-1, data.dim), steps_of(data), steps_of(data, lag))]
    )
    counts = np.isfinite(tables).sum(axis=2)
    tables[0] -= np.nansum(tables[0], axis=1, keepdims=True) / counts[0, :, None]
    tables[np.isnan(tables)] = 0
    return np.sqrt(np.einsum("ijk,ijk->ij", tables, tables) / counts)


def _memory_of(data: Trajectories) -> int:
    """Return the lag, in rows, over which the data lose half their correlation, or a quarter of a path."""
    lag, longest = 2, np.median(data._lengths.repeat(data._lengths)) / 4
    while 2 * lag <= longest and not np.any((sizes := _sizes(data, lag))[2] > sizes[0]):
        lag *= 2
    return lag


@np.errstate(all="ignore")
def misbehaviour(result: Fit, data: Trajectories, choosing: bool = False) -> list[Finding]:
    """Return the ways in which resimulations differ from the data.

    For `choosing` a model the runs are longer, and gaps that chance could explain are listed too, as not sure.
    """
    longest = _STEPS_IN_NUMPY if dense_form(result.model) else _VALUES_TO_CHOOSE
    # A model with hidden states must be smoothed before it can start, and takes substeps.
    share = 4 if result.model._template.observed else 1
    values = min(_VALUES_TO_CHOOSE // share if choosing else _VALUES, _SUBSTEPS // substeps_of(result, True))
    data = part_of(data, values, longest)
    try:
        runs = resimulate(result, data, _REPEATS)
    except SdelangError as error:
        return [Finding("unstable", f"The model could not be run again. {error}")]
    return [finding for finding in _findings(result, data, runs, choosing) if finding.sure or choosing]


def _findings(result: Fit, data: Trajectories, runs: list[Trajectories], choosing: bool) -> Findings:
    paths, names = data._particles_as_paths(), [data._column_name(k) for k in range(data.dim)]
    ends = paths._first_known(paths._rows, last=True)
    if not result.model._template.at_walls("absorb").any():
        finite: Any = np.isfinite([run._particles_as_paths()._rows[ends] for run in runs]).all(axis=2)
    else:
        # Such paths may end early, so only a far excursion shows a blow-up.
        width = np.nanmax(paths._rows, axis=0) - np.nanmin(paths._rows, axis=0)
        finite = np.array(
            [
                [not np.any(abs(run._rows - np.nanmean(paths._rows, axis=0)) > 100 * width + 1e-300)]
                for run in runs
            ]
        )
    if (lost := 1 - finite.all(axis=1).mean()) > thresholds.LOST_RUNS + 1e-9:
        yield Finding(
            "unstable",
            f"{lost:.0%} of its simulations blow up, so the formula holds only among the data. Use a lower degree, "
            'or transform="log" or "sqrt" for positive data.',
        )
        return
    negative = np.zeros(data.dim)
    for k in np.flatnonzero(amounts(data)):
        negative[k] = np.mean([(run._rows[..., k] < 0).any() for run in runs])
    if negative.max() > thresholds.LOST_RUNS + 1e-9:
        yield Finding(
            "domain",
            f"{negative.max():.0%} of its simulations take {names[negative.argmax()]} below zero, where the data "
            'never go. Use transform="log" or "sqrt", or declare bounds.',
        )
    lag = _memory_of(data)
    logs = np.log([_sizes(run, lag) for run in runs] / _sizes(data, lag))
    logs = np.where(np.isfinite(logs), logs, 0.0)
    gaps, limits = (
        np.median(logs, axis=0),
        np.log([[thresholds.SPREAD_FACTOR], [thresholds.STEP_FACTOR], [thresholds.SPREAD_FACTOR]]),
    )
    excess = abs(gaps) / limits
    sure = (excess > 1) & (abs(gaps) > thresholds.RUN_ERRORS * logs.std(axis=0))
    # Runs that wander without bound scatter too widely for that test. At twice the limit, two deviations suffice.
    sure |= choosing & (excess > 2) & (abs(gaps) > 2 * logs.std(axis=0))
    # Another twenty runs would give a somewhat different median, so a gap near the limit is listed too.
    if excess.max() > _NEAR_THE_LIMIT:
        kind, k = np.unravel_index(np.argmax(excess * (sure if sure.any() else 1)), excess.shape)
        what = ("spread", "size of a step", f"change over {lag} steps, and so the correlation time,")[kind]
        cause = (
            "The formula lacks something that the data have."
            if sure.any()
            else "One record this short may differ so by chance."
        )
        yield Finding(
            "spread",
            f"In its simulations the {what} of {names[k]} is {np.exp(gaps[kind, k]):.2g} times the data's. {cause} "
            "See sl.plot.overview.",
            sure=bool(sure.any()),
        )


def with_findings(result: Fit, findings: list[Finding]) -> Fit:
    """Return the fit with these flags too. One that blows up says so first."""
    old = list(zip(result.diagnostics.flags, result.diagnostics.advice, strict=True))
    pairs = sorted(
        [*old, *((f.flag, f.cause) for f in findings if f.flag not in result.diagnostics.flags)],
        key=lambda pair: pair[0] != "unstable",
    )
    flags, advice = zip(*pairs, strict=True) if pairs else ((), ())
    return replace(result, diagnostics=replace(result.diagnostics, flags=flags, advice=advice))
