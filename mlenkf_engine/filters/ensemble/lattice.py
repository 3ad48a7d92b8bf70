"""Rank-1 lattices for the levels whose members are sorted: member i of n gets the point i z / n, modulo 1.

A level takes one if its size is a prime in the range below. So a plan's `members` say how it draws, and repeat it.
"""

import math
from functools import lru_cache

import numpy as np
from numpy import fft

from mlenkf_engine.arrays import Integers

MOST_DIMENSIONS = 64
SMALLEST, LARGEST = 100, 2**16  # beyond the second, 32 bits no longer hold a point


def _prime_factors(number: int) -> list[int]:
    divisor = next((k for k in range(2, math.isqrt(number) + 1) if number % k == 0), None)
    return [divisor, *_prime_factors(number // divisor)] if divisor else [number]


@lru_cache(maxsize=1024)
def is_lattice_size(members: int) -> bool:
    return SMALLEST <= members <= LARGEST and len(_prime_factors(members)) == 1


def _planned_size(near: float) -> int:
    """A prime that nearly fills an odd number of vectors: rows of an even number compete for the same cache lines."""
    sizes = range(16 * (math.floor(near / 16) | 1), 0, -1)
    return next(size for size in sizes if is_lattice_size(size) and math.ceil(size / 16) % 2)


PLANNED_SIZES = np.array([_planned_size(110 * 2 ** (k / 2)) for k in range(19)])  # few, so that their vectors are kept


@lru_cache(maxsize=64)
def generating_vector(members: int) -> Integers:
    """z / n in units of 2^-32, without its first entry 1, which belongs to the rank. Zeros follow its end.

    It is built component by component, by Nuyens and Cools's FFT: each has the least worst-case error given the
    earlier ones, for periodic functions whose k-th variable has the weight 1 / 2k.
    """
    half, orders = (members - 1) // 2, [(members - 1) // factor for factor in {*_prime_factors(members - 1)}]
    root = next(g for g in range(2, members) if all(pow(g, order, members) != 1 for order in orders))
    powers = np.ones(1, dtype=np.int64)
    while len(powers) < half:
        powers = np.append(powers, powers * pow(root, len(powers), members) % members)
    x = powers[:half] / members  # with their negatives, all points but 0
    kernel, length = 2 * np.pi**2 * (x * x - x + 1 / 6), 1 << (2 * half).bit_length()
    spectrum, products = fft.rfft(np.tile(kernel, 2), length), 1 + kernel
    vector, is_taken = np.zeros(MOST_DIMENSIONS, dtype=np.int64), np.arange(half) == 0
    for k in range(min(MOST_DIMENSIONS, members // 8)):
        errors = fft.irfft(spectrum * fft.rfft(products, length).conj(), length)[:half]
        errors[is_taken] = np.inf
        best = int(np.argmax(errors <= errors.min() + 1e-9 * np.abs(products).max()))  # ties must not fall to rounding
        vector[k], is_taken[best] = round(int(powers[best]) * 2**32 / members), True
        products *= 1 + np.roll(kernel, -best) / (2 * (k + 1))
    return vector
