"""Where a job's states and readings lie, for the taper."""

from collections.abc import Sequence

import numpy as np

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Localization
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System
from mlenkf_engine.problem.taper import Taper

_FIELD = "method.localization"
_OF_READINGS = f"{_FIELD}.observation_positions"


def build_taper(localization: Localization, system: System, series: Series) -> Taper:
    if system.field:
        return _for_fields(localization, system, series)
    count = len(system.states)
    given = localization.state_positions
    states = _points(range(count) if given is None else given, count, "state", "state_positions")
    axes, readings = states.shape[1], _given_readings(localization, system, states.shape[1])
    if readings is None:
        read = [reading.state_indices for reading in system.observe]
        if any(len(indices) != 1 for indices in read):
            raise refusal(_OF_READINGS, "is required when a reading is not of one state; add it")
        readings = states[np.ravel(read)]
    if isinstance(localization.period, list):
        expect_length(localization.period, axes, "coordinate", f"{_FIELD}.period")
    return Taper(localization.radius, np.zeros(axes) + (localization.period or 0), readings, states)


def _for_fields(localization: Localization, system: System, series: Series) -> Taper:
    """That of the first row, without states. The ensemble adds its own cells, and follows the sensors."""
    assert system.field
    assert system.readout
    for name in ("state_positions", "period"):
        if getattr(localization, name) is not None:
            raise refusal(f"{_FIELD}.{name}", "follows from model.space; remove it")
    axes = system.field.axes
    if (readings := _given_readings(localization, system, len(axes))) is None:
        sensors = system.readout.sensors(axes, series.times, series.inputs)
        if not all(sensors):
            raise refusal(_OF_READINGS, "is required when a reading is not of one place; add it")
        readings = np.array([sensor.positions[0] for sensor in sensors if sensor])
    periods = np.array([axis.length * axis.is_periodic for axis in axes])
    return Taper(localization.radius, periods, readings, readings[:0])


def _given_readings(localization: Localization, system: System, axes: int) -> Floats | None:
    if localization.observation_positions is None:
        return None
    readings = _points(localization.observation_positions, len(system.observe), "reading", "observation_positions")
    expect_length(readings[0].tolist(), axes, "coordinate of the states", f"{_OF_READINGS}[0]")
    return readings


def _points(points: Sequence[float | list[float]], count: int, each: str, name: str) -> Floats:
    expect_length(points, count, each, f"{_FIELD}.{name}")
    rows = [point if isinstance(point, list) else [point] for point in points]
    for index, row in enumerate(rows):
        expect_length(row, min(max(len(rows[0]), 1), 3), "coordinate (at most 3)", f"{_FIELD}.{name}[{index}]")
    return np.array(rows, dtype=float)
