"""The law of an innovation: normal, or Student's where the tails are so heavy that one point would decide a fit."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special


class InnovationLaw(NamedTuple):
    """Student's law of unit variance with so many degrees of freedom. Infinitely many make it normal."""

    tails: float = math.inf

    @np.errstate(all="ignore")
    def losses(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the negative log-densities. A variance of zero marks what does not count."""
        counts, tails = variances != 0, self.tails
        variances = variances + ~counts
        squares, constant = np.square(values) / variances, math.log(2 * math.pi)
        if tails < math.inf:
            squares = (tails + 1) * np.log1p(squares / (tails - 2))
            constant = math.log((tails - 2) * math.pi) + 2 * (
                math.lgamma(tails / 2) - math.lgamma((tails + 1) / 2)
            )
        squares += np.log(variances, out=variances)
        np.add(squares, constant, out=squares, where=counts)
        return np.multiply(squares, 0.5, out=squares)

    def scoring(self, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return weights and residuals for the recorded innovations and variances, which alternate on axis −2.

        With D the weighted derivatives of the records, the score is D times the residuals, and the information D Dᵀ.
        """
        values, variances = recorded[..., ::2, :], recorded[..., 1::2, :]
        precisions = (variances != 0) / np.where(variances != 0, variances, 1)
        # Student's law weighs large innovations down, and each one holds less information.
        inverse, standardised = 1 / self.tails, values * np.sqrt(precisions)
        shares = (1 + inverse) / (1 - 2 * inverse + inverse * standardised**2) if inverse else 1.0
        of_mean = math.sqrt((1 + inverse) / (1 + 3 * inverse) / (1 - 2 * inverse))
        of_variance = math.sqrt(0.5 / (1 + 3 * inverse))
        weights, residuals = np.empty_like(recorded), np.empty_like(recorded)
        weights[..., ::2, :], weights[..., 1::2, :] = of_mean * np.sqrt(precisions), of_variance * precisions
        residuals[..., ::2, :] = shares * standardised / of_mean
        residuals[..., 1::2, :] = (1 - shares * standardised**2) / (2 * of_variance)
        return weights, residuals

    def as_normal(self, scaled: np.ndarray) -> np.ndarray:
        """Return innovations of unit variance, sent through this law and back through the normal one."""
        if self.tails == math.inf:
            return scaled
        lower = special.stdtr(self.tails, -abs(scaled) * math.sqrt(self.tails / (self.tails - 2)))
        return -np.sign(scaled) * special.ndtri(lower)


# The fewest degrees of freedom at which the variance is well defined, and those that count as nearly normal.
NORMAL, HEAVY, _LIGHT = InnovationLaw(), InnovationLaw(4.0), InnovationLaw(10.0)


def has_heavy_tails(values: np.ndarray, variances: np.ndarray) -> bool:
    """Return whether the heavy law fits these innovations clearly better than the light one, each at its best scale."""
    scaled = values[variances > 0] / np.sqrt(variances[variances > 0])
    sizes = np.geomspace(0.1, 3, 40)[:, None] * np.mean(scaled**2) * np.ones_like(scaled)
    heavy, light = (law.losses(scaled, sizes).sum(axis=1).min() for law in (HEAVY, _LIGHT))
    return bool(heavy < light - 5)
