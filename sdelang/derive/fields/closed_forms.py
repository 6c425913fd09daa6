"""The one integral behind all closed-form Galerkin matrices: a power times a wave, over an interval.

A product of two modes is a sum of two waves. So is such a product times a trigonometric coefficient,
and a piecewise polynomial adds only powers. Each power is integrated once, for a symbolic frequency.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from sdelang.language.axes import Axis

_S, _W = sp.symbols("s w", real=True)


@functools.cache
def wave_integral(power: int) -> sp.Expr:
    """∫ sᵖ cos(ws) for an even power and ∫ sᵖ sin(ws) for an odd one, from −1 to 1, where w ≠ 0."""
    wave, antiderivative = (sp.sin if power % 2 else sp.cos)(_W * _S), sp.S.Zero
    for order in range(power + 1):
        # Integration by parts. A wave's integral is minus its derivative over w².
        wave = -wave.diff(_S) / _W**2
        antiderivative += (-1) ** order * (_S**power).diff(_S, order) * wave
    return sp.collect(2 * antiderivative.subs(_S, 1), [sp.sin(_W), sp.cos(_W)])


def _series(power: int, terms: int) -> sp.Expr:
    """The same integral about the resonance w = 0."""
    orders = range(power % 2, 2 * terms, 2)
    return sp.Add(*((-1) ** (n // 2) * 2 * _W**n / (sp.factorial(n) * (n + power + 1)) for n in orders))


@functools.cache
def exponential_integral(power: int) -> Callable[[np.ndarray], np.ndarray]:
    """∫ sᵖ exp(iws) from −1 to 1. Near resonance the closed form cancels, and its series takes over."""
    near = 1 + 0.4 * power
    closed = sp.lambdify(_W, wave_integral(power), "numpy")
    series = np.array(sp.Poly(_series(power, 12 + math.ceil(1.5 * near)), _W).all_coeffs(), dtype=float)

    def integral(w: np.ndarray) -> np.ndarray:
        small = abs(w) < near
        values = closed(np.where(small, near, w))
        values[small] = np.polyval(series, w[small])
        return values * 1j ** (power % 2)

    return integral


def entry_formula(axis: Axis, test: int, trial: int, power: int | None) -> sp.Eq:
    """∫ coefficient × ∂ᵗʳⁱᵃˡhₖ × ∂ᵗᵉˢᵗhⱼ along one axis, in the indices j and k.

    The coefficient is cos(νx + φ) for no `power`, and otherwise that power of the position within [a, b].
    """
    j, k = sp.symbols("j k", integer=True, nonnegative=True)
    x = axis.symbol
    (nu, phi), (a, b) = sp.symbols("nu phi", real=True), sp.symbols("a b", real=True)
    if x.name in ["j", "k", "nu", "phi", "a", "b"]:
        axis = Axis(x := sp.Symbol("x"), axis.low, axis.high, axis.boundary)
    coefficient, shifts = ((2 * x - a - b) / (b - a)) ** (power or 0), [(sp.S.Zero, sp.S.Zero)]
    if power is None:
        coefficient = sp.cos(nu * x + phi)
        shifts = [(nu, phi), (-nu, -phi)]
        (a, b) = (axis.low, axis.high)
    (left, w_j, phase_j), (right, w_k, phase_k) = axis.exact(j, test), axis.exact(k, trial)
    waves = [
        (w_k + sign * w_j + w, phase_k + sign * phase_j + phase) for sign in (-1, 1) for w, phase in shifts
    ]
    total = sp.Add(*(_over_interval(power or 0, *wave, a, b) for wave in waves))
    integrand = coefficient * axis.function(k, trial) * axis.function(j, test)
    return sp.Eq(sp.Integral(integrand, (x, a, b)), left * right / len(waves) * total, evaluate=False)


def _over_interval(power: int, frequency: Any, phase: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """∫ sᵖ cos(frequency x + phase) dx, where s runs from −1 at a to 1 at b."""
    half, frequency = (b - a) / 2, sp.expand(frequency)
    resonant = sp.Eq(frequency, 0, evaluate=False)
    integral = sp.Piecewise(
        (_series(power, 1).subs(_W, 0), resonant), (wave_integral(power).subs(_W, frequency * half), True)
    )
    return half * sp.cos(frequency * (a + b) / 2 + phase + power % 2 * sp.pi / 2, evaluate=False) * integral
