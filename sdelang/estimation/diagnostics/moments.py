"""The variance, skewness and kurtosis of the innovations, beside those of a standard normal."""

import math
from typing import NamedTuple

import numpy as np

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations


class Moments(NamedTuple):
    """Each is that of the state in which it is furthest from a normal's."""

    variance_ratio: float = 1.0
    skewness: float = 0.0
    excess_kurtosis: float = 0.0
    outliers: float = 0.0  # the share beyond 5 standard deviations

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Return the moments of (states, points)."""
        scaled = (values - values.mean(axis=1, keepdims=True)) / (values.std(axis=1, keepdims=True) + 1e-300)
        squares = scaled * scaled
        ratio = max(np.mean(values * values, axis=1), key=lambda variance: abs(np.log(variance)))
        worst = (
            max(power.mean(axis=1), key=abs)
            for power in (squares * scaled, squares * squares - 3, squares > 25)
        )
        return cls(float(ratio), *map(float, worst))


def not_normal(innovations: Innovations, moments: Moments, count: int, widened: bool) -> Findings:
    ratio, skewness, kurtosis, outliers = moments
    chance = thresholds.SIGNIFICANT * math.sqrt(innovations.first_free_lag / count)
    if "variance" in innovations.checks and abs(
        math.log(ratio or 1e-300)
    ) > thresholds.LOG_VARIANCE + chance * math.sqrt(2 + max(kurtosis, 0)):
        yield Finding(
            "variance",
            (
                f"The residuals have {ratio:.3g} times the model's variance, so the error bars are off by a factor of "
                f"about {math.sqrt(ratio):.2g}. Let the fit estimate the noise, or give it a larger space."
            ),
        )
    if kurtosis > thresholds.KURTOSIS + chance * math.sqrt(24):
        effect = f"the errors of the noise are about {math.sqrt(1 + kurtosis / 2):.1f} times too small"
        if innovations.robust_errors or widened:
            effect = "simulations will lack them"
        yield Finding(
            "tails",
            f"The residuals have heavy tails (excess kurtosis {kurtosis:.3g}), "
            f"from jumps or from a noise that varies more than its space allows. So {effect}.",
        )
    elif abs(skewness) > thresholds.SKEWNESS + chance * math.sqrt(6):
        yield Finding(
            "skew",
            f"The residuals are skewed ({skewness:.2f}). Look for jumps, a boundary, or steps that are too long.",
        )
    if (
        outliers * count >= 2 or kurtosis > thresholds.OUTLIER_KURTOSIS
    ) and outliers > thresholds.OUTLIER_SHARE:
        yield Finding(
            "outliers",
            f"{outliers:.2%} of the residuals lie beyond 5 standard deviations, and do not come straight back.",
            remedies.OUTLIERS,
        )
