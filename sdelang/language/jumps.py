"""Compound Poisson processes whose jumps have normal sizes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.symbols import as_expression, dt


class Jump(sp.Symbol):
    """The increment of one compound Poisson process. It remembers its rate, and its sizes' mean and std."""

    __slots__ = ("law",)
    law: tuple[sp.Expr, ...]

    def __new__(cls, name: str, law: tuple[sp.Expr, ...]) -> Jump:
        jump = sp.Symbol.__xnew__(cls, name)
        jump.law = law
        return jump

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.law), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), sp.Tuple(*self.law))


class Source(NamedTuple):
    """One source of jumps in a model. A jump of size z moves state i by loading[i] z."""

    increment: sp.Symbol
    rate: sp.Expr
    mean: sp.Expr
    std: sp.Expr
    loading: tuple[sp.Expr, ...]

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """The rate, the sizes' mean and std, and then the loadings."""
        return (self.rate, self.mean, self.std, *self.loading)

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> Source:
        """Return the source with each of its expressions changed."""
        rate, mean, std, *loading = map(change, self.expressions)
        return Source(self.increment, rate, mean, std, tuple(loading))


def jumps(name: str, rate: Any, mean: Any = 0, std: Any = 0) -> sp.Symbol:
    """The increment of a compound Poisson process, whose jumps have normal sizes. It is not compensated.

    Parameters
    ----------
    name : str
        "J" gives dJ.
    rate : number or sympy expression
        Jumps per unit time. Like the next two, it may hold states, parameters and unknowns.
    mean, std : number or sympy expression
        Of a jump's size. With mean=1 and std=0, the process counts.

    Returns
    -------
    sympy symbol
        For use in the equations of an `SDE`, like a Wiener increment.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sl.SDE({x: sl.wiener("W") + x * sl.jumps("J", rate=2, std=0.5)})
    dx = dW + x*dJ
    dJ jumps at rate 2, by sizes of mean 0 and std 0.5
    """
    if not isinstance(name, str) or len(name.replace(",", " ").split()) != 1 or f"d{name}" == dt.name:
        raise ModelError(
            f'jumps takes one name that is not t, as in jumps("J", rate=2, std=1); got {name!r}.'
        )
    given = {"rate": rate, "mean": mean, "std": std}
    law = tuple(as_expression(value, f"The {what} of d{name}") for what, value in given.items())
    if law[1] == 0 and law[2] == 0:
        raise ModelError(f"The jumps of d{name} have no size. Give a std, or mean=1 to count them.")
    require_valid_rate(f"d{name}", law[0])
    return Jump(f"d{name.strip()}", law)


def require_valid_rate(name: str, rate: sp.Expr) -> None:
    if rate.is_number and not rate.is_nonnegative:
        raise ModelError(
            f"The rate of {name} is {rate}, but a rate cannot be negative. For falls, make the mean negative."
        )
