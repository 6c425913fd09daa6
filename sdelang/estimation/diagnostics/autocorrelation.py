"""The sample autocorrelation of the innovations, which shows measurement noise and memory.

See the NIST/SEMATECH e-Handbook of Statistical Methods, section 1.3.3.1.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from sdelang.estimation.diagnostics import remedies, thresholds
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.innovations import Innovations

LAGS = 10


class Autocorrelation(NamedTuple):
    """(lags, states). The errors do not assume that the noise is of even size."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def worst(self) -> np.ndarray:
        """The values of the most correlated state, with NaN at the lags that no path reaches."""
        values = self.values[:, np.argmax(abs(self.values).max(axis=0))]
        return np.where(self.errors.any(axis=1), values, np.nan)

    def beyond(self, lags: slice, size: float, signs: tuple[int, ...], chance: float) -> float | None:
        """Return the largest sum over these lags that has one of the signs, and is beyond both `size` and `chance`."""
        total = self.values[lags].sum(axis=0)
        error = np.sqrt(np.sum(self.errors[lags] ** 2, axis=0)) * -special.ndtri(
            chance / len(total) / len(signs)
        )
        beyond = total[abs(total) > np.maximum(size, error)].tolist()
        return max((own for own in beyond if math.copysign(1, own) in signs), key=abs, default=None)


def autocorrelation(innovations: Innovations, lags: int = LAGS) -> Autocorrelation:
    runs, length, members, dim = innovations.values.shape
    # With time last and the gaps as zeros, each sum is one product of two slices.
    present, centred = np.zeros((runs, members, length + 1), bool), np.zeros((dim, runs, members, length + 1))
    present[..., :-1] = innovations.keep[..., 0].swapaxes(1, 2)
    centred[..., :-1] = innovations.values.transpose(3, 0, 2, 1)
    joined = present = present.ravel()
    centred = (centred.reshape(dim, -1) - innovations.counted.mean(axis=1, keepdims=True)) * present
    (values, errors), counts = np.zeros((2, lags, dim)), np.ones((lags, 1))
    for lag in range(1, min(lags + 1, length)):
        # Only pairs with no gap or end of a path between them.
        joined = joined[:-1] & present[lag:]
        products = centred[:, lag:] * centred[:, :-lag]
        products *= joined
        counts[lag - 1] = np.count_nonzero(joined) or 1
        values[lag - 1], errors[lag - 1] = products.sum(axis=1), np.einsum("ij,ij->i", products, products)
    scales = counts * (innovations.counted.var(axis=1) + 1e-300)
    # Overlapping windows make neighbouring lags move together.
    return Autocorrelation(values / scales, np.sqrt(errors * innovations.first_free_lag) / scales)


def correlated(innovations: Innovations, acf: Autocorrelation) -> Findings:
    """Yield measurement noise, blur or memory. Residuals that meet at a point share its error, with opposite signs."""
    span, each_test = innovations.steps_spanned, thresholds.EACH_MEMORY_TEST
    meeting, later, soon = slice(span - 1, span), slice(span, None), slice(span, span + 2)
    # A fit that allows for measurement noise leaves its correlation in the residuals.
    exact = "measurement noise" in innovations.checks or innovations.runs is None
    doubt = thresholds.DOUBT if span == 1 else thresholds.SURE
    if exact and (negative := acf.beyond(meeting, thresholds.NEIGHBOURS, (-1,), doubt)):
        found = f"Successive residuals are anticorrelated ({negative:.2f})"
        sure = acf.beyond(meeting, thresholds.NEIGHBOURS, (-1,), thresholds.SURE) is not None
        if innovations.fitted_errors:
            cause = (
                "which the fitted errors of measurement do not explain. In a short record that may be chance."
            )
            yield Finding("memory", f"{found}, {cause}", remedies.MEMORY, sure)
        else:
            cause = "the sign of measurement noise. It inflates Σ and distorts the drift."
            yield Finding("noisy", f"{found}, {cause}", remedies.MEASUREMENT_NOISE, sure)
    # Noise with a correlation ρ adds 2ρ to the fitted drift, which leaves as much in all at the later lags.
    echo = 2 * abs(min(acf.values[meeting].min(), 0)) if exact else 0.0
    if exact:
        near = acf.beyond(meeting, thresholds.NEIGHBOURS, (1,), doubt / 2)
    else:
        near = acf.beyond(meeting, thresholds.MEMORY, (1,), each_test)
    far = acf.beyond(later, thresholds.MEMORY + echo, (-1, 1), each_test)
    if near:
        # At the next two lags full blur leaves nothing, and a memory as strong leaves ρ² + ρ³. The limit lies midway.
        midway = (thresholds.FULL_BLUR**2 + thresholds.FULL_BLUR**3) / 2
        far = far or acf.beyond(soon, midway + echo, (-1, 1), doubt)
    else:
        far = far or acf.beyond(soon, thresholds.MEMORY + echo, (-1, 1), each_test)
    if near and not far and exact and span == 1 and acf.values[0].max() <= thresholds.FULL_BLUR:
        yield Finding(
            "blur",
            f"Successive residuals are correlated ({near:.2f}) and later ones are not, as when each value is an "
            f"average over an exposure. That makes Σ about {2 * near / (1 + 2 * near):.0%} too small.",
            remedies.BLUR,
            sure=acf.beyond(meeting, thresholds.MEMORY, (1,), each_test) is not None,
        )
    elif near or far:
        where = f"{near:.2f} from one to the next" if near else f"{far:.2f} in all over the following lags"
        yield Finding(
            "memory",
            f"The residuals are correlated ({where}), so the data have memory that the model lacks: "
            "inertia, a hidden variable, or a drift outside its space.",
            remedies.MEMORY,
            sure=bool(far) or (near or 0) > thresholds.MEMORY,
        )
