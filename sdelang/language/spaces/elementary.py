"""The space of short formulas. It has no fixed basis: a fit searches it, and then fits the formula that it found."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from sdelang.errors import ModelError
from sdelang.language.calls import Call
from sdelang.language.spaces.basis import Arguments, Basis
from sdelang.language.spaces.space import Space, whole_number
from sdelang.language.symbols import as_expression

FUNCTIONS = ("sin", "cos", "exp", "log", "power", "abs", "saturation", "hill", "sigmoid")
VARIABLE = sp.Symbol("x", real=True)
# The default degree is the highest, from 2 to 5, that has no more monomials than the first of these.
_USUAL_MONOMIALS, _MOST_MONOMIALS = 35, 500
# Functions of every state and of every pair of states grow with the square of their number.
_MOST_FAMILIES_OF_PAIRS, _MOST_CONSTANTS = 400, 3


@dataclass(frozen=True, init=False)
class Elementary(Space):
    """Short sums of powers times elementary functions, whose inner constants are fitted too.

    A function takes one argument, or the sum, the difference, the product or a linear combination of two.

    Parameters
    ----------
    functions : sequence of str, optional
        Some of "sin", "cos", "exp", "log", "power", "abs", "saturation", "hill" and "sigmoid". By default all.
    patterns : sequence of sympy expressions
        Your own functions, such as `erf(a*x)`. The symbol named x is the argument, and the others are fitted.
    degree : int, optional
        The highest of a term without a function. By default it is 5 for one or two arguments, and less for more.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> model = sl.SDE({x: (0.5 - sp.sin(x)) * sl.dt + sl.wiener("W")})
    >>> data = sl.simulate(model, 0, t_end=100, dt=0.01, paths=20, seed=0)
    >>> sl.learn(data, drift=sl.Elementary())["f"](x).n(1)
    0.5 - 1.0*sin(x)
    """

    functions: tuple[str, ...]
    patterns: tuple[sp.Expr, ...]
    degree: int | None

    def __init__(self, functions: Any = None, patterns: Any = (), degree: int | None = None) -> None:
        names = FUNCTIONS if functions is None else [_name_of(function) for function in _listed(functions)]
        object.__setattr__(self, "functions", tuple(name for name in FUNCTIONS if name in names))
        object.__setattr__(self, "patterns", tuple(dict.fromkeys(map(_pattern_of, _listed(patterns)))))
        object.__setattr__(self, "degree", None if degree is None else whole_number(degree, "degree", 0))

    def __repr__(self) -> str:
        given = {
            "functions": None if self.functions == FUNCTIONS else list(self.functions),
            "patterns": list(self.patterns) or None,
            "degree": self.degree,
        }
        return f"Elementary({', '.join(f'{k}={v}' for k, v in given.items() if v is not None)})"

    def _degree_for(self, arity: int) -> int:
        """Return the highest degree of a monomial in so many arguments."""
        usual = (degree for degree in (5, 4, 3) if math.comb(arity + degree, degree) <= _USUAL_MONOMIALS)
        return next(usual, 2) if self.degree is None else self.degree

    def size(self, arity: int, level: int = 0) -> int:
        return math.comb(arity + self._degree_for(arity), arity)

    def check(self, name: str, arity: int) -> None:
        families = arity * arity * (len(self.functions) + len(self.patterns))
        if families > _MOST_FAMILIES_OF_PAIRS or self.size(arity) > _MOST_MONOMIALS:
            raise ModelError(
                f"{self} is too large a search for {name}, which has {arity} arguments. Name fewer functions, as in "
                'Elementary(["sin", "cos"], degree=1), write a sum of unknowns that each take a few states, or use '
                "Polynomial."
            )

    def bind(self, arguments: Arguments) -> Basis:
        raise ModelError(
            f"{arguments.name} is Elementary, so it has no terms until a fit has found them. Fit the model first."
        )

    def _operands(self, kind: str) -> tuple[Space, ...]:
        raise ModelError(
            "Elementary cannot be part of a sum or product of spaces. It holds the polynomials already, and takes "
            "more terms as patterns=[...]. Or add unknowns: f(x) + g(t)."
        )


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | sp.Basic) else [given]


def _name_of(function: Any) -> str:
    name = str(getattr(function, "__name__", function)).lower()
    name = {"pow": "power", "sqrt": "power", "tanh": "sigmoid"}.get(name, name)
    if name not in FUNCTIONS:
        raise ModelError(
            f"Elementary has no function {function!r}. Choose among {', '.join(FUNCTIONS)}, or give your own "
            "as a sympy expression in x: Elementary(patterns=[sp.erf(a*x)])."
        )
    return name


def _pattern_of(given: Any) -> sp.Expr:
    """Return the pattern in `VARIABLE`, without any constant factor, which would repeat its term's coefficient."""
    pattern = as_expression(given, "A pattern")
    if strangers := pattern.atoms(AppliedUndef, Call):
        raise ModelError(
            f"The pattern {pattern} holds the unknown function {min(map(str, strangers))}. Write it out in "
            "sympy's own functions, such as sp.erf or sp.besselj."
        )
    named = [symbol for symbol in pattern.free_symbols if symbol.name == VARIABLE.name]
    if not named:
        raise ModelError(
            f"The pattern {pattern} has no variable. Write its argument as the symbol x, whatever the states are "
            "called, as in sp.erf(a*x). Its other symbols are fitted."
        )
    pattern = pattern.xreplace(dict.fromkeys(named, VARIABLE)).as_independent(VARIABLE, as_Add=False)[1]
    if len(pattern.free_symbols) > 1 + _MOST_CONSTANTS:
        raise ModelError(
            f"The pattern {pattern} has more than {_MOST_CONSTANTS} constants, too many to search for. Split it into "
            "terms, or write it into the model's equation."
        )
    return pattern
