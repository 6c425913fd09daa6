"""The bias that long steps put on each reported number. It follows from the fitted model, and needs no test.

Over a step the drift changes by Δt L f, where L is the generator, and Euler's likelihood sees half of that.
Likewise for Σ. The changes along the data estimate these, and the information carries them over to the coefficients.
"""

import math

import numpy as np

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.extensions import Linearised
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations, Reported
from sdelang.estimation.small_arrays import pairs_below, quantile, symmetric_pinv

_POINTS = 2048


def step_bias(
    innovations: Innovations, reported: Reported, local: Linearised | None, step: float
) -> Findings:
    """Yield the reported number that long steps bias most, if that matters."""
    assert innovations.derivatives is not None and innovations.runs is not None
    runs, (run, place, member) = innovations.runs, innovations.places
    points = local.points if local else np.arange(len(place))
    usable = np.flatnonzero(place[points] < runs.responses.shape[1])
    some = points[chosen := usable[:: len(usable) // _POINTS + 1]]
    now, later = ((run[some], place[some] + k, member[some]) for k in (0, 1))
    whitening, values = runs.whitening[now], innovations.counted[:, some]
    pushed = np.einsum("nij,nj->in", whitening, runs.responses[now]) * np.sqrt(
        runs.steps[now[0], now[1], 0, 0]
    )
    sizes = [1 / np.einsum("nij,nij->in", matrix, matrix) for matrix in (whitening, runs.whitening[later])]
    growth = ((sizes[1] - sizes[0]) / sizes[0]).clip(-1, 4) / 2
    first, second = pairs_below(len(values))
    crossed = (values[first] * pushed[second] + values[second] * pushed[first]) / 2
    shifts = np.nan_to_num(np.vstack([pushed / 2, (growth + values * pushed) / math.sqrt(2), crossed]))
    design = local.design[..., chosen] if local else innovations.derivatives(reported.directions, some)
    # One point at which the fitted Σ nearly vanishes would decide a sample.
    leverages = np.einsum("qrn,qrn->n", design, design)
    design = design / np.sqrt(np.maximum(leverages / (3 * quantile(leverages, 0.99) + 1e-300), 1))
    flat = design.reshape(len(design), -1)
    parts = reported.loadings @ symmetric_pinv(flat @ flat.T, 1e-9) @ np.einsum("qrn,rn->qn", design, shifts)
    bias, stderrs = parts.sum(axis=1), np.linalg.norm(reported.loadings, axis=1)
    # On all the data the scores sum to zero, and so does the sampling error of this estimate.
    doubt = np.linalg.norm(parts, axis=1) * math.sqrt(max(1 - len(some) / innovations.source.count, 0))
    floors = np.where(abs(reported.values) > thresholds.DISTINCT * stderrs, 0, reported.least)
    limits = np.max(
        [
            thresholds.BIAS_IN_ERRORS * stderrs,
            thresholds.BIAS_SHARE * abs(reported.values),
            floors,
            3 * doubt,
        ],
        axis=0,
    )
    if len(biased := np.flatnonzero(abs(bias) > limits)):
        k = biased[np.argmax(abs(bias[biased]) / stderrs[biased])]
        share = (
            np.where(abs(bias) > thresholds.GLARING * stderrs, 1, thresholds.WARNING_FACTOR) * reported.least
        )
        gross = thresholds.WARNING_FACTOR * np.max(
            [stderrs, thresholds.BIAS_SHARE * abs(reported.values), share], axis=0
        )
        others = f", and {len(biased) - 1} more" if len(biased) > 1 else ""
        yield Finding(
            "coarse",
            f"In a continuous process, steps of {step:.3g} bias {reported.labels[k]} by about {bias[k]:+.2g}, which is "
            f"{abs(bias[k]) / stderrs[k]:.2g} standard errors{others}.",
            remedies.LONG_STEPS,
            # Data that were simulated by Euler's method at this very step have no such bias.
            sure=bool(np.any(abs(bias) > np.maximum(limits, gross))),
        )
