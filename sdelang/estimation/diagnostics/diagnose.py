"""Running the checks, and deciding which of their findings to report."""

import math
from collections.abc import Sequence

import numpy as np

from sdelang.estimation.combinations import Method
from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.autocorrelation import LAGS, autocorrelation, correlated
from sdelang.estimation.diagnostics.coverage import coverage
from sdelang.estimation.diagnostics.data_checks import mismatches
from sdelang.estimation.diagnostics.edges import undeclared_walls
from sdelang.estimation.diagnostics.extensions import Linearised, missing_terms
from sdelang.estimation.diagnostics.homogeneity import inhomogeneous
from sdelang.estimation.diagnostics.lack_of_fit import lack_of_fit
from sdelang.estimation.diagnostics.moments import Moments, not_normal
from sdelang.estimation.diagnostics.outliers import stray_points, without_outliers
from sdelang.estimation.diagnostics.record import FLAGS, SERIOUS, Diagnostics, Finding
from sdelang.estimation.diagnostics.record_length import too_short
from sdelang.estimation.diagnostics.step_bias import step_bias
from sdelang.estimation.diagnostics.step_size import (
    changing_noise,
    fastest_rate,
    mean_step,
    pauses,
    too_coarse,
)
from sdelang.estimation.innovations import Innovations, Reported
from sdelang.estimation.notes import Note

# A fault leaves patterns that would pass for others. Only those are left out.
_FORMS = ("drift", "noise", "paths", "time", "short", "walls")
_SHAPES = ("tails", "skew", "outliers", "variance")
_ECHOES = {
    "wrapped": ("strays", "noisy", "memory", "coarse", *_FORMS, *_SHAPES),
    "rounded": ("strays", "noisy", "memory", "coarse", *_FORMS, *_SHAPES),
    "strays": ("memory", "blur", "coarse", *_FORMS, *_SHAPES),
    "pauses": ("coarse", "drift", "noise", "short", "time", "paths"),
    "walls": ("coarse", "drift", "noise", "short", "paths", "time", "skew"),
    "input": ("memory", "drift", "time"),
    "memory": ("drift", "noise", "time", "short"),
    "noisy": ("drift",),
    "paths": ("short",),
}
_CONDITIONING = (
    "Some terms are nearly combinations of the others. Their coefficients mean little one by one, "
    "though their sum may be well determined."
)


@np.errstate(all="ignore")
def diagnose(
    innovations: Innovations,
    method: Method,
    variance_inflation: float,
    reported: Reported | None,
    known: Sequence[Finding],
    widened: bool,
) -> tuple[Diagnostics, list[Note]]:
    """Return the checks, and the advice that deserves a warning. `known` is what the fit itself has found."""
    values, rate, step = innovations.counted, fastest_rate(innovations), mean_step(innovations.source)
    count = values.shape[1] if values.size else 0
    findings = [*known, *mismatches(innovations), *pauses(innovations, rate)]
    correlations, moments, faint = np.zeros(LAGS), Moments(), False
    coarse = list(too_coarse(innovations, rate, step))
    if count > 2 and values.any():
        acf, moments = autocorrelation(innovations), Moments.of(values)
        correlations, strays = acf.worst, list(stray_points(innovations))
        # Strays pass for measurement noise, so that is looked for among the other points.
        findings += [
            *strays,
            *correlated(innovations, autocorrelation(without_outliers(innovations)) if strays else acf),
        ]
        local = Linearised.of(innovations, reported)
        findings += missing_terms(innovations, local)
        findings += [*changing_noise(innovations), *lack_of_fit(innovations), *undeclared_walls(innovations)]
        findings += [*not_normal(innovations, moments, count, widened), *inhomogeneous(innovations, local)]
        findings += too_short(innovations, reported is not None)
        faint = acf.values[0].min() > thresholds.CLEARLY_NOISY
        computable = (
            innovations.derivatives
            and "step bias" in innovations.checks
            and rate * step < thresholds.GROSS_STEP
        )
        if reported and computable:
            coarse = list(step_bias(innovations, reported, local, step)) or (
                coarse if rate * step > thresholds.LONG_STEP else []
            )
    if variance_inflation > thresholds.MOST_INFLATION:
        findings.append(Finding("conditioning", _CONDITIONING))
    findings = _without_echoes([*findings, *coarse], faint)
    advice = [Note(method.advised(finding.cause, finding.remedies), finding.flag) for finding in findings]
    covered, gaps = coverage(innovations.arguments)
    diagnostics = Diagnostics(
        flags=tuple(finding.flag for finding in findings),
        advice=tuple(note.text for note in advice),
        sample=count,
        autocorrelation=correlations,
        first_free_lag=innovations.first_free_lag,
        **moments._asdict(),
        time_scale=1 / rate if rate else math.inf,
        step_ratio=rate * step,
        variance_inflation=variance_inflation,
        covered=covered,
        gaps=gaps,
    )
    return diagnostics, [
        note
        for note, finding in zip(advice, findings, strict=True)
        if finding.sure and finding.flag in SERIOUS
    ]


def _without_echoes(findings: Sequence[Finding], faint: bool) -> list[Finding]:
    """Return one finding for each flag, in the order to mend them, without those that another fault explains."""
    by_flag = {finding.flag: finding for finding in sorted(findings, key=lambda finding: finding.sure)}
    echoes = _ECHOES
    if {"noisy", "paths"} <= by_flag.keys() and not by_flag["paths"].sure:
        # Errors of measurement also pull a path back to its own past.
        del by_flag["paths"]
    if faint:
        # A faint anticorrelation may itself be the echo: of a wall, or of a drift that is missed.
        echoes = echoes | {"noisy": (), "walls": (*_ECHOES["walls"], "noisy"), "paths": ("noisy", "short")}
    elif "noisy" in by_flag:
        # Errors of measurement bounce at every edge, and pull every path to its own mean.
        by_flag = {flag: finding for flag, finding in by_flag.items() if flag not in ("walls", "paths")}
    for flag in FLAGS:
        if flag in by_flag and by_flag[flag].sure:
            by_flag = {
                other: finding for other, finding in by_flag.items() if other not in echoes.get(flag, ())
            }
    # A faint correlation is seldom the first thing to mend.
    ordered = (by_flag[flag] for flag in FLAGS if flag in by_flag)
    return sorted(ordered, key=lambda finding: finding.flag in ("blur", "memory") and not finding.sure)
