"""What was measured: errors of measurement, exposures, and the inputs that drive a system."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.calculus import differentiate
from sdelang.language.jumps import Jump
from sdelang.language.laws import Law, Normal as NormalLaw, as_law, is_law
from sdelang.language.pairs import Word
from sdelang.language.symbols import Noise, as_expression, dt, t

# The filter carries one more variable for each.
_MOST_STEPS_EXPOSED = 12


class Normal(sp.Symbol):
    """A standard normal number, new at each observation."""


class Exposure(Word):
    """`Exposure(value, share)` is the mean of `value` over that last share of a step, or over so many whole steps."""

    word = "exposure"

    def _notation(self, args: list[str]) -> str:
        return rf"\left\langle {args[0]} \right\rangle_{{{args[1]}}}"


def normal(names: str) -> Any:
    """Errors of measurement for `observe=`: standard normal, and drawn afresh at each observation.

    Parameters
    ----------
    names : str
        One name, or several with spaces between them. Columns that share an error are correlated.

    Returns
    -------
    sympy symbol, or a tuple of them
        One for each name.

    Examples
    --------
    >>> x, r = sp.symbols("x r")
    >>> sl.SDE({x: sl.wiener("W")}, observe={x: x + r * sl.normal("e")})
    dx = dW
    observed: x = x + e*r, with e standard normal
    """
    words = names.replace(",", " ").split() if isinstance(names, str) else []
    if not words or len(set(words)) < len(words) or {t.name, dt.name} & set(words):
        raise ModelError(
            f'normal takes different names, but not t or dt, in one string: normal("e1 e2"). Got {names!r}.'
        )
    errors = tuple(Normal(word) for word in words)
    return errors if len(errors) > 1 else errors[0]


def exposure(value: Any, share: Any = 1) -> sp.Expr:
    """For `observe=`: the mean of a value while a shutter is open, up to the time of the observation.

    Parameters
    ----------
    value : sympy expression
        A state, or an expression in the states.
    share : float
        The last part of each step for which the shutter is open: above 0, and at most 1. Or a whole number
        of steps up to 12, such as 3 for quarterly means on a monthly grid.

    Returns
    -------
    sympy expression
        For use in an observation.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> sl.SDE({x: sl.wiener("W")}, observe={x: sl.exposure(x, 0.9)})
    dx = dW
    observed: x = exposure(x, 0.9)
    """
    value = as_expression(value, "The value of an exposure")
    share = as_expression(share, "The share of an exposure")
    if share.is_comparable and 1 < share <= _MOST_STEPS_EXPOSED and float(share).is_integer():
        share = sp.Integer(share)
    elif not (share.is_comparable and 0 < share <= 1):
        raise ModelError(
            f"An exposure's share of a step is a number above 0 and at most 1, or a whole number of steps up to "
            f"{_MOST_STEPS_EXPOSED}; got {share}. Divide the exposure time by the time between frames."
        )
    if value.has(Exposure, Normal):
        raise ModelError(f"{value} cannot be exposed. Put only states inside, as in exposure(x, 0.9) + r*e.")
    return Exposure(value, share)


def read_observations(observe: Any, inputs: Iterable[sp.Symbol]) -> tuple[dict[str, sp.Expr], dict[str, Law]]:
    """Return what each column holds, and the laws of those that are not normal. These get a normal stand-in."""
    if not isinstance(observe, Mapping) or not observe:
        raise ModelError("observe is a dict from data column to expression, as in observe={x: x + r*e}.")
    found: dict[str, sp.Expr] = {}
    laws: dict[str, Law] = {}
    for key, given in observe.items():
        name = getattr(key, "name", key)
        if not isinstance(name, str) or name in found or name in map(str, inputs):
            raise ModelError(
                f"{key!r} cannot be an observed column. Use a symbol or a name, once, that is not an input."
            )
        if is_law(given):
            law, error = as_law(given, f"The observation {name}", counts=True), Normal(f"e_{name}")
            if sp.Tuple(*law._arguments).has(Normal):
                raise ModelError(
                    f"The law of {name} holds an error of measurement. Its own scatter is that error."
                )
            laws |= {} if isinstance(law, NormalLaw) else {name: law}
            given = law._moments[0] + error * (
                law.std if isinstance(law, NormalLaw) else sp.sqrt(law._moments[1])
            )
        found[name] = expression = as_expression(given, f"The observation {name}")
        if any(isinstance(s, Noise | Jump) or s.name == dt.name for s in expression.free_symbols):
            raise ModelError(
                f'The observation {name} holds a differential. Write its error with e = sl.normal("e").'
            )
    return found, laws


def require_gaussian(name: str, observation: sp.Expr, errors: tuple[sp.Symbol, ...]) -> None:
    switched = any(
        node.has(*errors) for node in observation.atoms(sp.Function, sp.Rel) if node.func != sp.Piecewise
    )
    if errors and (switched or any(differentiate(observation, e).has(*errors) for e in errors)):
        raise ModelError(
            f"The observation {name} = {observation} is not linear in its errors. Write it as a mean plus a "
            "size times the error. For x*exp(r*e), take the logarithm of the column and observe log(x) + r*e."
        )
