"""Fields as maps: each one's mean beside its deviation, with the sensors."""

from typing import Any

import numpy as np
from matplotlib.figure import SubFigure

from mlenkf.plots.curves import Curves
from mlenkf.plots.panels import INK, as_text, mark_dates
from mlenkf_engine import Result
from mlenkf_engine.arrays import Floats

_MOST_FIELDS, _MOST_TIMES = 3, 4
_COLOURS = {"mean": "viridis", "standard deviation": "magma"}
_SENSORS: dict[str, Any] = {"s": 14, "c": "white", "edgecolors": INK, "linewidths": 0.7, "rasterized": True}


def height_of_maps(result: Result) -> float:
    """In inches."""
    return 0.4 + len(_field_names(result)[:_MOST_FIELDS]) * (2.4 * len(_rows_shown(result)) + 1.0)


def draw_maps(part: SubFigure, result: Result) -> None:
    """One axis is drawn against time, and two at a few times."""
    assert result.grid
    curves, names, rows = Curves(result, None), _field_names(result), _rows_shown(result)
    times, parts = [*curves.times, *curves.ahead], [result, *filter(None, [result.forecast])]
    shape, is_flat = (len(times), len(names), *map(len, result.grid.values())), len(result.grid) == 2
    mean = np.concatenate([each.mean for each in parts]).reshape(shape)
    deviation = np.sqrt(np.concatenate([each.variance for each in parts])).reshape(shape)
    shown = names[:_MOST_FIELDS]
    panels = part.subplots(len(shown) * len(rows), 2, squeeze=False).reshape(len(shown), len(rows), 2)
    for i, name in enumerate(shown):
        for column, (kind, values) in enumerate(zip(_COLOURS, (mean[:, i], deviation[:, i]), strict=True)):
            seen = values[rows] if is_flat else values
            colours = {"cmap": _COLOURS[kind], "vmin": seen.min(), "vmax": seen.max(), "rasterized": True}
            for panel, row in zip(panels[i, :, column], rows, strict=True):
                if is_flat:
                    image = _at_one_time(panel, result, name, row, values[row], colours)
                else:
                    image = _against_time(panel, result, name, times, values, colours)
                when = f" at {str(times[row]).removesuffix(' 00:00:00')}" if is_flat else ""
                panel.set_title(f"{as_text(name)['text']}{when}: {kind}", fontsize=10, parse_math=False)
            part.colorbar(image, ax=panels[i, :, column], aspect=20 * len(rows))


def _field_names(result: Result) -> list[str]:
    return [state.removesuffix("[0]") for state in result.states if state.endswith("[0]")]


def _rows_shown(result: Result) -> list[int]:
    """Forecasts count on after the rows."""
    last = len(result.times) + (len(result.forecast.times) if result.forecast else 0) - 1
    return sorted({round(row) for row in np.linspace(0, last, _MOST_TIMES)}) if len(result.grid or {}) == 2 else [0]


def _readings_of(result: Result, name: str) -> list[tuple[int, Floats]]:
    """The row and the position of each that was taken of this field at one place."""
    return [
        (row, position)
        for j, sensor in enumerate(result.readings.sensors or [])
        if sensor and sensor.field == name
        for row, position in enumerate(sensor.positions)
        if not np.isnan(result.readings.values[row, j])
    ]


def _against_time(
    panel: Any, result: Result, name: str, times: list[Any], values: Floats, colours: dict[str, Any]
) -> Any:
    [(axis, points)], taken = (result.grid or {}).items(), _readings_of(result, name)
    if times[0] == times[-1]:  # no span of time to draw against
        times = list(range(1, len(times) + 1))
    edges, cells = (times, values) if len(times) > 1 else ([0.75, 1.25], values[[0, 0]])
    image = panel.pcolormesh(points, edges, cells, shading="nearest", **colours)
    panel.scatter([x for _, (x,) in taken], [times[row] for row, _ in taken], **_SENSORS)
    if result.forecast:
        panel.axhline(times[len(result.times) - 1], color="white", linestyle="--", linewidth=1)
    panel.set_xlabel(axis, parse_math=False)
    panel.set_ylabel("time")
    mark_dates(panel.yaxis, times[0], is_long=True)
    return image


def _at_one_time(panel: Any, result: Result, name: str, row: int, values: Floats, colours: dict[str, Any]) -> Any:
    grid = result.grid or {}
    image = panel.pcolormesh(*grid.values(), values.T, shading="nearest", **colours)
    positions = np.reshape([position for when, position in _readings_of(result, name) if when == row], (-1, 2))
    panel.scatter(*positions.T, **_SENSORS)
    for label, axis in zip((panel.set_xlabel, panel.set_ylabel), grid, strict=True):
        label(axis, parse_math=False)
    return image
