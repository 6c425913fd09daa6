"""exp, log, sin, cos, tanh and real powers on whole vectors, each within 4 ulp.

One call into the C library would take the lanes one at a time. These reduce the argument and
sum a Taylor series instead. No lane's result depends on its neighbours.
"""

import math
from collections.abc import Sequence

import mpmath

from sdelang.codegen.simd.target import has_fma
from sdelang.codegen.simd.vector import DOUBLE, Operand, Vector, declare, either

# Adding this rounds to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
SIGN_BIT = -(2**63)
ONE_BITS = 1023 << 52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# Three doubles of π reduce arguments up to here; the C library takes the rest.
_LARGEST_REDUCED = 1e9


def _as_doubles(name: str, count: int) -> list[float]:
    """A constant as an unevaluated sum of doubles."""
    with mpmath.workprec(300):
        rest, parts = +getattr(mpmath, name), []
        for _ in range(count):
            parts.append(float(rest))
            rest -= parts[-1]
    return parts


_PI, _LN2 = _as_doubles("pi", 3), _as_doubles("ln2", 2)


def polynomial(x: Vector, coefficients: Sequence[Operand]) -> Vector:
    """Estrin's scheme: half the depth of Horner's, which is what a single path waits for."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = [x.fma(high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def sine_series(r: Vector, square: Vector, terms: int) -> Vector:
    tail = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, terms)]
    return (r * square).fma(polynomial(square, tail), r)


def each_lane(name: str, *arguments: Vector) -> Vector:
    """A function of the C library, called once for each lane."""
    builder = arguments[0].builder
    function = declare(builder, name, DOUBLE, *[DOUBLE] * len(arguments))
    columns = zip(*(argument.lanes() for argument in arguments), strict=True)
    return Vector.of(builder, [builder.call(function, column) for column in columns])


def _halves(x: Vector) -> tuple[Vector, Vector]:
    """Two numbers of 26 bits that add up to x, by Veltkamp's splitting."""
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def _exact_product(a: Vector, b: Operand) -> tuple[Vector, Vector]:
    """The rounded product, and what rounding took from it. Without a fused multiply-add, by Dekker's algorithm."""
    product = a * b
    if has_fma():
        return product, a.fma(b, -product)
    (a1, a2), (b1, b2) = _halves(a), _halves(a.like(b))
    return product, a1 * b1 - product + a1 * b2 + a2 * b1 + a2 * b2


def _cancelling(a: Vector, b: Operand, addend: Vector) -> Vector:
    """a * b + addend, where the two nearly cancel, so that the product must not be rounded."""
    if has_fma():
        return a.fma(b, addend)
    product, error = _exact_product(a, b)
    return addend + product + error


def _reduce_exponential(x: Vector, low: Vector | None = None) -> tuple[Vector, Vector]:
    """k and p with exp(x + low) = 2**k (1 + p)."""
    k = x.fma(1 / _LN2[0], ROUNDER) - ROUNDER
    r = k.fma(-_LN2[1], _cancelling(k, -_LN2[0], x))
    if low is not None:
        r = r + low
    return k, (r * r).fma(polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def _power_of_two(k: Vector) -> Vector:
    return (((k + ROUNDER).bits() << 52) + ONE_BITS).from_bits()


def exp(x: Vector, low: Vector | None = None) -> Vector:
    x = (x > 710.0).where(710.0, (x < -746.0).where(-746.0, x))
    k, p = _reduce_exponential(x, low)
    # Two factors, since 2**k alone overflows or is subnormal at the ends of the range.
    half = k.fma(0.5, ROUNDER) - ROUNDER
    first = _power_of_two(half)
    return p.fma(first, first) * _power_of_two(k - half)


def tanh(x: Vector) -> Vector:
    size = abs(x)
    k, p = _reduce_exponential((size > 20.0).where(20.0, size) * 2.0)
    scale = _power_of_two(k)
    expm1 = p.fma(scale, scale - 1.0)
    return (expm1 / (expm1 + 2.0)).intrinsic("copysign", x)


def _split_normal(x: Vector) -> tuple[Vector, Vector]:
    """e and f with x = 2**e (1 + f) and 1 + f in [√½, √2), for a positive normal x."""
    biased = (x.bits() + (ONE_BITS - _SQRT_HALF_BITS)) >> 52
    mantissa = (x.bits() - (biased << 52) + ONE_BITS).from_bits()
    exponent = (biased | x.like(2.0**52).bits()).from_bits() - (2.0**52 + 1023)
    return exponent, mantissa - 1.0


def _split(x: Vector) -> tuple[Vector, Vector]:
    subnormal = x < 2.0**-1022
    exponent, f = _split_normal(subnormal.where(x * 2.0**54, x))
    return subnormal.where(exponent - 54.0, exponent), f


def _log_of_parts(exponent: Vector, f: Vector) -> Vector:
    # log(1 + f) = 2 atanh(s), arranged so that the exact f is the leading term.
    s = f / (f + 2.0)
    square = s * s
    series = polynomial(square, [2 / (2 * n + 1) for n in range(1, 11)])
    return exponent.fma(_LN2[0], s.fma(square.fma(series, -f), f))


def log_of_normal(x: Vector) -> Vector:
    """log(x) where x is known to be positive, finite and not subnormal."""
    return _log_of_parts(*_split_normal(x))


def log(x: Vector) -> Vector:
    special = x.compare("==", 0.0).where(-math.inf, (x < 0.0).where(math.nan, x))
    return ((x > 0.0) & (x < math.inf)).where(_log_of_parts(*_split(x)), special)


def _exact_sum(larger: Vector, smaller: Vector) -> tuple[Vector, Vector]:
    total = larger + smaller
    return total, smaller - (total - larger)


def _long_log(x: Vector) -> tuple[Vector, Vector]:
    """log(x) as a sum of two doubles: a power multiplies its error by up to 700."""
    exponent, f = _split(x)
    divisor, divisor_low = _exact_sum(f.like(2.0), f)
    inverse = f.like(1.0) / divisor
    s = f * inverse
    s_low = (-s).fma(divisor_low, _cancelling(-s, divisor, f)) * inverse
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    third, third_low = _exact_product(cube, 2 / 3)
    third_low = square_low.fma(s, cube_low).fma(2 / 3, cube.fma(2.0**-53 / 3, third_low))
    series = polynomial(square, [2 / (2 * n + 1) for n in range(2, 13)])
    high, low = _exact_sum(s * 2.0, third)
    low = (cube * square).fma(series, low + s_low.fma(square.fma(square, square).fma(2.0, 2.0), third_low))
    whole, whole_low = _exact_product(exponent, _LN2[0])
    high, carry = _exact_sum(whole, high)
    return _exact_sum(high, low + carry + exponent.fma(_LN2[1], whole_low))


def _unless(unusual: Vector, result: Vector, name: str, *arguments: Vector) -> Vector:
    """`result`, with the C library's answer in the unusual lanes. Seldom taken, so a branch."""

    def mended() -> Vector:
        return unusual.where(each_lane(name, *arguments), result)

    return either(result.builder, unusual.any(), mended, lambda: result, likely=False)


def power(x: Vector, y: Vector) -> Vector:
    high, low = _long_log(x)
    product, product_low = _exact_product(high, y)
    result = exp(product, low.fma(y, product_low))
    usual = (x > 0.0) & (x < math.inf) & (abs(product) < 1000.0) & (abs(y) < 1e290)
    return _unless(~usual, result, "pow", x, y)


def rough_power(x: Vector, y: Vector) -> Vector:
    """The same to 13 digits, for sums over data. It shares its logarithm with the derivative by y."""
    product = log(x) * y
    return _unless(~(abs(product) < 1000.0), exp(product), "pow", x, y)


def remainder(x: Vector, y: Vector) -> Vector:
    """NumPy's: exact, and with the sign of y."""
    quotient = (x / y).intrinsic("floor")
    usual = (abs(quotient) < 2.0**52) & (abs(y) < 1e290) & (abs(y) > 1e-290)
    rest = _unless(~usual, _cancelling(-quotient, y, x), "fmod", x, y)
    # The quotient may have been rounded up to a whole number.
    opposite = ((rest < 0.0) & (y > 0.0)) | ((rest > 0.0) & (y < 0.0))
    return opposite.where(rest + y, rest).intrinsic("copysign", y)


def _signed_sine(size: Vector, multiple: Vector, sign: Vector) -> Vector:
    """sin(size - multiple π), with its sign bit flipped by `sign`."""
    rough = _cancelling(multiple, -_PI[1], _cancelling(multiple, -_PI[0], size))
    r = (multiple.fma(-_PI[2], rough).bits() ^ sign).from_bits()
    return sine_series(r, rough * rough, 11)


def sin(x: Vector) -> Vector:
    size = abs(x)

    def reduced() -> Vector:
        rounded = size.fma(1 / math.pi, ROUNDER)
        sign = (rounded.bits() << 63) ^ (x.bits() & SIGN_BIT)
        return _unless(size > _LARGEST_REDUCED, _signed_sine(size, rounded - ROUNDER, sign), "sin", x)

    # Within ±π/2 the reduction changes no bit, and it is a third of what a single path waits for.
    return either(x.builder, (size > 1.57).any(), reduced, lambda: sine_series(x, x * x, 11))


def cos(x: Vector) -> Vector:
    size = abs(x)
    rounded = size.fma(1 / math.pi, 0.5) + ROUNDER
    result = _signed_sine(size, rounded - ROUNDER - 0.5, rounded.bits() << 63)
    return _unless(size > _LARGEST_REDUCED, result, "cos", x)
