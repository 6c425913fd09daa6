"""Regimes: a hidden Markov chain, on which any coefficient may depend."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calls import Call
from sdelang.language.pairs import Word
from sdelang.language.primitives import IfPositive, at_least
from sdelang.language.symbols import as_expression, dt, t

if TYPE_CHECKING:
    from sdelang.language.equations import Equations, Rows


class Choice(Word):
    """`Choice(z, a, b, …)` is a where z is 0, b where it is 1, and so on."""

    word = "regime"

    @classmethod
    def eval(cls, regime: sp.Expr, *values: sp.Expr) -> sp.Expr | None:
        return values[int(regime)] if regime.is_Number else values[0] if len(set(values)) == 1 else None

    @staticmethod
    def written_out(regime: sp.Expr, *values: sp.Expr) -> sp.Expr:
        """Return the same in operations that every backend prints."""
        chosen = values[0]
        for k, value in enumerate(values[1:]):
            chosen = IfPositive(regime - k - sp.S.Half, value, chosen)
        return chosen

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return Choice(self.args[0], *(value.diff(symbol) for value in self.args[1:]))

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        # Then Σ shows that it is even in each size of a noise.
        return Choice(self.args[0], *(value**2 for value in self.args[1:])) if exponent == 2 else None

    def _sympystr(self, printer: Any) -> str:
        name, *values = map(printer._print, self.args)
        return f"{name}({', '.join(values)})"

    def _notation(self, args: list[str]) -> str:
        return rf"{args[0]}\left({', '.join(args[1:])}\right)"


class _Declared(sp.Symbol):
    """The number of the current regime. It remembers the shares and the rates, until a model takes them over."""

    __slots__ = ("rows",)
    rows: Rows

    def __new__(cls, name: str, rows: Rows) -> _Declared:
        symbol = sp.Symbol.__xnew__(cls, name)
        symbol.rows = rows
        return symbol

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.name, self.rows), {}

    def _hashable_content(self) -> tuple[Any, ...]:
        return (*super()._hashable_content(), sp.Tuple(*self.rows))


@dataclass(frozen=True)
class _Regime:
    symbol: _Declared

    @property
    def name(self) -> str:
        return str(self.symbol.name)

    def __call__(self, *values: Any) -> sp.Expr:
        if len(values) != (count := len(self.symbol.rows) - 1):
            raise ModelError(
                f"{self} has {count} regimes, so {self}(...) takes a value for each; got {len(values)}."
            )
        return Choice(self.symbol, *(as_expression(value, f"A value of {self}") for value in values))

    def __repr__(self) -> str:
        return self.name


def regime(name: str, rates: Any, start: Any = None) -> Any:
    """A hidden Markov chain. Call it with a value for each regime, as in `z(s1, s2)`, anywhere in an `SDE`.

    Parameters
    ----------
    name : str
        Of the chain. Its regimes are numbered from 0.
    rates : square matrix of numbers or expressions
        `rates[i][j]` is the rate of switching from i to j, and may hold states. The diagonal is ignored.
    start : list, optional
        The chance that a path begins in each regime. By default that is the stationary law. If nothing
        ever switches, the chances are equal, and a fit estimates them.

    Returns
    -------
    callable
        It gives the value for the current regime.

    Examples
    --------
    >>> z = sl.regime("z", rates=[[0, 2], [3, 0]])
    >>> sl.SDE({sp.Symbol("x"): z(1, 4) * sl.wiener("W")})
    dx = z(1, 4)*dW
    z switches from 0 to 1 at rate 2, from 1 to 0 at rate 3
    """
    if not isinstance(name, str) or len(name.split()) != 1 or name in (t.name, dt.name):
        raise ModelError(f'regime takes one name that is not t, as in regime("z", rates=...); got {name!r}.')
    table = np.array(rates.tolist() if hasattr(rates, "tolist") else rates, dtype=object)
    if table.ndim != 2 or not table.shape[0] == table.shape[1] > 1:
        raise ModelError(
            f"rates is a square matrix of two regimes or more, as in [[0, a], [b, 0]]; got {rates!r}."
        )
    np.fill_diagonal(table, 0)
    rows = tuple(
        tuple(
            as_expression(rate or 0 if isinstance(rate, float) else rate, f"A rate of {name}") for rate in row
        )
        for row in table
    )
    if start is not None and np.shape(start) != (len(rows),):
        raise ModelError(
            f"start has a chance for each of the {len(rows)} regimes, as in [p, 1 - p]; got {start!r}."
        )
    shares = tuple(as_expression(share, f"A start of {name}") for share in (() if start is None else start))
    require_valid_chain(Chain(sp.Symbol(name), shares, rows))
    return _Regime(_Declared(name, (shares, *rows)))


class Chain(NamedTuple):
    """The regimes of a model. In its equations they are rows: the symbol, any shares, and then the rates."""

    symbol: sp.Symbol
    declared_shares: tuple[sp.Expr, ...]
    rates: Rows

    @property
    def rows(self) -> Rows:
        return (self.symbol,), self.declared_shares, *self.rates

    @property
    def is_frozen(self) -> bool:
        return all(rate.is_zero for row in self.rates for rate in row)

    @property
    def held_rates(self) -> Rows:
        """The rates, with a learned one taken as zero where it is negative."""
        return tuple(
            tuple(at_least(rate, 0) if rate.has(Call) else rate for rate in row) for row in self.rates
        )

    @property
    def shares(self) -> tuple[sp.Expr, ...]:
        """The chances at the start. The stationary ones are minors of the generator, by the matrix-tree theorem."""
        if self.declared_shares:
            return self.declared_shares
        rates = sp.Matrix(self.held_rates)
        names = sp.Matrix(*rates.shape, lambda i, j: sp.Dummy() if rates[i, j] != 0 else 0)
        outflow = sp.diag(*(sum(row) for row in names.tolist())) - names
        minors = (outflow.minor_submatrix(k, k).det("berkowitz").expand() for k in range(rates.rows))
        # Where there is no single stationary law, every minor is zero and the shares come out equal.
        named = {name: rate for name, rate in zip(names, rates, strict=True) if name != 0}
        weights = [minor.xreplace(named) + sp.Float(1e-300) for minor in minors]
        return tuple(weight / sp.Add(*weights) for weight in weights)

    @property
    def words(self) -> list[Any]:
        parts = [
            part
            for i, row in enumerate(self.rates)
            for j, rate in enumerate(row)
            for part in ([",", f" from {i} to {j} at rate ", rate] if rate != 0 else [])
        ]
        shares = [part for share in self.declared_shares for part in (", ", share)][1:]
        ending = [", and starts with the chances ", *shares] if shares else []
        return [self.symbol, *([" switches", *parts[1:]] if parts else [" never switches"]), *ending]


def require_valid_chain(chain: Chain) -> None:
    """Refuse a negative rate, and chances that are none."""
    for number in (rate for row in chain.rates for rate in row if rate.is_number and not rate.is_nonnegative):
        raise ModelError(f"A rate of {chain.symbol} is {number}, but a rate cannot be negative.")
    excess = sp.expand(sp.Add(*chain.declared_shares) - 1)
    wrong = (
        not excess.is_number
        or abs(excess) > 1e-9
        or any(share.is_negative for share in chain.declared_shares)
    )
    if chain.declared_shares and wrong:
        raise ModelError(
            f"The chances with which {chain.symbol} starts must not be negative, and must sum to 1."
        )
    if sp.Tuple(*chain.rows).has(Choice):
        raise ModelError(
            f"The rates of {chain.symbol} cannot depend on a regime. Use one chain with more regimes."
        )


def with_regime(equations: Equations) -> Equations:
    """Return the equations with the chain that their expressions use, if they use one."""
    whole = sp.Tuple(*equations.expressions)
    if not (symbols := {choice.args[0] for choice in whole.atoms(Choice)}):
        return equations
    symbol, *others = sp.ordered(symbols)
    bare = whole.replace(Choice, lambda _, *values: sp.Add(*map(sp.Function("of"), values)))
    if (
        not isinstance(symbol, _Declared)
        or bare.has(symbol)
        or sp.Tuple(*symbol.rows).has(sp.Symbol(symbol.name))
    ):
        raise ModelError(f"{symbol} names both a regime and a symbol. Rename one of them.")
    if others:
        raise ModelError(
            f"A model has one chain of regimes. Merge {symbol} and {others[0]} into one with more."
        )
    plain = sp.Symbol(symbol.name)
    return replace(equations.map(lambda e: e.xreplace({symbol: plain})), regimes=((plain,), *symbol.rows))


def in_regime(equations: Equations, number: int) -> Equations:
    """Return the equations of a path that stays in one regime."""
    symbol = equations.regimes[0][0]
    return replace(equations, regimes=()).map(lambda e: e.xreplace({symbol: sp.Integer(number)}))


def with_free_shares(equations: Equations) -> Equations:
    """Return the equations with parameters for the shares of regimes that never switch, unless those have some."""
    if not (chain := equations.chain) or not chain.is_frozen or chain.declared_shares:
        return equations
    shares = [sp.Symbol(f"{chain.symbol}_share{k}") for k in range(len(chain.rates) - 1)]
    return replace(equations, regimes=chain._replace(declared_shares=(*shares, 1 - sp.Add(*shares))).rows)
