"""Signs that a fit's assumptions fail. Each is judged by what it does to the reported numbers."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdelang.estimation.combinations import Remedy
from sdelang.terminal import for_printing

# What is wrong, in a few words for each flag. Those that should be mended first come first.
FLAGS = {
    "input": "an undeclared input",
    "ill-posed": "an ill-posed equation",
    "edges": "the data do not meet the boundary condition",
    "modes": "the answer hangs on the number of modes",
    "scale": "the answer hangs on the scale",
    "wrapped": "a state wraps around",
    "equation": "an equation without noise does not hold",
    "pauses": "long pauses",
    "strays": "stray points",
    "rounded": "coarse rounding",
    "walls": "a wall",
    "paths": "paths that differ",
    "noisy": "measurement noise",
    "memory": "memory or inertia",
    "blur": "exposure blur",
    "coarse": "steps too coarse",
    "outliers": "jumps",
    "unstable": "simulations blow up",
    "domain": "simulations go below zero",
    "spread": "simulations do not move like the data",
    "drift": "the drift has another form",
    "noise": "the noise has another form",
    "time": "change over time",
    "variance": "the noise is of the wrong size",
    "tails": "heavy tails",
    "skew": "skewed residuals",
    "short": "a record too short for its time scale",
    "few": "too few data to tell",
    "rivals": "another formula may fit as well",
    "conditioning": "nearly dependent terms",
}

# These flags bias the estimates themselves. Once they are beyond doubt, they are also raised as warnings.
SERIOUS = ("wrapped", "equation", "pauses", "strays", "rounded", "walls", "noisy", "memory", "blur", "coarse")
# These leave the formula unbiased, so they are printed as remarks.
REMARKS = ("tails", "skew", "few", "rivals", "conditioning")


class Finding(NamedTuple):
    flag: str  # a key of FLAGS
    cause: str
    remedies: tuple[Remedy, ...] = ()
    sure: bool = True
    wall: tuple[str, tuple[float | None, ...], str] | None = (
        None  # the state, the bounds and the kind that mend it
    )


Findings = Iterator[Finding]


def _span(low: float, high: float) -> str:
    """Return the range in words, with enough digits to tell the ends apart."""
    size = max(abs(low), abs(high))
    digits = 3 + max(int(math.log10(size / (high - low))), 0) if high > low else 3
    return f"{low:.{digits}g} to {high:.{digits}g}"


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """Checks on the standardised residuals of a sample of a fit's increments. Print it for all of them.

    Where there are several states, each number is that of the worst.

    Attributes
    ----------
    clean : bool
        Whether no check failed.
    flags, advice : tuple of str
        A word for each failed check, and what to do about it.
    summary : str
        The verdict and the next thing to try, as a fit prints them.
    sample : int
        The increments that were looked at.
    autocorrelation : ndarray
        At lags 1 to 10, with NaN where the paths are too short.
    first_free_lag : int
        From which it should vanish. The residuals of a corrected fit overlap, or share an error.
    variance_ratio, skewness, excess_kurtosis : float
        Of the residuals. They should be 1, 0 and 0.
    outliers : float
        The share beyond 5 standard deviations.
    time_scale, step_ratio : float
        The fastest time scale of the fitted drift, and the step over it.
    variance_inflation : float
        The most that a coefficient's variance grows because other terms resemble it.
    covered, gaps : dict
        For each variable, the range of 99% of the data, and the thin stretches inside it.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> data = sl.simulate(model.subs({k: 2, s: 0.5}), 0, t_end=100, dt=0.01, paths=50, seed=0)
    >>> result = sl.fit(model, data)
    >>> result.diagnostics.flags, round(result.diagnostics.time_scale, 1)
    ((), 0.5)
    """

    flags: tuple[str, ...]
    advice: tuple[str, ...]
    sample: int
    autocorrelation: np.ndarray
    first_free_lag: int
    variance_ratio: float
    skewness: float
    excess_kurtosis: float
    outliers: float
    time_scale: float
    step_ratio: float
    variance_inflation: float
    covered: dict[str, tuple[float, float]]
    gaps: dict[str, tuple[tuple[float, float], ...]]

    @property
    def clean(self) -> bool:
        return not self.flags

    @property
    @for_printing
    def summary(self) -> str:
        if self.clean:
            unchecked = self.sample and np.isnan(self.autocorrelation[self.first_free_lag - 1])
            return "checks: clean" + (
                ", but the paths are too short to check for measurement noise or memory" if unchecked else ""
            )
        faults, remarks = (
            [flag for flag in self.flags if (flag in REMARKS) == kind] for kind in (False, True)
        )
        first, second = (", ".join(FLAGS[flag] for flag in flags) for flags in (faults, remarks))
        verdict = f"NOT CLEAN: {first}" if faults else "no fault that biases the formula"
        advice = self.advice[self.flags.index((faults or remarks)[0])]
        return f"checks: {verdict}" + (f"; remarks: {second}" if remarks else "") + f"\n{advice}"

    def _with(self, findings: Sequence[Finding]) -> "Diagnostics":
        """Return the checks with these flags before the others."""
        advice = {own.flag: own.cause for own in findings}
        advice |= {
            flag: text for flag, text in zip(self.flags, self.advice, strict=True) if flag not in advice
        }
        return replace(self, flags=tuple(advice), advice=tuple(advice.values()))

    def _thin(self, most: int) -> str:
        places = [
            f"{name} outside {_span(low, high)}"
            + "".join(f" or in {_span(a, b)}" for a, b in self.gaps.get(name, ())[:most])
            for name, (low, high) in self.covered.items()
        ]
        shown = [*places[:most], "…"] if len(places) > most else places
        return f"\nfew data for {'; '.join(shown)}" if places else ""

    @for_printing
    def __repr__(self) -> str:
        rows = {
            "increments checked": f"{self.sample:,}",
            "autocorrelation, lags 1 to 10": " ".join(f"{value:z.2f}" for value in self.autocorrelation),
            "variance over the model's": f"{self.variance_ratio:.3g}",
            "skewness, excess kurtosis": f"{self.skewness:z.2f}, {self.excess_kurtosis:z.2f}",
            "beyond 5 standard deviations": f"{self.outliers:.3%}",
            "fastest time scale": f"{self.time_scale:.3g}; a step is {self.step_ratio:.2g} of it"
            if self.step_ratio
            else "none: the drift is flat",
            "largest variance inflation": f"{self.variance_inflation:.3g}",
        }
        table = "\n".join(f"{label:<31}{value}" for label, value in rows.items())
        return "\n".join([table + self._thin(100), *(self.advice or ["No check failed."])])
