"""An ensemble's normal draws: independent, or matched to the moments that they should have."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import combine, copy_row, deviations, mean_and_variance, moments, row_address, whiten
from mlenkf_engine.kernels.jit import helper
from mlenkf_engine.kernels.normals import draw_normals
from mlenkf_engine.kernels.simd import WIDTH, load, spread, store, total

PLAIN, CENTRED, MATCHED, MATCHED_TO_SQUARE = range(4)  # the manners of drawing
ALONE, MERGED, JOINT_COARSE, JOINT_FINE = range(4)  # how a step's draws are tied to those of another ensemble
_VECTORS, _COVARIANCE, _WHITENER = range(3)  # the three squares of `room`

_HEAVY_TAILS = 6.0  # the variance of a standardised square, beyond what the state explains. A Gaussian has 2


@helper
def _match(rows: Floats, states: int, mean: Floats, scratch: Floats, covariance: Floats, whitener: Floats) -> None:
    """Give the draws below the states mean zero, unit covariance, and no correlation with the states."""
    moments(rows, rows, mean, covariance)
    for state in range(states):  # keeps a state that is nearly a copy of others from adding rounding noise
        covariance[state, state] *= 1 + 1e-13
    whiten(covariance, whitener, scratch)
    for row in range(len(rows) - 1, states - 1, -1):  # from the last, which needs those above it unchanged
        offset = 0.0
        for other in range(row + 1):
            offset -= whitener[row, other] * mean[other]
        combine(row_address(rows, row), whitener[row, row], offset, whitener[row, :row], rows)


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
    q_on_x, z_on_x = (cxq / cxx, cxz / cxx) if cxx > 0 else (0.0, 0.0)
    cqq, cqz = total(qq) / count - mq * mq - q_on_x * cxq, total(qz) / count - mq * mz - q_on_x * cxz
    z_on_q = cqz / cqq if cqq > 1e-8 * mq * mq and cqq < np.inf else 0.0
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


@helper
def draw(stream: Floats, rows: Floats, states: int, size: int, merged: bool, manner: int, room: Floats) -> None:
    """Fill the rows below the states. `merged` draws are those of two successive calls, joined.

    Only the first `size` rows take part in matching, for which `room` is scratch: (3, k, k), with k at least that.
    """
    for turn in range(1 + merged):
        for row in range(states, len(rows)):
            draw_normals(stream, row_address(rows, row), rows.shape[1], turn > 0)
    if manner == MATCHED_TO_SQUARE:
        _match_to_square(rows)
    elif manner == MATCHED and size > states:
        mean, scratch = room[_VECTORS, 0], room[_VECTORS, 1]
        _match(rows[:size], states, mean, scratch, room[_COVARIANCE, :size], room[_WHITENER, :size])
    elif manner == CENTRED:
        for row in range(states, size):
            combine(row_address(rows, row), 1.0, -mean_and_variance(rows, row)[0], room[_VECTORS, 0, :0], rows)


@helper
def draw_for_step(
    stream: Floats, rows: Floats, states: int, draws: int, matched: int, step: int, tie: int, manner: int, room: Floats
) -> None:
    """A joint pair matches the draws of two fine steps together, which takes `matched` spare rows after the draws.

    Matching each step alone would scale the fine and the coarse draws differently, however short the steps.
    """
    if tie in (ALONE, MERGED):
        draw(stream, rows[: states + draws], states, states + matched, tie == MERGED, manner, room)
        return
    count, second, spare = rows.shape[1], states + matched, states + draws
    if tie == JOINT_FINE and step % 2:
        for k in range(matched):
            copy_row(row_address(rows, states + k), row_address(rows, spare + k), count)
    else:
        draw(stream, rows[: second + matched], states, second + matched, False, manner, room)
        room[_VECTORS, 0, 0] = 0.5**0.5
        for k in range(matched - 1, -1, -1):
            if tie == JOINT_FINE:
                copy_row(row_address(rows, spare + k), row_address(rows, second + k), count)
            else:
                combine(row_address(rows, states + k), 0.5**0.5, 0.0, room[_VECTORS, 0, :1], rows[second + k :])
    draw(stream, rows[second:spare], 0, 0, tie == JOINT_COARSE, PLAIN, room)
