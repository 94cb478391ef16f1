"""Elementary functions without calls, so that they stay in vector registers.

Each follows Cody and Waite's plan: reduce the argument to a short range, by subtracting a multiple of
a constant that is split into parts whose multiples are exact, and use a polynomial there.
"""

import math
import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from hybridnb._codegen import series
from hybridnb._codegen.values import (
    DOUBLE,
    Real,
    Single,
    at_least,
    at_most,
    builder,
    declare,
    floor,
    fma,
    sqrt,
    where,
    where_rarely,
)

SMALL_EXPONENT = 0.35  # as far as the polynomial for eˣ holds

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the lowest bits
_BIAS = 1023  # of a double's exponent
_LN2 = math.log(2)
_EXP_UNDERFLOWS, _EXP_OVERFLOWS = -750.0, 710.0  # past these, exp is 0 or infinite
_SMALLEST_NORMAL = 2.0**-1022
_TANH_SATURATES = 40.0  # past this, tanh rounds to 1
_LARGEST_PHASE = 1e8  # past this, multiples of the parts of π are no longer exact

# The bits of 1 and of √½, in double and in single precision.
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_SINGLE_ONE, _SINGLE_ROOT_HALF = 0x3F800000, 0x3F3504F3


def bits_of(number: float) -> int:
    return int.from_bytes(struct.pack("<d", number), "little")


def _horner(x: Real, coefficients: Sequence[float]) -> Any:
    *lower, leading = coefficients
    value = type(x)(leading)
    for coefficient in reversed(lower):
        value = fma(value, x, coefficient)
    return value


def _polynomial(x: Real, coefficients: Sequence[float]) -> Any:
    """Horner's rule on the even and odd terms apart, which halves the wait for the result."""
    square = x * x
    even, odd = _horner(square, coefficients[::2]), _horner(square, coefficients[1::2])
    return fma(odd, x, even)


def _exp_and_expm1(x: Real) -> tuple[Real, Real]:
    """eˣ = 2ᵏ·eʳ, where r = x − k·ln 2 and |r| ≤ ½ ln 2."""
    x = at_most(at_least(x, _EXP_UNDERFLOWS), _EXP_OVERFLOWS)
    offset = _ROUNDER + 2 * _BIAS
    rounded = fma(x, 1 / _LN2, offset)
    k = rounded - offset
    r = x
    for part in series.LN2_PARTS:
        r = fma(k, -part, r)
    expm1_r = fma(r * r, _polynomial(r, series.EXP), r)

    # 2ᵏ as two factors, since k itself can be past the range of an exponent.
    exponents = rounded.as_bits()
    half = exponents >> 1
    first = (half << 52).as_real()
    second = ((exponents - half) << 52).as_real()
    value = fma(expm1_r, first, first) * second
    return value, where(k.equals(0.0), expm1_r, value - 1.0)


def exp(x: Real) -> Real:
    return _exp_and_expm1(x)[0]


def expm1(x: Real) -> Real:
    return _exp_and_expm1(x)[1]


def exprel(x: Real) -> Real:
    """(eˣ − 1)/x, which is 1 at 0."""
    return where(x.equals(0.0), 1.0, expm1(x) / at_most(x, _EXP_OVERFLOWS))


def small_exprel(x: Real) -> Real:
    """`exprel` for |x| ≤ SMALL_EXPONENT, which needs no reduction."""
    return fma(x, _polynomial(x, series.EXP), 1.0)


def _log_from_parts(mantissa: Real, exponent: Real, coefficients: Sequence[float]) -> Any:
    """log(m·2ᵏ) = k·ln 2 + 2 atanh s, where s = (m − 1)/(m + 1) and √½ ≤ m < √2."""
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    twice_atanh = s * fma(square, _polynomial(square, coefficients), 2.0)
    return fma(exponent, _LN2, twice_atanh)


def ordinary_log(x: Real) -> Real:
    """log for a positive, finite and normal x."""
    shifted = x.as_bits() + (_ONE - _ROOT_HALF)
    mantissa = ((shifted & (2**52 - 1)) + _ROOT_HALF).as_real()
    # An integer in the low bits of 2⁵² is read as a float, which needs no conversion.
    exponent = ((shifted >> 52) | bits_of(2.0**52)).as_real() - (2.0**52 + _BIAS)
    return _log_from_parts(mantissa, exponent, series.ATANH)


def single_log(x: Single) -> Single:
    """`ordinary_log` in single precision."""
    shifted = x.as_bits() + (_SINGLE_ONE - _SINGLE_ROOT_HALF)
    mantissa = ((shifted & (2**23 - 1)) + _SINGLE_ROOT_HALF).as_real()
    exponent = ((shifted >> 23) - 127).as_signed()
    return _log_from_parts(mantissa, exponent, series.SINGLE_ATANH)


def log(x: Real) -> Real:
    subnormal, positive = x < _SMALLEST_NORMAL, x > 0.0
    normal = where(subnormal, x * 2.0**64, x)
    value = ordinary_log(normal) - where(subnormal, 64 * _LN2, 0.0)
    special = where(x.equals(0.0), -math.inf, where(positive, x, math.nan))
    return where(positive & (x < math.inf), value, special)


def sincos(x: Single) -> tuple[Single, Single]:
    """sin πx and cos πx, for |x| ≤ ½."""
    square = x * x
    return x * _horner(square, series.SINGLE_SIN_PI), _horner(square, series.SINGLE_COS_PI)


def _sin_or_cos(name: str, x: Real) -> Real:
    """sin x = (−1)ᵏ sin(x − kπ), and cos x = (−1)ᵏ sin(x − (k − ½)π).

    Only a huge argument goes to the C library, one lane at a time.
    """
    shift = 0.5 if name == "cos" else 0.0
    rounded = fma(x, 1 / math.pi, shift) + _ROUNDER
    half_turns = rounded - _ROUNDER - shift
    r = x
    for part in series.PI_PARTS:
        r = fma(half_turns, -part, r)
    square = r * r
    sine = fma(square * r, _polynomial(square, series.SIN), r)
    sign_bit = rounded.as_bits() << 63
    signed = (sine.as_bits() ^ sign_bit).as_real()
    value = at_least(at_most(signed, 1.0), -1.0)
    return where_rarely(abs(x) > _LARGEST_PHASE, lambda: _from_c_library(name, x), value)


def tanh(x: Real) -> Real:
    """tanh x = (e²ˣ − 1)/(e²ˣ + 1)."""
    growth = expm1(2.0 * at_most(x, _TANH_SATURATES))
    return growth / (growth + 2.0)


def whole_power(x: Real, exponent: int) -> Real:
    """Exponentiation by squaring."""
    if exponent == 1:
        return x
    root = whole_power(x, exponent // 2)
    square = root * root
    return square * x if exponent % 2 else square


def odd_sqrt(x: Real) -> Real:
    """sqrt, continued to negative x as an odd function."""
    root = sqrt(abs(x))
    return where(x < 0.0, -root, root)


def odd_power(x: Real, exponent: Real) -> Real:
    """x**exponent, continued to negative x as an odd function where it has no real value."""
    size = where(exponent.equals(0.0), 1.0, exp(exponent * log(abs(x))))
    return where((x < 0.0) & _fractional(0.5 * exponent), -size, size)


def power(x: Real, exponent: Real) -> Real:
    return where((x < 0.0) & _fractional(exponent), math.nan, odd_power(x, exponent))


def _fractional(x: Real) -> Any:
    return floor(x) < x


def _from_c_library(name: str, x: Real) -> Real:
    function = declare(name, DOUBLE, [DOUBLE])
    return x.by_lane(lambda lane: builder().call(function, [lane]))


_RARER = ("sinh", "cosh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "erf", "erfc", "log1p")
# By the name of SymPy's class.
FUNCTIONS: dict[str, Callable[[Real], Real]] = {
    "exp": exp,
    "expm1": expm1,
    "exprel": exprel,
    "log": log,
    "sin": partial(_sin_or_cos, "sin"),
    "cos": partial(_sin_or_cos, "cos"),
    "tanh": tanh,
    "floor": floor,
    "Abs": abs,
    **{name: partial(_from_c_library, name) for name in _RARER},
}
