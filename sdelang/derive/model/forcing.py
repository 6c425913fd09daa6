"""The terms of a model in the time alone, and the steps that are short enough to see their switches and pulses."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from sdelang.language.calls import Call
from sdelang.language.model import Model
from sdelang.language.symbols import t

# From some times to the values of the terms, with a new first axis.
Forcing = Callable[[np.ndarray], np.ndarray]
_LOOKS, _HALVINGS = 64, 12  # in each step, and of a step that holds a switch
_CHANGE = 0.05  # of a term's range, that one step may hold
_LEAST_SHARE = 1 / 64  # of that, which a step beside a jump may hold
_STEPS_SEARCHED, _MOST_SUBSTEPS = 256, 1024


def _terms(expression: sp.Basic) -> Iterator[sp.Basic]:
    """Yield the largest parts that depend on the time and on nothing else."""
    if not expression.has(t):
        return
    if (
        expression.free_symbols == {t}
        and isinstance(expression, sp.Expr | Boolean)
        and not expression.has(Call)
    ):
        yield expression
    else:
        for part in expression.args:
            yield from _terms(part)


def forcing_of(model: Model, others: Iterable[sp.Expr] = ()) -> Forcing | None:
    """Return the terms in the time alone of a model and of these other expressions, if it has any but t itself."""
    numbers = {key: sp.Float(float(value)) for key, value in model._numbers.items()}
    timed = (e.xreplace(numbers) for e in (*model._template.expressions, *others) if e.has(t))
    if not (terms := list(dict.fromkeys(term for e in timed for term in _terms(e) if term != t))):
        return None
    return _forcing(tuple(terms))


@functools.lru_cache(maxsize=64)
def _forcing(terms: tuple[sp.Expr, ...]) -> Forcing:
    function = sp.lambdify([t], list(terms), ["scipy", "numpy"], dummify=True)

    @np.errstate(all="ignore")
    def forcing(times: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.array(np.broadcast_arrays(times, *function(times))[1:], dtype=float))

    return forcing


def resolving(forcing: Forcing, times: np.ndarray, fineness: float = 1.0) -> np.ndarray:
    """Return these times with more between them, wherever the forcing changes much within a step."""
    starts, lengths = times[:-1], np.diff(times)
    values = _looks(forcing, starts, lengths)
    # A term that hardly changes beside its own size needs no care.
    limits = _CHANGE * fineness * np.maximum(np.ptp(values, axis=(1, 2)), abs(values).max(axis=(1, 2)) / 10)
    rough = (np.ptp(values, axis=2) > limits[:, None]).any(axis=0)
    near = np.convolve(rough, np.ones(3))[1:-1] > 0
    depth = len(_halved(forcing, starts[rough], lengths[rough], [limits] * _HALVINGS))
    # A step's error is its change times its length. So the long steps at the foot of a spike must change less.
    graded = [limits * max(2.0 ** min(level - depth, 0), _LEAST_SHARE) for level in range(_HALVINGS)]
    return np.unique(np.concatenate([times, *_halved(forcing, starts[near], lengths[near], graded)]))


def _looks(forcing: Forcing, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return forcing(starts[:, None] + lengths[:, None] * np.linspace(0, 1, _LOOKS + 1))


def _halved(
    forcing: Forcing, starts: np.ndarray, lengths: np.ndarray, limits: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the middles of the steps that change by more than each round's limits, for as many rounds as have any."""
    middles: list[np.ndarray] = []
    for limit in limits:
        if not (
            rough := (np.ptp(_looks(forcing, starts, lengths), axis=2) > limit[:, None]).any(axis=0)
        ).any():
            break
        starts, lengths = starts[rough], lengths[rough] / 2
        middles.append(starts + lengths)
        starts, lengths = np.append(starts, middles[-1]), np.tile(lengths, 2)
    return middles


def substeps_to_see(forcing: Forcing | None, start: float, end: float, step: float) -> int:
    """Return how many equal substeps of a step catch every rise and fall of the forcing between these times."""
    if forcing is None:
        return 1
    steps = int(np.clip((end - start) / step, 1, 8 * _STEPS_SEARCHED))
    looks = _MOST_SUBSTEPS // (1 if steps <= _STEPS_SEARCHED else 8)
    values = forcing(start + step * np.arange(steps * looks + 1) / looks)

    def variation(count: int) -> np.ndarray:
        """Return the least total rise and fall that so many looks in each step see, over a few phases."""
        stride = looks // count
        return np.min(
            [abs(np.diff(values[:, k * stride // 4 :: stride])).sum(axis=1) for k in range(4)], axis=0
        )

    # A shifted phase may lose a part of one rise at either end.
    whole, count = variation(looks) - np.ptp(values, axis=1) / 2, 1
    while count < looks and np.any(variation(count) < (1 - _CHANGE) * whole):
        count *= 2
    return count
