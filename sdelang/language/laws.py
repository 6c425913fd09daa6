"""Probability laws, for what a scientist knows beforehand. Their arguments are numbers or expressions."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.symbols import as_expression

__all__ = ["LogNormal", "Normal", "StudentT"]


@dataclass(frozen=True, repr=False)
class Law(ABC):
    """What the laws share. Each is that of a standard variable, shifted and scaled, perhaps in the logarithm."""

    _positive: ClassVar[tuple[str, ...]]  # the arguments that must be
    _lowest: ClassVar[float] = -math.inf  # of the values that it allows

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

    @abstractmethod
    def _standardised(self, x: sp.Expr) -> sp.Expr:
        """Return the standard variable that corresponds to x."""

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
    _positive = ("std",)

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
    _positive, _lowest = ("median", "sigma"), 0.0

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
    _positive = ("scale", "df")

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


def as_law(given: Any, what: str) -> Law:
    """Return one of these laws, also from the same law of sympy.stats."""
    if isinstance(given, Law):
        return given
    law = getattr(getattr(given, "pspace", None), "distribution", None)
    match type(law).__name__, getattr(law, "args", ()):
        case "NormalDistribution", (mean, std):
            return Normal(mean, std)
        case "LogNormalDistribution", (mean, std):
            return LogNormal(sp.exp(mean), std)
        case "StudentTDistribution", (df,):
            return StudentT(0, 1, df)
    raise ModelError(f"{what} must be one of sl.laws: {', '.join(__all__)}; got {given!r}.")
