"""Philox4x32-10 (Salmon et al., 2011) and the Box–Muller transform, on whole vectors.

The bits are a pure function of key and counter, so no generator state exists for threads to
share or repeat. Each 32-bit word sits in the low half of a 64-bit lane.
"""

import math
from collections.abc import Sequence

from sdelang.codegen.simd.elementary import ONE_BITS, log_of_normal, polynomial, sine_series
from sdelang.codegen.simd.vector import Vector

_WORD = 0xFFFFFFFF
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def random_bits(key: Vector, counter_low: Vector, counter_high: Vector) -> Sequence[Vector]:
    """128 random bits as two 64-bit halves. Key and counter halves are little-endian."""
    k0, k1 = key, key >> 32
    c0, c1, c2, c3 = counter_low, counter_low >> 32, counter_high, counter_high >> 32
    # Upper halves hold rubbish between rounds; the widening multiply ignores them for free.
    for _ in range(10):
        first, second = (c0 & _WORD) * _MULTIPLIERS[0], (c2 & _WORD) * _MULTIPLIERS[1]
        c0, c1, c2, c3 = (second >> 32) ^ c1 ^ k0, second, (first >> 32) ^ c3 ^ k1, first
        k0, k1 = k0 + _KEY_STEPS[0], k1 + _KEY_STEPS[1]
    return (c0 & _WORD) | (c1 << 32), (c2 & _WORD) | (c3 << 32)


def _between_one_and_two(bits: Vector) -> Vector:
    return ((bits >> 12) | ONE_BITS).from_bits()


def radius_from(first: Vector) -> Vector:
    """The length of a pair of standard normals. 52 bits reach 8.5 standard deviations."""
    return (log_of_normal(_between_one_and_two(first) - (1 - 2.0**-53)) * -2.0).intrinsic("sqrt")


def normal_pair(radius: Vector, second: Vector) -> Sequence[Vector]:
    """Two independent standard normals, from that length and the second half of the bits."""
    # An angle within ±π/4 needs no reduction; two spare bits choose the quarter of the circle.
    angle = (_between_one_and_two(second) - 1.5) * (math.pi / 2)
    sine = sine_series(angle, angle * angle, 8)
    cosine = polynomial(angle * angle, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    radius = (radius.bits() ^ (second << 63)).from_bits()
    swap = (second & 2) > 0
    return radius * swap.where(sine, cosine), radius * swap.where(cosine, sine)
