"""An ensemble's normal draws: independent, or matched to the moments that they should have."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import combine, copy_row, dot, row_address, transform, whiten
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.paths import Source, increments, independent
from mlenkf_engine.kernels.segments import (
    CENTRED,
    JOINT_COARSE,
    JOINT_FINE,
    MATCHED,
    MATCHED_TO_SQUARE,
    MERGED,
    SORTED,
)
from mlenkf_engine.kernels.simd import WIDTH, load, spread, store, total
from mlenkf_engine.kernels.sums import deviations, mean_and_variance, moments

_VECTORS, _COVARIANCE, _WHITENER = range(3)  # the three squares of a source's room
_HEAVY_TAILS = 6.0  # the variance of a standardised square, beyond what the state explains. A Gaussian has 2
_ROUNDING = 1e-13  # of a state: matching to a smaller spread, as an exact reading leaves, makes a fit's cost jump


@helper
def _match_to_states(rows: Floats, states: int, room: Floats, is_unbiased: bool) -> None:
    """Give the draws below the states mean zero, unit covariance, and no correlation with the states."""
    size, mean, offsets = len(rows), room[_VECTORS, 0], room[_VECTORS, 1]
    covariance, whitener = room[_COVARIANCE, :size, :size], room[_WHITENER, :size]
    moments(rows, rows, mean, covariance)
    for state in range(states):  # keeps a state that is nearly a copy of others from adding rounding noise
        covariance[state, state] *= 1 + 1e-13
        for other in range(size if covariance[state, state] < (_ROUNDING * mean[state]) ** 2 else 0):
            covariance[state, other] = covariance[other, state] = 0.0
    whiten(covariance, whitener, offsets)
    scale = 1.0 if is_unbiased else np.sqrt(rows.shape[1] / (rows.shape[1] - 1))
    for row in range(states, size):
        for other in range(0 if is_unbiased else row + 1):
            whitener[row, other] *= scale
        offsets[row] = -dot(whitener[row], mean, row + 1)
    transform(rows[states:], offsets[states:size], whitener[states:], rows, True)


@helper
def _match_to_square(rows: Floats) -> None:
    """For one state and one draw: in the same two passes, also remove the correlation with the state's square."""
    count, origin = rows.shape[1], rows[0, 0]
    sx = sq = sz = xq = qq = xz = qz = zz = spread(0.0)
    for column in range(0, count, WIDTH):
        x, z = deviations(rows, 0, origin, column), deviations(rows, 1, 0.0, column)
        q = x * x
        sx, sq, sz, xq, qq, xz, qz, zz = (
            sx + x,
            sq + q,
            sz + z,
            xq + x * q,
            qq + q * q,
            xz + x * z,
            qz + q * z,
            zz + z * z,
        )
    mx, mq, mz = total(sx) / count, total(sq) / count, total(sz) / count
    cxx, cxq, cxz = mq - mx * mx, total(xq) / count - mx * mq, total(xz) / count - mx * mz
    # Regress on x, then on what x leaves of its square q.
    has_spread = cxx > (_ROUNDING * origin) ** 2
    q_on_x, z_on_x = (cxq / cxx, cxz / cxx) if has_spread else (0.0, 0.0)
    cqq, cqz = total(qq) / count - mq * mq - q_on_x * cxq, total(qz) / count - mq * mz - q_on_x * cxz
    z_on_q = cqz / cqq if has_spread and 1e-8 * mq * mq < cqq < np.inf else 0.0
    # Under heavy tails the square rests on a few far members, and matching would take away their noise.
    z_on_q *= min(max(2 - cqq / (_HEAVY_TAILS * cxx * cxx), 0.0), 1.0) if z_on_q else 1.0
    left = total(zz) / count - mz * mz - z_on_x * cxz - (z_on_q * (2 * cqz - z_on_q * cqq) if z_on_q else 0.0)
    scale = np.sqrt((count - 1) / (count * left))
    square, linear = -scale * z_on_q, -scale * (z_on_x - z_on_q * q_on_x)
    offset = -scale * mz - linear * mx - square * mq
    states, draws = row_address(rows, 0), row_address(rows, 1)
    for column in range(0, count, WIDTH):
        x = load(states, column) - origin
        store(draws, column, load(draws, column) * scale + ((x * square + linear) * x + offset))


@inline
def _match(source: Source, rows: Floats, states: int) -> None:
    """The draws below the states, in the source's manner."""
    if source.manner == MATCHED_TO_SQUARE:
        _match_to_square(rows)
    elif MATCHED <= source.manner <= SORTED and len(rows) > states:
        _match_to_states(rows, states, source.room, source.manner != SORTED)
    elif source.manner == CENTRED:
        for row in range(states, len(rows)):
            combine(row_address(rows, row), 1.0, -mean_and_variance(rows, row)[0], source.room[_VECTORS, 0, :0], rows)


@helper
def draw(source: Source, rows: Floats, states: int) -> None:
    """Fill the rows below the states."""
    increments(source, rows[states:], 0, 1, False)
    _match(source, rows, states)


@inline
def draw_for_step(
    source: Source, rows: Floats, states: int, draws: int, matched: int, step: int, steps: int, tie: int
) -> None:
    """For one of a piece's steps. A coarse step joins the draws of two fine ones."""
    if tie in (JOINT_COARSE, JOINT_FINE):
        _draw_jointly(source, rows, states, draws, matched, step, steps, tie)
        return
    second, halves = states + matched, 2 if tie == MERGED else 1
    for half in range(halves):
        increments(source, rows[states:second], halves * step + half, halves * steps, half > 0)
        independent(source, rows[second : states + draws], half > 0)
    _match(source, rows[:second], states)


@helper
def _draw_jointly(
    source: Source, rows: Floats, states: int, draws: int, matched: int, step: int, steps: int, tie: int
) -> None:
    """A joint pair matches the draws of two fine steps together, which takes `matched` spare rows after the draws.

    Matching each step alone would scale the fine and the coarse draws differently, however short the steps.
    """
    count, second, spare, halves = rows.shape[1], states + matched, states + draws, 2 if tie == JOINT_COARSE else 1
    if tie == JOINT_FINE and step % 2:
        for k in range(matched):
            copy_row(row_address(rows, states + k), row_address(rows, spare + k), count)
    else:
        for half in range(2):
            own = rows[states + half * matched : second + half * matched]
            increments(source, own, halves * step + half, halves * steps, False)
        _match(source, rows[: second + matched], states)
        weight = source.room[_VECTORS, 0, :1]
        weight[0] = 0.5**0.5
        for k in range(matched - 1, -1, -1):
            if tie == JOINT_FINE:
                copy_row(row_address(rows, spare + k), row_address(rows, second + k), count)
            else:
                combine(row_address(rows, states + k), 0.5**0.5, 0.0, weight, rows[second + k :])
    for half in range(halves):
        independent(source, rows[second:spare], half > 0)
