"""exp, log and their kin for lanes of doubles, good to a few units in the last place.

Each reduces its argument to a short interval and sums a Taylor series there. Lanes outside the range where
that is safe send their whole vector to the C library, which also knows the special cases.
"""

import math
from collections.abc import Callable

from mlenkf_engine.kernels.jit import inline
from mlenkf_engine.kernels.simd import (
    Lanes,
    absolute,
    anywhere,
    bits_of_double,
    builtin,
    double_from_bits,
    nearest_integer,
    remainder,
    select,
)

_libm_exp, _libm_log, _libm_pow = map(builtin, ("exp", "log", "pow"))
_libm_sin, _libm_cos, _libm_atan2 = map(builtin, ("sin", "cos", "atan2"))

# Constants in pieces short enough that a whole multiple of each leading piece is exact.
_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SHIFT = 1.5 * 2.0**52  # adding it leaves a whole number in a double's low bits
_SHIFT_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LONGEST_CHAIN = 7  # of products that wait for each other; the CPU works on shorter chains side by side


def polynomial(*coefficients: float) -> Callable[[Lanes], Lanes]:
    """In the precision of its argument; the constant term comes first."""
    if len(coefficients) <= _LONGEST_CHAIN:
        return _by_horners_rule(*coefficients)
    even, odd = polynomial(*coefficients[::2]), polynomial(*coefficients[1::2])

    @inline
    def evaluate(x: Lanes) -> Lanes:
        return odd(x * x) * x + even(x * x)

    return evaluate


def _by_horners_rule(*coefficients: float) -> Callable[[Lanes], Lanes]:
    highest, second, others = coefficients[-1], coefficients[-2], coefficients[-3::-1]

    @inline
    def evaluate(x: Lanes) -> Lanes:
        value = x * highest + second
        for coefficient in others:
            value = value * x + coefficient
        return value

    return evaluate


_expm1_over_x = polynomial(*(1 / math.factorial(k + 1) for k in range(13)))
_atanh_over_x = polynomial(*(1 / (2 * k + 1) for k in range(11)))
_sin_over_x = polynomial(*((-1) ** k / math.factorial(2 * k + 1) for k in range(11)))
_stirling = polynomial(1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_atan_over_x = polynomial(*((-1) ** k / (2 * k + 1) for k in range(20)))


@inline
def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """A power of two and a small excess with exp(x) = power (1 + excess)."""
    k = nearest_integer(x * (1 / math.log(2)))
    rest = x - k * _LN2[0] - k * _LN2[1]
    return double_from_bits((bits_of_double(k + _SHIFT) + 1023) << 52), rest * _expm1_over_x(rest)


@inline
def exp(x: Lanes) -> Lanes:
    if anywhere(absolute(x) > 700.0):
        return _libm_exp(x)
    power, excess = _split_exp(x)
    return power * excess + power


@inline
def tanh(x: Lanes) -> Lanes:
    power, excess = _split_exp(2.0 * select(x > 20.0, 20.0, select(x < -20.0, -20.0, x)))
    expm1 = power * excess + (power - 1.0)
    return expm1 / (expm1 + 2.0)


@inline
def _any_not_ordinary(x: Lanes) -> bool:
    return bool(anywhere((x < 1e-300) | (x > 1e300) | (x != x)))


@inline
def log(x: Lanes) -> Lanes:
    if _any_not_ordinary(x):
        return _libm_log(x)
    biased_exponent = (bits_of_double(x) + ((1023 << 52) - _ROOT_HALF_BITS)) >> 52
    near_one = double_from_bits(bits_of_double(x) - ((biased_exponent - 1023) << 52))
    exponent = double_from_bits(biased_exponent + _SHIFT_BITS) - (_SHIFT + 1023)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    return exponent * _LN2[0] + (2.0 * ratio * _atanh_over_x(ratio * ratio) + exponent * _LN2[1])


@inline
def power(base: Lanes, exponent: Lanes) -> Lanes:
    if _any_not_ordinary(base) or anywhere(absolute(exponent) > 1e300) or anywhere(exponent != exponent):
        return _libm_pow(base, exponent)
    return exp(exponent * log(base))


@inline
def log_gamma(x: Lanes) -> Lanes:
    """Of a positive x, by Stirling's series from 8 on."""
    is_small, product = x < 8.0, x
    for k in range(1, 8):
        product = product * (x + k)
    large = select(is_small, x + 8.0, x)
    inverse = 1.0 / large
    series = (large - 0.5) * log(large) - large + math.log(2 * math.pi) / 2 + inverse * _stirling(inverse * inverse)
    return series - log(select(is_small, product, 1.0))


@inline
def _turned_sine(x: Lanes, quarter_turns: int) -> Lanes:
    half_turns = nearest_integer(x * (1 / math.pi) + quarter_turns / 2)
    k = 2.0 * half_turns - quarter_turns
    rest = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
    size = rest * _sin_over_x(rest * rest)
    size = select(size > 1.0, 1.0, select(size < -1.0, -1.0, size))
    return double_from_bits(bits_of_double(size) ^ (bits_of_double(half_turns + _SHIFT) << 63))


@inline
def sin(x: Lanes) -> Lanes:
    return _libm_sin(x) if anywhere(absolute(x) > 1e6) else _turned_sine(x, 0)


@inline
def cos(x: Lanes) -> Lanes:
    return _libm_cos(x) if anywhere(absolute(x) > 1e6) else _turned_sine(x, 1)


@inline
def atan2(y: Lanes, x: Lanes) -> Lanes:
    is_steep = absolute(y) > absolute(x)
    small, large = absolute(select(is_steep, x, y)), absolute(select(is_steep, y, x))
    if _any_not_ordinary(large):
        return _libm_atan2(y, x)
    is_wide = small > math.tan(math.pi / 8) * large  # then it is measured from the diagonal
    ratio = select(is_wide, small - large, small) / select(is_wide, small + large, large)
    angle = ratio * _atan_over_x(ratio * ratio) + select(is_wide, math.pi / 4, 0.0)
    angle = select(is_steep, math.pi / 2 - angle, angle)
    angle = select(x < 0.0, math.pi - angle, angle)
    return double_from_bits(bits_of_double(angle) | ((bits_of_double(y) >> 63) << 63))


@inline
def modulo(x: Lanes, period: Lanes) -> Lanes:
    """With the sign of the period, as in Python."""
    rest = remainder(x, period)
    return select((rest != 0.0) & ((rest < 0.0) ^ (period < 0.0)), rest + period, rest)
