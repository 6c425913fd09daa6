"""Records that are too short: for their own time scale, or for any check."""

import numpy as np

from sdelang.estimation.diagnostics import thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations


def too_short(innovations: Innovations, estimated: bool) -> Findings:
    count, drift = innovations.source.count, innovations.expected
    if count < thresholds.FEWEST_INCREMENTS:
        yield Finding(
            "few", f"{count} increments are too few to check the fit, or to trust its errors. Use more data."
        )
    paths = (
        thresholds.MANY_PATHS
        if innovations.paths is None
        else len(np.unique(innovations.paths[:, :: innovations.paths.shape[1] // 64 + 1]))
    )
    if (
        not estimated
        or paths >= thresholds.MANY_PATHS
        or innovations.by_mode
        or innovations.runs is None
        or drift.shape[1] < thresholds.FEWEST_INCREMENTS
    ):
        return
    plain = innovations.at_places(innovations.runs.drift)
    noisy = [k for k in range(len(plain)) if k not in innovations.noise_free][: len(drift)]
    signals = drift.var(axis=1) * count
    # A fitted centre leaves residuals that sum to zero.
    centred = abs(innovations.counted.sum(axis=1)) < 0.05 * np.sqrt(drift.shape[1])
    limits = np.where(centred, thresholds.WEAK_RATE, thresholds.WEAK_RATE_WITHOUT_CENTRE)
    for k, signal, limit, size in zip(
        noisy, signals, limits, np.mean(drift * drift, axis=1) * count, strict=False
    ):
        if np.ptp(plain[k]) > 1e-9 * abs(plain[k]).max() and 1e-6 * size < signal < limit:
            yield Finding(
                "short",
                f"The record is too short for the time scale of {innovations.names[k]}. A random walk often shows a "
                "restoring force as strong as this one, and a true one comes out too large. Use a longer record.",
            )
            return
