"""The law of a square-root diffusion after a step: Gamma(shape + N), where N is Poisson.

A sample is a rising function of one normal draw. So a member moves smoothly with its draw and with the parameters,
which keeps pairs together and a fit's likelihood smooth. Where the mean is small, and much of the mass lies next to
zero, that function is the exact quantile. Elsewhere it is Andersen's square, which has the right mean and variance.
"""

import math

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import row_address
from mlenkf_engine.kernels.elementary import exp, log, polynomial
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.operations import NEAR_BOUND
from mlenkf_engine.kernels.simd import (
    WIDTH,
    Lanes,
    absolute,
    anywhere,
    first_lanes,
    load,
    select,
    spread,
    sqrt,
    store,
    store_one,
)

_EXACT_BELOW = 2.5  # the mean; over one more unit, the square takes over
_FARTHEST_SCORE = 6.0  # beyond it, the upper tail is lost in rounding
_LOG_NEGLIGIBLE = -30.0  # below this the first term of the series is the whole
_MEAN_COUNT, _SHAPE, _SCORE, _PLACE = range(4)  # the rows of `room`
_MOST_ITERATIONS, _MOST_TERMS = 40, 400


def _tail_coefficients() -> list[float]:
    """Of log P(Z > z) + z^2 / 2, as a polynomial in z / 3 - 1."""
    scaled = np.vectorize(lambda z: math.log(math.erfc(z / 2**0.5) / 2) + z * z / 2)
    fit = np.polynomial.Chebyshev.interpolate(lambda x: scaled((x + 1) * _FARTHEST_SCORE / 2), 20)
    return [float(c) for c in fit.convert(kind=np.polynomial.Polynomial).coef]


_scaled_log_tail = polynomial(*_tail_coefficients())
_stirling = polynomial(1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


@inline
def _clip(x: Lanes, low: float, high: float) -> Lanes:
    return select(x > low, select(x < high, x, high), low)


@helper
def _log(x: Lanes) -> Lanes:
    return log(x)


@helper
def _exp(x: Lanes) -> Lanes:
    return exp(_clip(x, -700.0, 700.0))


@inline
def _log_factorial(x: Lanes) -> Lanes:
    """By Stirling's series, ten places further on."""
    product, far = x + 1.0, x + 11.0
    for k in range(2, 11):
        product = product * (x + float(k))
    return (
        (far - 0.5) * _log(far) - far + math.log(2 * math.pi) / 2 + _stirling(1.0 / (far * far)) / far - _log(product)
    )


@inline
def _distribution(x: Lanes, first_term: Lanes, mean_count: Lanes, shape: Lanes, no_count: Lanes) -> tuple[Lanes, Lanes]:
    """F(x) and x F'(x). Term k is x^(shape + k) exp(-x) / (shape + k)!, and F weighs it by P(N <= k)."""
    term, chance, at_most = first_term, no_count, no_count
    below, slope = term * at_most, term * chance * shape
    for k in range(1, _MOST_TERMS):
        order = shape + float(k)
        term, chance = term * (x / order), chance * (mean_count * (1.0 / k))
        at_most = at_most + chance
        below, slope = below + term * at_most, slope + term * chance * order
        if k % 4 == 0 and not anywhere(term > 1e-12 * below):
            break
    return below, slope


@inline
def _spread(mean_count: Lanes, shape: Lanes) -> Lanes:
    """The variance over the mean."""
    return 1.0 + mean_count / (mean_count + shape + 1e-300)


@inline
def _square(mean_count: Lanes, shape: Lanes, score: Lanes) -> Lanes:
    mean = mean_count + shape
    of_centre = sqrt(_clip(1.0 - 0.5 * _spread(mean_count, shape) / mean, 0.0, 1.0))  # the share of the mean
    root = sqrt(of_centre) + sqrt(1.0 - of_centre) * score
    return mean * root * root


@inline
def _quantile(mean_count: Lanes, shape: Lanes, score: Lanes, wanted: Lanes) -> Lanes:
    """Newton's method on the logit of F against log x, which is nearly straight, kept within a bracket."""
    distance = absolute(score)
    tail = _exp(_scaled_log_tail(distance * (2 / _FARTHEST_SCORE) - 1.0) - 0.5 * distance * distance)
    probability, rest = select(score < 0.0, tail, 1.0 - tail), select(score < 0.0, 1.0 - tail, tail)
    log_factorial, no_count = _log_factorial(shape), _exp(-mean_count)

    by_power_law = (_log(probability) + mean_count + log_factorial) / (shape + 1e-300)
    root = sqrt(_clip(mean_count + shape - 0.35, 0.0, NEAR_BOUND)) + sqrt(_spread(mean_count, shape) / 4) * score
    by_normal_root = 2.0 * _log(_clip(root, 0.15, 10.0))
    guess = select((by_power_law < by_normal_root) & (by_power_law < 0.0), by_power_law, by_normal_root)
    searching = wanted & (guess > _LOG_NEGLIGIBLE)
    low, high = spread(2 * _LOG_NEGLIGIBLE), spread(5.0)
    for _ in range(_MOST_ITERATIONS):
        if not anywhere(searching):
            break
        at = select(searching, guess, -3.0)
        x = _exp(at)
        below, slope = _distribution(x, _exp(shape * at - x - log_factorial), mean_count, shape, no_count)
        above = _clip(1.0 - below, 1e-16, 1.0)
        excess = _log(_clip(below * rest / (above * probability), 1e-290, 1e290))
        low, high = select(excess < 0.0, at, low), select(excess > 0.0, at, high)
        newton = at - _clip(excess * below * above / slope, -2.0, 2.0)
        guess = select(searching, select((newton >= low) & (newton <= high), newton, 0.5 * (low + high)), guess)
        searching = searching & (absolute(excess) > 1e-3)
    return select(wanted & (guess > -700.0), _exp(guess), 0.0)


@helper
def noncentral_gamma(out: int, mean_counts: int, shapes: int, scores: int, count: int, room: Floats) -> None:
    """The first arguments are the addresses of rows. `room` (4, count + WIDTH) is scratch.

    The members that need the exact quantile are gathered there, so that a vector spends no lanes on others.
    """
    gathered = 0
    for i in range(0, count, WIDTH):
        mean_count, shape, score = load(mean_counts, i), load(shapes, i), load(scores, i)
        mean = mean_count + shape
        store(out, i, _square(mean_count, shape, score) if anywhere(mean < NEAR_BOUND) else spread(0.0))
        if anywhere(mean < _EXACT_BELOW + 1):
            store(row_address(room, _MEAN_COUNT), gathered, mean_count)
            store(row_address(room, _SHAPE), gathered, shape)
            store(row_address(room, _SCORE), gathered, score)
            first = gathered
            for lane in range(first, first + WIDTH):
                if 0 < room[_MEAN_COUNT, lane] + room[_SHAPE, lane] < _EXACT_BELOW + 1:
                    for row in (_MEAN_COUNT, _SHAPE, _SCORE):
                        room[row, gathered] = room[row, lane]
                    room[_PLACE, gathered] = i + lane - first
                    gathered += 1
    for i in range(0, gathered, WIDTH):
        wanted = first_lanes(gathered - i)
        mean_count = select(wanted, load(row_address(room, _MEAN_COUNT), i), 0.0)
        shape = select(wanted, load(row_address(room, _SHAPE), i), 1.0)
        score = _clip(load(row_address(room, _SCORE), i), -_FARTHEST_SCORE, _FARTHEST_SCORE)
        exact, of_square = (
            _quantile(mean_count, shape, score, wanted),
            _clip(mean_count + shape - _EXACT_BELOW, 0.0, 1.0),
        )
        store(row_address(room, _SCORE), i, exact + of_square * (_square(mean_count, shape, score) - exact))
    for i in range(gathered):
        store_one(out, int(room[_PLACE, i]), room[_SCORE, i])
