"""The taper that damps covariances between distant states and readings."""

from collections.abc import Sequence

import numpy as np

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Localization
from mlenkf_engine.problem.system import System

_FIELD = "method.localization"


def gaspari_cohn(r: Floats) -> Floats:
    """Their fifth-order function of the distance in radii: 1 at 0, and 0 from 2 on."""
    near, far = np.minimum(r, 1), np.clip(r, 1, 2)
    within_one = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    within_two = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(r <= 1, within_one, within_two)


def build_taper(localization: Localization, system: System) -> Floats:
    """(m + d, m): between readings and then states, and the readings."""
    count = len(system.states)
    given = localization.state_positions
    states = _points(range(count) if given is None else given, count, "state", "state_positions")
    axes = states.shape[1]
    if localization.observation_positions is not None:
        readings = _points(localization.observation_positions, len(system.observe), "reading", "observation_positions")
        expect_length(readings[0].tolist(), axes, "coordinate of the states", f"{_FIELD}.observation_positions[0]")
    elif all(len(reading.state_indices) == 1 for reading in system.observe):
        readings = states[[reading.state_indices[0] for reading in system.observe]]
    else:
        raise refusal(f"{_FIELD}.observation_positions", "is required when a reading is not of one state; add it")
    if isinstance(localization.period, list):
        expect_length(localization.period, axes, "coordinate", f"{_FIELD}.period")
    with np.errstate(all="ignore"):
        offsets = np.abs(np.concatenate([readings, states])[:, None] - readings)
        if localization.period is not None:
            offsets = np.minimum(offsets % localization.period, -offsets % localization.period)
        return gaspari_cohn(np.nan_to_num(np.linalg.norm(offsets, axis=2) / localization.radius, nan=2))


def _points(points: Sequence[float | list[float]], count: int, each: str, name: str) -> Floats:
    expect_length(points, count, each, f"{_FIELD}.{name}")
    rows = [point if isinstance(point, list) else [point] for point in points]
    for index, row in enumerate(rows):
        expect_length(row, min(max(len(rows[0]), 1), 3), "coordinate (at most 3)", f"{_FIELD}.{name}[{index}]")
    return np.array(rows, dtype=float)
