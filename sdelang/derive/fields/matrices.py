"""Galerkin matrices from a coefficient's moments: its integrals against the waves of the domain.

The product of two modes is the sum of two waves along each axis. So a few hundred moments give every
entry, for any derivatives of the two.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from sdelang.derive.fields.pieces import Sum
from sdelang.derive.fields.quadrature import Rule
from sdelang.derive.fields.terms import Form
from sdelang.derive.fields.transforms import along_axes
from sdelang.language.modes import Modes

# Below this share of the coefficient's size, a moment is rounding. Kept, it would pass for information.
_ROUNDING = 4e-15


def _wave_counts(modes: Modes) -> list[int]:
    return [
        2 * int(axis.wave(count - 1)[0]) + 1 for axis, count in zip(modes.axes, modes.counts, strict=True)
    ]


def _cleaned(moments: np.ndarray, sizes: np.ndarray, modes: Modes) -> np.ndarray:
    noise = _ROUNDING * math.sqrt(max(_wave_counts(modes))) * sizes[:, None]
    return np.ascontiguousarray(np.where(abs(moments) < noise, 0.0, moments).T)


def closed_moments(modes: Modes, functions: Sequence[Sum]) -> np.ndarray:
    """(moments, functions)."""
    found = [list(dict.fromkeys(p[k] for f in functions for p in f)) for k in range(len(modes.axes))]
    if not all(found):
        return np.zeros((math.prod(2 * count for count in _wave_counts(modes)), len(functions)))
    numbers = [{piece: n for n, piece in enumerate(own)} for own in found]
    amplitudes = np.zeros((len(functions), *map(len, found)), dtype=complex)
    sizes = np.zeros(len(functions))
    for row, function in enumerate(functions):
        for pieces, amplitude in function.items():
            amplitudes[(row, *map(dict.get, numbers, pieces))] = amplitude
            sizes[row] += abs(amplitude) * math.prod(((p.high - p.low) / 2) ** (p.power + 1) for p in pieces)
    rows = zip(found, modes.axes, _wave_counts(modes), strict=True)
    tables = [np.array([piece.moments(axis, count) for piece in own]) for own, axis, count in rows]
    return _cleaned(along_axes(amplitudes.reshape(len(functions), -1), tables).real, sizes, modes)


def sampled_moments(modes: Modes, rules: Sequence[Rule], values: np.ndarray) -> np.ndarray:
    """The same from `values`, which is (functions, points of the rules' grid)."""
    tables = []
    for rule, axis, count in zip(rules, modes.axes, _wave_counts(modes), strict=True):
        angles = np.outer((rule.nodes - axis.ends[0]) * (math.pi / axis.length), np.arange(count))
        tables.append(np.hstack([np.cos(angles), np.sin(angles)]) * rule.weights[:, None])
    sizes = along_axes(abs(values), [rule.weights[:, None] for rule in rules])[:, 0]
    return _cleaned(along_axes(values, tables), sizes, modes)


def assembled(modes: Modes, chosen: np.ndarray, form: Form, moments: np.ndarray) -> np.ndarray:
    """(trial mode, test mode, function) among the `chosen` modes. A source has one trial: the constant 1."""
    choices = []
    for k, (axis, count) in enumerate(zip(modes.axes, _wave_counts(modes), strict=True)):
        index = modes.indices[chosen, k]
        n_j, turns_j = axis.wave(index)
        height = axis.amplitude(index, form.test[k]) * (-1) ** form.test[k] / 2
        n_k = turns_k = np.zeros((1, 1), dtype=int)
        if form.trial is not None:
            n_k, turns_k = axis.wave(index[:, None])
            height = height * axis.amplitude(index[:, None], form.trial[k])
            turns_k = turns_k - form.trial[k]
        waves = []
        for sign in (1, -1):
            number = n_k + sign * n_j
            turns = np.where(number < 0, -1, 1) * (turns_k + sign * (turns_j - form.test[k])) % 4
            waves.append((turns % 2 * count + abs(number), np.where(turns < 2, height, -height)))
        choices.append(waves)

    def part(waves: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        numbers, heights = zip(*waves, strict=True)
        values = moments.take(
            np.ravel_multi_index(numbers, [2 * count for count in _wave_counts(modes)]), axis=0
        )
        values *= functools.reduce(np.multiply, heights)[..., None]
        return values

    return functools.reduce(np.ndarray.__iadd__, map(part, itertools.product(*choices)))


def diagonal(modes: Modes, form: Form) -> np.ndarray | None:
    """The matrix of a constant coefficient 1, if it is diagonal."""
    assert form.trial is not None
    orders = np.add(form.test, form.trial)
    if (orders % 2).any():
        return None
    squares = (-(axis.frequency(own) ** 2) for axis, own in zip(modes.axes, modes.indices.T, strict=True))
    return np.prod([square ** (order // 2) for square, order in zip(squares, orders, strict=True)], axis=0)
