"""Normal draws: by Box-Muller from one xoshiro256++ generator for each lane, or by inversion from a lattice.

Both transforms run in single precision, so a draw has about seven digits and reaches 6.66 standard deviations.
A stream is named by a key, not by what was drawn before it; any thread or machine can therefore open it.
"""

import math

import numpy as np
from scipy.special import ndtri

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.elementary import polynomial
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.simd import (
    WIDTH,
    Lanes,
    address_of,
    bits_of_double,
    bits_of_single,
    double_from_bits,
    integer_to_single,
    load,
    low_half,
    select,
    single_from_bits,
    single_to_double,
    sqrt,
    store,
)

STREAM_SIZE = 4 * WIDTH  # the generators' words, held as the bits of doubles

_ROOT_HALF_BITS = 0x3F3504F3


def _economised(function: np.ufunc, low: float, high: float, degree: int, of_root: bool = False) -> list[float]:
    """Coefficients of the Chebyshev interpolant of f(x) / x, as a polynomial in x or in its square."""
    argument = np.sqrt if of_root else np.asarray
    fit = np.polynomial.Chebyshev.interpolate(lambda x: function(argument(x)) / argument(x), degree, domain=[low, high])
    return [float(c) for c in fit.convert(kind=np.polynomial.Polynomial).coef]


_minus_two_log1p_over_x = polynomial(*(-2 * c for c in _economised(np.log1p, 0.5**0.5 - 1, 2**0.5 - 1, 7)))
_sin_over_x = polynomial(*_economised(np.sin, 0, (math.pi / 4) ** 2, 3, of_root=True))
_cos = polynomial(*((-1) ** k / math.factorial(2 * k) for k in range(5)))

_HALF_THE_LARGEST_RADIUS = 3.34
_quantile = np.polynomial.Chebyshev.interpolate(
    lambda x: -ndtri(np.exp(-(((x + 1) * _HALF_THE_LARGEST_RADIUS) ** 2) / 2) / 2), 18
)
_quantile_of_radius = polynomial(*(float(c) for c in _quantile.convert(kind=np.polynomial.Polynomial).coef))


@inline
def _scramble(value: np.uint64) -> np.uint64:
    """One output of SplitMix64."""
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@helper
def open_stream(stream: Floats, key: np.uint64, level: int, event: int) -> np.uint64:
    """Seed the generators of one replica's level for one event, such as the prediction of a row. Returns its name."""
    key = _scramble(_scramble(_scramble(key) ^ np.uint64(level)) ^ np.uint64(event))
    for word in range(STREAM_SIZE):
        stream[word] = np.uint64(_scramble(key + np.uint64(word) * np.uint64(0x9E3779B97F4A7C15))).view(np.float64)
    return key


@inline
def uniform(key: np.uint64, event: int) -> float:
    """A single number in (0, 1) for one event of a replica."""
    bits = _scramble(_scramble(key) ^ np.uint64(event)) >> np.uint64(12)
    return float((bits + 0.5) * 2.0**-52)


@inline
def _rotate(word: Lanes, bits: int) -> Lanes:
    return (word << bits) | (word >> (64 - bits))


@inline
def _radius(bits: Lanes) -> Lanes:
    """The root of -2 log u, for the uniform number u that these 31 bits stand for."""
    uniform = bits_of_single(integer_to_single(bits) + 0.5)  # times 2^31
    exponent = (uniform + ((127 << 23) - _ROOT_HALF_BITS)) >> 23  # biased, since the shift knows no sign
    excess = single_from_bits(uniform - ((exponent - 127) << 23)) - 1.0
    halvings = integer_to_single(127 + 31 - exponent)
    return sqrt(halvings * (2 * math.log(2)) + excess * _minus_two_log1p_over_x(excess))


@inline
def box_muller(bits: Lanes) -> tuple[Lanes, Lanes]:
    high, low = low_half(bits >> 32), low_half(bits)
    radius = _radius(high & 0x7FFFFFFF)

    # An angle within a quarter of the circle; two more bits mirror it into the other three.
    angle = integer_to_single(low) * (math.pi / 4 / 2**31)
    radius = single_from_bits(bits_of_single(radius) ^ (high & -0x80000000))
    along, across = radius * _cos(angle * angle), radius * angle * _sin_over_x(angle * angle)
    swapped = (low & 1) == 0
    return single_to_double(select(swapped, across, along)), single_to_double(select(swapped, along, across))


@helper
def draw_normals(stream: Floats, row: int, count: int, merge: bool) -> None:
    """Fill the row at that address. With `merge`, join the draws to those in it, as two half steps join."""
    state = address_of(stream)
    a, b = bits_of_double(load(state, 0)), bits_of_double(load(state, WIDTH))
    c, d = bits_of_double(load(state, 2 * WIDTH)), bits_of_double(load(state, 3 * WIDTH))
    for i in range(0, count, 2 * WIDTH):
        first, second = box_muller(_rotate(a + d, 23) + a)
        c, d = c ^ a, d ^ b
        a, b, c, d = a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)
        store(row, i, (load(row, i) + first) * 0.5**0.5 if merge else first)
        if i + WIDTH < count:
            store(row, i + WIDTH, (load(row, i + WIDTH) + second) * 0.5**0.5 if merge else second)
    store(state, 0, double_from_bits(a))
    store(state, WIDTH, double_from_bits(b))
    store(state, 2 * WIDTH, double_from_bits(c))
    store(state, 3 * WIDTH, double_from_bits(d))


@inline
def _folded(number: Lanes) -> Lanes:
    """The tent map, from 32 bits to 31."""
    return select(number < 0, number ^ -1, number)


@inline
def folded_quantile(uniform: Lanes) -> Lanes:
    """The normal quantile of the tent map of 32 bits. Folding makes an integrand periodic, as a lattice wants it."""
    probability = _folded(uniform) << 1
    size = _quantile_of_radius(_radius(_folded(probability)) * (1 / _HALF_THE_LARGEST_RADIUS) - 1.0)
    return single_to_double(select(probability < 0, size, -size))


@helper
def lattice_normals(name: np.uint64, dimension: int, stride: int, ranks: int, row: int, count: int) -> None:
    """One coordinate of a randomly shifted rank-1 lattice: rank times stride, in units of 2^-32 and modulo 1.

    `ranks` and `row` are addresses. Whatever its rank, a member's draws are independent and normal.
    """
    shift = np.int64(_scramble(name ^ _scramble(np.uint64(dimension))))
    for i in range(0, count, WIDTH):
        store(row, i, folded_quantile(low_half(bits_of_double(load(ranks, i) + 2.0**52)) * stride + shift))
