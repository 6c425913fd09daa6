"""From a formula of the search to sympy, as a person would write it."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.discovery.refine import Formula, Refiner, moved
from sdelang.estimation.discovery.terms import COMBINATION, Constant, Term, constants_in, with_constants
from sdelang.language.spaces.elementary import VARIABLE

# A constant is rounded if that is within so many standard errors, and these are small enough to single the value out.
_ERRORS, _SHARP = 3.0, 0.15


class Written(NamedTuple):
    """A formula with a symbol for each number."""

    variables: tuple[sp.Symbol, ...]  # they stand for the unknown's arguments
    terms: tuple[sp.Expr, ...]
    coefficients: dict[sp.Symbol, float]
    constants: dict[sp.Symbol, float]

    @property
    def expression(self) -> sp.Expr:
        return sp.Add(*map(sp.Mul, self.coefficients, self.terms))

    def with_constants_held(self) -> "Written":
        numbers = {symbol: sp.Float(value) for symbol, value in self.constants.items()}
        return self._replace(terms=tuple(term.xreplace(numbers) for term in self.terms), constants={})

    def __call__(self, *arguments: sp.Expr) -> sp.Expr:
        return self.expression.xreplace(dict(zip(self.variables, arguments, strict=True)))


@np.errstate(all="ignore")
def rounded(formula: Formula, refiner: Refiner, name: str) -> tuple[Formula, list[str]]:
    """Return the formula with round values for the constants that allow one, and a sentence on each."""
    for k, constant in enumerate(constants_in(formula.terms), len(formula.terms)):
        scatter = max(formula.squares / refiner.evidence.rows, 1) ** 0.5
        error = (
            abs(moved(constant, 1e-3) - constant.value) * 1e3 * np.linalg.norm(formula.factor[k]) * scatter
        )
        nearest = min(constant.kind.round_values, key=lambda v: abs(float(v) - constant.value), default=None)
        if nearest is None or error > _SHARP * abs(float(nearest)):
            continue
        held = constant._replace(value=float(nearest), exact=sp.sympify(nearest))
        simpler = refiner.fitted(with_constants(formula.terms, {constant: held}))
        if simpler and simpler.loss < formula.loss + _ERRORS**2 / 2:
            digits = max(1 - math.floor(math.log10(error)), 0)
            found = f"{constant.value:.{digits}f} ± {error:.{digits}f}"
            simpler, sentences = rounded(simpler, refiner, name)
            return simpler, [
                f"The {constant.kind.title} in {name} is {found}, and was set to {nearest}.",
                *sentences,
            ]
    return formula, []


def _unused(stem: str, taken: set[str]) -> str:
    """Return a name that is not yet taken, and take it."""
    names: Iterator[str] = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
    taken.add(name := next(name for name in names if name not in taken))
    return name


def _expression(term: Term, variables: Sequence[sp.Expr], symbols: dict[Constant, sp.Symbol]) -> sp.Expr:
    product = sp.Mul(*map(sp.Pow, variables, term.powers))
    for pattern, argument, constants in term.factors:
        # A symbol stands for the size of a constant that keeps its sign, so that exp(-k*x) reads as a decay.
        numbers = [
            symbols[c] * (1 if c.kind.additive or c.value > 0 else -1) if c.exact is None else c.exact
            for c in constants
        ]
        inner = argument.of(variables, numbers.pop() if argument.joint == COMBINATION else None)
        product *= pattern.expression.xreplace(
            {VARIABLE: inner} | dict(zip(pattern.constants, numbers, strict=True))
        )
    return product


def written(formula: Formula, name: str, arguments: Sequence[sp.Expr], taken: set[str]) -> Written:
    """Return the formula in sympy. A coefficient is named after its term, as in a table: f[sin(x)]."""
    variables = tuple(sp.Dummy() for _ in arguments)
    symbols = {c: sp.Symbol(_unused(c.kind.stem, taken)) for c in constants_in(formula.terms)}
    terms, coefficients = [], {}
    for term, value in zip(formula.terms, formula.coefficients.tolist(), strict=True):
        expression = _expression(term, variables, symbols)
        sign, label = expression.xreplace(dict(zip(variables, arguments, strict=True))).as_coeff_Mul()
        terms.append(expression / sign)
        coefficients[sp.Symbol(_unused(f"{name}[{sp.sstr(label)}]", taken))] = value * float(sign)
    constants = {symbol: c.value if c.kind.additive else abs(c.value) for c, symbol in symbols.items()}
    return Written(variables, tuple(terms), coefficients, constants)


def as_text(formula: Formula, arguments: Sequence[sp.Expr]) -> str:
    """Return the formula with its numbers to three digits."""
    words = written(formula, "", arguments, set())
    values = words.coefficients | words.constants
    # As symbols, the numbers are not multiplied out.
    numbers = {
        symbol: sp.Symbol(f"\0{abs(v):.3g}") * int(math.copysign(1, v)) for symbol, v in values.items()
    }
    return re.sub(r"\x001\*(?!\*)|\x00", "", sp.sstr(words(*arguments).xreplace(numbers)))
