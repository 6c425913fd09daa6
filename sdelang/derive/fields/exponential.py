"""Exponential integrators, whose step of dU = (AU + b) dt + additive noise is exact.

Exported modules carry a copy, so it takes arrays and tensors alike.
See Hochbruck and Ostermann, Exponential integrators, Acta Numerica, 2010; and for "etdrk2", Cox and Matthews, 2002.
"""

import math
from typing import Any


def identity_like(operator: Any, xp: Any) -> Any:
    """A diagonal operator is a vector, and any other is a stack of blocks."""
    if operator.ndim == 1:
        return xp.ones_like(operator)
    return xp.diag(xp.ones_like(operator[0, 0])) + xp.zeros_like(operator)


def root_of(variance: Any, xp: Any) -> Any:
    """Return Cholesky's factor, also of a singular covariance."""
    if variance.ndim == 1:
        return xp.sqrt(variance + 1e-300)
    scales = xp.sqrt(variance.diagonal(0, 1, 2) + 1e-300)[..., None]
    correlation = variance / scales / scales.swapaxes(1, 2)
    jitter = 1e-13 * variance.shape[1] ** 0.5 * identity_like(variance, xp)
    return scales * xp.linalg.cholesky(correlation + jitter)


def propagators(operator: Any, variance: Any, dt: Any, xp: Any, ramp: Any = False) -> Any:
    """Return exp(A dt) − I, the responses to a constant and perhaps to a `ramp` up to 1, and the noise's covariance.

    A Taylor series takes a small part of the step, and doubling takes the rest, which is stable however stiff A is.
    """
    one, flat = identity_like(operator, xp), operator.ndim == 1
    times, turned = (xp.multiply, lambda m: m) if flat else (xp.matmul, lambda m: m.swapaxes(1, 2))
    size = (abs(operator) if flat else abs(operator).sum(1)).max().item() * dt
    doublings = math.ceil(math.log2(8 * size + 1))
    h = dt / 2**doublings
    term, spread = h * one, h * variance
    integral, rise, variance = term, term / 2, spread
    for n in range(2, 14):
        moved = times(operator, spread)
        term, spread = times(operator, term) * (h / n), (moved + turned(moved)) * (h / n)
        integral, rise, variance = integral + term, rise + term / (n + 1), variance + spread
    change = times(operator, integral)
    for _ in range(doublings):
        variance = variance + times(times(one + change, variance), turned(one + change))
        rise = rise + (times(change, rise) + integral) / 2 if ramp else rise
        integral = 2 * integral + times(change, integral)
        change = 2 * change + times(change, change)
    return change, integral, rise, variance


def multiplier(matrix: Any, blocks: Any) -> Any:
    """Return the function that applies a matrix to each row. `blocks` has each state's block, slot and partners."""
    if matrix.ndim == 1:
        return lambda rows: rows * matrix
    if blocks is None:
        turned = matrix[0].T
        # A zero in a tensor may still have a gradient.
        if not hasattr(turned, "requires_grad") and (turned != 0).sum() == (turned.diagonal() != 0).sum():
            return multiplier(turned.diagonal().copy(), None)
        # A stack of rows is quicker as one product.
        return lambda rows: (
            rows @ turned if rows.ndim < 3 else (rows.reshape(-1, len(turned)) @ turned).reshape(rows.shape)
        )
    block, slot, partners = blocks
    (first, entries), *others = [(own, matrix[block, slot, k]) for k, own in enumerate(partners)]
    return lambda rows: sum((rows[..., own] * more for own, more in others), rows[..., first] * entries)


class Stepper:
    """A step of dU = (AU + b + rest(U, t)) dt + noise, for states that are rows.

    The noise is additive with the `variance` of `parts`, or else their `noise(U, t, normals)`. The "exponential"
    method holds `rest` fixed over the step, which is of order 1. "etdrk2" lets it change linearly, which is of order 2.
    """

    def __init__(self, parts: Any, dt: Any, method: Any, xp: Any) -> None:
        operator, blocks, one = parts.operator, parts.blocks, identity_like(parts.operator, xp)
        self.rest, self.noise, self.dt, self.ramp = parts.rest, parts.noise, dt, method == "etdrk2"
        if method == "euler":
            change, integral, rise, variance = operator * dt, one * dt, one, parts.variance * dt
        else:
            change, integral, rise, variance = propagators(operator, parts.variance, dt, xp, self.ramp)
        self.lead = dt / 2 if method == "exponential" else 0.0
        self.growth, self.integral, self.rise = (
            multiplier(m, blocks) for m in (one + change, integral, rise)
        )
        self.offset = self.integral(parts.source)
        if self.noise is None:
            self.spread = multiplier(root_of(variance, xp), blocks)
        else:
            # A fast mode forgets most of a step's noise. This factor is exact where the noise's size is constant.
            rates = operator if operator.ndim == 1 else operator.diagonal(0, 1, 2)[blocks[0], blocks[1]]
            kept = dt + 0 * rates if method == "euler" else propagators(rates, xp.ones_like(rates), dt, xp)[3]
            self.spread = multiplier(xp.sqrt(kept), None)

    def kicks(self, normals: Any) -> Any:
        """Return what `advance` needs of the draws, for any number of steps at once."""
        if self.noise:
            return normals
        kicks = self.spread(normals)
        kicks += self.offset
        return kicks

    def advance(self, state: Any, t: Any, kicks: Any) -> Any:
        if self.noise:
            kicks = self.spread(self.noise(state, t, kicks)) + self.offset
        after = self.growth(state)
        after += kicks
        if self.rest is None:
            return after
        rest = self.rest(state, t + self.lead)
        after += self.integral(rest)
        return after + self.rise(self.rest(after, t + self.dt) - rest) if self.ramp else after

    def __call__(self, state: Any, t: Any, normals: Any) -> Any:
        return self.advance(state, t, self.kicks(normals))
