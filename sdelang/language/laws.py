"""Probability laws, for priors, starts, effects and observations. Their arguments are numbers or expressions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.primitives import IfPositive, Nearest
from sdelang.language.symbols import as_expression

__all__ = ["Binomial", "LogNormal", "NegativeBinomial", "Normal", "Poisson", "StudentT"]


@dataclass(frozen=True, repr=False)
class Law(ABC):
    """What the laws share."""

    _positive: ClassVar[tuple[str, ...]]  # the arguments that must be
    _lowest: ClassVar[float] = -math.inf  # of the values that it allows
    _in_scipy: ClassVar[
        tuple[str, str]
    ]  # its name in scipy.stats, and the arguments there in terms of its own
    _counts: ClassVar[bool] = False  # whether its values are whole numbers

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            what = f"The {name} of a {type(self).__name__}"
            object.__setattr__(self, name, value := as_expression(getattr(self, name), what))
            if value.is_number and not (value.is_real and (value > 0 or name not in self._positive)):
                raise ModelError(
                    f"{what} must be {'positive and ' * (name in self._positive)}finite; got {value}."
                )

    @property
    def _arguments(self) -> tuple[sp.Expr, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))

    @abstractmethod
    def _log_density(self, x: sp.Expr) -> sp.Expr:
        """Return the logarithm of the density at x."""

    @property
    @abstractmethod
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        """The mean and the variance of the normal law that stands in for it in a Gaussian filter."""

    def _drawn(self, normal: sp.Expr) -> sp.Expr:
        """Return the value at the same quantile as this standard normal one."""
        return Quantile(KINDS.index(type(self)), normal, *self._arguments)

    def _standardised(self, x: sp.Expr) -> sp.Expr:
        """Return the standard variable that corresponds to x."""
        return (x - self._moments[0]) / sp.sqrt(self._moments[1])

    def _weight(self, standard: sp.Expr) -> sp.Expr:
        """Return how hard the law pulls on this value of the standard variable, beside a normal one."""
        return sp.S.One

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(sp.sstr(a, full_prec=False) for a in self._arguments)})"


@dataclass(frozen=True, repr=False)
class Normal(Law):
    """The normal law.

    Parameters
    ----------
    mean, std : number or expression
        Its mean and its standard deviation.

    Examples
    --------
    >>> sl.laws.Normal(0, 2.5)
    Normal(0, 2.5)
    """

    mean: Any
    std: Any
    _positive, _in_scipy = ("std",), ("norm", "{0}, {1}")

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        return self.mean, self.std**2

    def _standardised(self, x: sp.Expr) -> sp.Expr:
        return (x - self.mean) / self.std

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        return -(self._standardised(x) ** 2) / 2 - sp.log(self.std * sp.sqrt(2 * sp.pi))


@dataclass(frozen=True, repr=False)
class LogNormal(Law):
    """The law of a positive number whose logarithm is normal.

    Parameters
    ----------
    median : number or expression
        Half of its values lie below this.
    sigma : number or expression
        The standard deviation of the logarithm.

    Examples
    --------
    >>> sl.laws.LogNormal(2, 0.5)
    LogNormal(2, 0.5)
    """

    median: Any
    sigma: Any
    _positive, _lowest, _in_scipy = ("median", "sigma"), 0.0, ("lognorm", "{1}, 0, {0}")

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        inflation = sp.exp(self.sigma**2)
        return self.median * sp.exp(self.sigma**2 / 2), self.median**2 * inflation * (inflation - 1)

    def _drawn(self, normal: sp.Expr) -> sp.Expr:
        return self.median * sp.exp(self.sigma * normal)

    def _standardised(self, x: sp.Expr) -> sp.Expr:
        return sp.log(x / self.median) / self.sigma

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        return -(self._standardised(x) ** 2) / 2 - sp.log(x * self.sigma * sp.sqrt(2 * sp.pi))


@dataclass(frozen=True, repr=False)
class StudentT(Law):
    """Student's law, which has heavier tails than the normal.

    Parameters
    ----------
    centre, scale : number or expression
        Its median, and the width of its peak.
    df : number or expression
        The degrees of freedom. The fewer, the heavier are the tails.

    Examples
    --------
    >>> sl.laws.StudentT(0, 1, 4)
    StudentT(0, 1, 4)
    """

    centre: Any
    scale: Any
    df: Any
    _positive, _in_scipy = ("scale", "df"), ("t", "{2}, {0}, {1}")

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        # Its own variance may be infinite. This one tells as much of the centre.
        return self.centre, self.scale**2 * (self.df + 3) / (self.df + 1)

    def _drawn(self, normal: sp.Expr) -> sp.Expr:
        return self.centre + self.scale * Quantile(KINDS.index(StudentT), normal, 0, 1, self.df)

    def _standardised(self, x: sp.Expr) -> sp.Expr:
        return (x - self.centre) / self.scale

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        half = (self.df + 1) / 2
        constant = (
            sp.loggamma(half) - sp.loggamma(self.df / 2) - sp.log(self.scale * sp.sqrt(sp.pi * self.df))
        )
        return constant - half * sp.log(1 + self._standardised(x) ** 2 / self.df)

    def _weight(self, standard: sp.Expr) -> sp.Expr:
        return (self.df + 1) / (self.df + standard**2)


def _times_log(count: sp.Expr, value: sp.Expr) -> sp.Expr:
    return IfPositive(count, count * sp.log(value), 0)


@dataclass(frozen=True, repr=False)
class Poisson(Law):
    """For `observe=`: the law of a count of independent events.

    Parameters
    ----------
    mean : number or expression
        Its mean, and so its variance.

    Examples
    --------
    >>> sl.laws.Poisson(3)
    Poisson(3)
    """

    mean: Any
    _positive, _lowest, _counts, _in_scipy = ("mean",), 0.0, True, ("poisson", "{0}")

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        return self.mean, self.mean

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        return _times_log(x, self.mean) - sp.Abs(self.mean) - sp.loggamma(x + 1)


@dataclass(frozen=True, repr=False)
class NegativeBinomial(Law):
    """For `observe=`: the law of a count that varies more than Poisson's.

    Parameters
    ----------
    mean, size : number or expression
        Its variance is mean + mean²/size.

    Examples
    --------
    >>> sl.laws.NegativeBinomial(3, 10)
    NegativeBinomial(3, 10)
    """

    mean: Any
    size: Any
    _positive, _lowest, _counts = ("mean", "size"), 0.0, True
    _in_scipy = "nbinom", "{1}, {1} / ({0} + {1})"

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        return self.mean, self.mean + self.mean**2 / self.size

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        ways = sp.loggamma(x + self.size) - sp.loggamma(self.size) - sp.loggamma(x + 1)
        odds = self.mean / self.size
        return ways + _times_log(x, odds) - (x + self.size) * sp.log(1 + sp.Abs(odds))


@dataclass(frozen=True, repr=False)
class Binomial(Law):
    """For `observe=`: the law of how many out of some trials succeed.

    Parameters
    ----------
    trials, p : number or expression
        Their number, which is rounded, and the chance of each.

    Examples
    --------
    >>> sl.laws.Binomial(20, 0.1)
    Binomial(20, 0.1)
    """

    trials: Any
    p: Any
    _positive, _lowest, _counts, _in_scipy = ("trials", "p"), 0.0, True, ("binom", "({0} + 0.5) // 1, {1}")

    @property
    def _moments(self) -> tuple[sp.Expr, sp.Expr]:
        return self.trials * self.p, self.trials * self.p * (1 - self.p)

    def _log_density(self, x: sp.Expr) -> sp.Expr:
        trials = Nearest(self.trials)
        ways = sp.loggamma(trials + 1) - sp.loggamma(trials - x + 1) - sp.loggamma(x + 1)
        possible = ways + _times_log(x, self.p) + _times_log(trials - x, 1 - self.p)
        return IfPositive(trials - x + sp.S.Half, possible, sp.Float(-1e308))


# A law of observation is a row of expressions, which begins with its place here. Saved files hold those.
KINDS: tuple[type[Law], ...] = Normal, LogNormal, StudentT, Poisson, NegativeBinomial, Binomial


def law_of(row: Sequence[sp.Expr]) -> Law:
    return KINDS[int(row[0])](*row[1:])


class Quantile(sp.Function):
    """`Quantile(kind, normal, *arguments)` is a law's value at the quantile of a standard normal one, by scipy."""

    method = "ppf({ndtr}({value}), {arguments})"

    def _pythoncode(self, printer: Any) -> str:
        (name, arguments), (value, *given) = KINDS[self.args[0]]._in_scipy, map(printer._print, self.args[1:])
        call = self.method.format(
            ndtr=printer._module_format("scipy.special.ndtr"),
            value=value,
            arguments=arguments.format(*(f"({text})" for text in given)),
        )
        return f"{printer._module_format('scipy.stats')}.{name}.{call}"

    _numpycode = _pythoncode


class Cumulative(Quantile):
    """`Cumulative(kind, value, *arguments)` is a law's chance of that value or a lower one."""

    method = "cdf({value}, {arguments})"


def is_law(given: Any) -> bool:
    return isinstance(given, Law) or hasattr(given, "pspace")


def as_law(given: Any, what: str, counts: bool = False) -> Law:
    """Return one of these laws, also from the same law of sympy.stats. Only some uses take laws of `counts`."""
    law, theirs = given, getattr(getattr(given, "pspace", None), "distribution", None)
    match type(theirs).__name__, getattr(theirs, "args", ()):
        case "NormalDistribution", (mean, std):
            law = Normal(mean, std)
        case "LogNormalDistribution", (mean, std):
            law = LogNormal(sp.exp(mean), std)
        case "StudentTDistribution", (df,):
            law = StudentT(0, 1, df)
        case "PoissonDistribution", (mean,):
            law = Poisson(mean)
        case "BinomialDistribution", (trials, p, 1, 0):
            law = Binomial(trials, p)
    allowed = [kind for kind in KINDS if counts or not kind._counts]
    if type(law) not in allowed:
        raise ModelError(
            f"{what} must be one of sl.laws: {', '.join(k.__name__ for k in allowed)}; got {given!r}."
        )
    return law
