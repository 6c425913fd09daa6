"""The functions that a term may hold, and the kinds of constant inside them."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.spaces.elementary import VARIABLE, Elementary


class Kind(NamedTuple):
    """What a constant is to its function. That sets where the search looks for it, and how it is named."""

    title: str
    stem: str  # of its symbol
    dimension: int  # the power of the argument's unit that it has
    grid: Callable[[np.ndarray], np.ndarray]  # its trial values, given the argument's values
    additive: bool = False  # if not, it changes by factors, and keeps its sign
    most: float = 50.0  # in units of the argument's spread
    round_values: tuple[Any, ...] = (1,)  # those that it is printed as, if the data allow


def _both_signs(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, -values])


def _lengths(values: np.ndarray) -> np.ndarray:
    sizes = abs(values)
    return np.geomspace(
        np.clip(np.quantile(sizes, 0.05), sizes.max() / 1e3, values.std() / 4), 2 * sizes.max(), 9
    )


def _places(values: np.ndarray) -> np.ndarray:
    return np.concatenate(
        [np.quantile(values, [0.1, 0.3, 0.5, 0.7, 0.9]), values.min() + np.ptp(values) * _THIRDS]
    )


def _scales(dimension: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: _both_signs(np.geomspace(1 / 4, 8, 6) * values.std() ** dimension)


def _fixed(*numbers: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: np.array(numbers, dtype=float)


_THIRDS = np.array([1, 2]) / 3
_HALVES = tuple(sp.Rational(k, 2) for k in range(-30, 13) if k)
# The grid of frequencies ends here, in radians for each standard deviation. A periodogram finds the higher ones.
HIGHEST_FREQUENCY = 8.0
FREQUENCY = Kind(
    "frequency",
    "omega",
    -1,
    lambda values: np.linspace(0.4, HIGHEST_FREQUENCY, 20) / values.std(),
    additive=True,
    most=np.inf,
    round_values=(1, 2, 3, 4, sp.S.Half, sp.pi, 2 * sp.pi),
)
RATE = Kind("rate", "k", -1, _scales(-1), most=1e3, round_values=(1, -1))
STEEPNESS = Kind("steepness", "k", -1, lambda values: np.geomspace(0.5, 16, 6) / values.std())
LENGTH = Kind("scale", "K", 1, _lengths, most=1e6)
REFERENCE = LENGTH._replace(
    grid=lambda values: np.geomspace(1 / 30, 30, 9) * np.median(abs(values)), most=1e30
)
OFFSET = Kind(
    "constant", "K", 1, lambda values: _both_signs(_lengths(values)), most=1e6, round_values=(1, -1)
)
PLACE = Kind("midpoint", "m", 1, _places, additive=True, most=np.inf, round_values=())
POWER = Kind("exponent", "g", 0, _fixed(-12, -6, -3, -2, -0.5, 0.5, 1.5, 2.5, 3.5), True, 15.0, _HALVES)
COOPERATIVITY = Kind("exponent", "n", 0, _fixed(1.5, 3, 6), most=20.0, round_values=tuple(range(1, 13)))
# The weight of the second state in a linear combination.
RATIO = Kind("ratio", "c", 0, _fixed(), additive=True, most=np.inf, round_values=(1, -1))


@dataclass(frozen=True, eq=False)
class Pattern:
    """A function of `VARIABLE` and of some constants."""

    expression: sp.Expr
    constants: tuple[sp.Symbol, ...]
    kinds: tuple[Kind, ...]
    of_pairs: bool = False  # whether it also takes a combination of two states
    handicap: float = 0.0  # breaks a tie with the form that people write
    multiple: int = (
        1  # of its frequency. An overtone is offered only at a frequency that the formula holds already
    )

    @property
    def is_wave(self) -> bool:
        return self.expression.func in (sp.sin, sp.cos) and [kind.title for kind in self.kinds] == [
            FREQUENCY.title
        ]

    @functools.cached_property
    def values(self) -> Callable[..., np.ndarray]:
        """The function on arrays. It is NaN throughout if it has a pole among the points of the last axis."""
        below = [power.base for power in self.expression.atoms(sp.Pow) if power.exp.is_negative]
        below += [sp.cos(node.args[0]) for node in self.expression.atoms(sp.tan, sp.sec)]
        below += [sp.sin(node.args[0]) for node in self.expression.atoms(sp.cot, sp.csc)]
        below = [base for base in below if base.has(VARIABLE) and not base.is_positive]
        built_in = self.expression.atoms(sp.Function) <= self.expression.atoms(*_IN_NUMPY)
        function = sp.lambdify(
            (VARIABLE, *self.constants),
            [self.expression, *below],
            "numpy" if built_in else ["scipy", "numpy"],
            dummify=True,
            docstring_limit=0,
        )

        def values(*arguments: Any) -> np.ndarray:
            result, *denominators = function(*arguments)
            for denominator in denominators:
                one_sign = (
                    np.sign(denominator.min(-1, keepdims=True)) * denominator.max(-1, keepdims=True) > 0
                )
                result = result if one_sign.all() else np.where(one_sign, result, np.nan)
            return result

        return values


_IN_NUMPY = (sp.sin, sp.cos, sp.exp, sp.log, sp.Abs, sp.tanh)


@functools.cache
def _families() -> dict[str, list[Pattern]]:
    x, (a, n), (b, m) = VARIABLE, sp.symbols("a n", positive=True), sp.symbols("b m", real=True)
    return {
        "sin": [Pattern(sp.sin(k * b * x), (b,), (FREQUENCY,), True, multiple=k) for k in (1, 2, 3)],
        "cos": [Pattern(sp.cos(k * b * x), (b,), (FREQUENCY,), True, multiple=k) for k in (1, 2, 3)],
        "exp": [
            Pattern(sp.exp(b * x), (b,), (RATE,), True),
            Pattern(sp.exp(-(x**2) / a**2), (a,), (LENGTH,), handicap=0.1),
        ],
        "log": [Pattern(sp.log(x / a), (a,), (REFERENCE,))],
        "power": [Pattern(1 / x, (), ()), Pattern(x**b, (b,), (POWER,))],
        "abs": [Pattern(abs(x), (), (), True)],
        "saturation": [
            Pattern(x / (b + x), (b,), (OFFSET,)),
            Pattern(1 / (b + x), (b,), (OFFSET,), True, 0.1),
            Pattern(x**2 / (a**2 + x**2), (a,), (LENGTH,)),
            Pattern(1 / (a**2 + x**2), (a,), (LENGTH,), handicap=0.1),
        ],
        "hill": [
            Pattern(x**n / (a**n + x**n), (a, n), (LENGTH, COOPERATIVITY)),
            Pattern(1 / (1 + (x / a) ** n), (a, n), (LENGTH, COOPERATIVITY)),
        ],
        "sigmoid": [
            Pattern(sp.tanh(a * x), (a,), (STEEPNESS,), True),
            Pattern(1 / (1 + sp.exp(-a * (x - m))), (a, m), (STEEPNESS, PLACE)),
            Pattern(1 / (1 + sp.exp(a * (x - m))), (a, m), (STEEPNESS, PLACE)),
        ],
    }


def fundamental_of(wave: Pattern) -> Pattern:
    return _families()[wave.expression.func.__name__][0]


def patterns_of(space: Elementary) -> list[Pattern]:
    """Return the space's functions, the user's own first."""
    built_in = (pattern for name in space.functions for pattern in _families()[name])
    return [*map(_own, space.patterns), *built_in]


@functools.lru_cache(maxsize=64)
@np.errstate(all="ignore")
def _own(expression: sp.Expr) -> Pattern:
    """Return a user's pattern. Its constants get the dimensions with which a change of unit only rescales it."""
    constants = tuple(sorted(expression.free_symbols - {VARIABLE}, key=str))
    function, points = Pattern(expression, constants, ()).values, np.array([[0.31], [0.47], [0.83]])
    trial = np.array([0.9, 0.7, 1.3])[: len(constants)]
    try:
        plain = np.asarray(function(points, *trial), dtype=float)
    except (NameError, TypeError, ValueError, AttributeError, NotImplementedError):
        raise ModelError(
            f"The pattern {expression} cannot be computed on arrays. Write it in functions that scipy has."
        ) from None

    def is_homogeneous(dimensions: tuple[int, ...]) -> bool:
        ratios = function(1.1 * points, *(trial * 1.1 ** np.array(dimensions))) / plain
        return bool(np.ptp(ratios) < 1e-9 * abs(ratios).max())

    choices = itertools.product((0, -1, 1, -2, 2), repeat=len(constants))
    dimensions = next(filter(is_homogeneous, choices), (0,) * len(constants))
    in_waves = set().union(*(wave.free_symbols for wave in expression.atoms(sp.sin, sp.cos)))
    kinds = [_kind_for(d, symbol in in_waves) for d, symbol in zip(dimensions, constants, strict=True)]
    named = tuple(kind._replace(stem=symbol.name) for kind, symbol in zip(kinds, constants, strict=True))
    return Pattern(expression, constants, named, of_pairs=len(constants) < 2)


def _kind_for(dimension: int, in_wave: bool) -> Kind:
    if dimension == -1 and in_wave:
        return FREQUENCY
    if dimension == 1:
        return PLACE._replace(
            title="constant", grid=lambda v: np.concatenate([_places(v), _scales(1)(v)[::2]])
        )
    return Kind("constant", "a", dimension, _scales(dimension), most=1e3)
