"""Telling stray points from jumps: a stray goes out and comes straight back, and a jump stays."""

import math
from dataclasses import replace

import numpy as np

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations
from sdelang.estimation.small_arrays import quantile


def robustly_scaled(innovations: Innovations) -> np.ndarray:
    counted = innovations.counted
    sizes = quantile(abs(counted[:, :: counted.shape[1] // 1024 + 1]), 0.8) / 1.2816
    return innovations.values / np.where(sizes > 0, sizes, np.inf)


def without_outliers(innovations: Innovations) -> Innovations:
    """Return the innovations without the far ones, and without their neighbours, which share a point with them."""
    far = (abs(robustly_scaled(innovations)) > thresholds.FAR).any(axis=-1, keepdims=True)
    keep = innovations.keep & ~(far | np.roll(far, 1, axis=1) | np.roll(far, -1, axis=1))
    return replace(innovations, values=innovations.values * keep, keep=keep)


def stray_points(innovations: Innovations) -> Findings:
    if "strays" not in innovations.checks:
        return
    scaled, span = robustly_scaled(innovations), innovations.steps_spanned
    out, back = scaled[:, :-span], scaled[:, span:]
    far = np.nonzero(abs(out) > thresholds.FAR)
    if not len(far[0]):
        return
    out, back = out[far], back[far]
    # A filter follows a stray only in part, so its way back is shorter.
    answered = abs(back) > np.maximum(thresholds.FAR / (1 if innovations.runs else 2), abs(out) / 3)
    returns, onward = answered & (out * back < 0), np.count_nonzero(answered & (out * back > 0))
    share = np.sum(out[returns] ** 2 + back[returns] ** 2) / np.sum(scaled**2)
    count = len(np.unique(np.ravel_multi_index(far[:3], scaled.shape[:3])[returns]))
    if (
        np.count_nonzero(returns) > onward + 3 * math.sqrt(onward)
        and share > thresholds.STRAY_SHARE
        and count > thresholds.STRAYS_AMONG_FAR * len(out) / scaled.shape[-1]
    ):
        yield Finding(
            "strays",
            f"{count / np.count_nonzero(innovations.keep):.2%} of the points go far out and come straight "
            f"back, as errors of tracking do. They make up {share:.0%} of the noise, and fake a restoring force.",
            remedies.STRAYS,
        )
