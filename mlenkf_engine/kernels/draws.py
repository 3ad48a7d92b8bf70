"""An ensemble's normal draws: independent, or matched to the moments that they should have."""

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import combine, mean_and_variance, moments, row_address, whiten
from mlenkf_engine.kernels.jit import helper
from mlenkf_engine.kernels.normals import draw_normals

PLAIN, CENTRED, MATCHED = 0, 1, 2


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
def draw(stream: Floats, rows: Floats, states: int, merged: bool, manner: int, room: Floats) -> None:
    """Fill the rows below the states. `merged` draws are those of two successive calls, joined.

    `room` is scratch for matching: (3, k, k), with k at least the number of rows.
    """
    for turn in range(1 + merged):
        for row in range(states, len(rows)):
            draw_normals(stream, row_address(rows, row), rows.shape[1], turn > 0)
    size = len(rows)
    if manner == MATCHED and size > states:
        _match(rows, states, room[0, 0], room[0, 1], room[1, :size], room[2, :size])
    elif manner == CENTRED:
        for row in range(states, size):
            combine(row_address(rows, row), 1.0, -mean_and_variance(rows, row)[0], room[0, 0, :0], rows)
