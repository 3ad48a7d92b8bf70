"""A result of fields as an image: each field's mean beside its deviation, with the sensors."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlenkf_engine.arrays import Floats

_MOST_FIELDS, _MOST_TIMES = 3, 4
_COLOURS = {"mean": "viridis", "standard deviation": "magma"}
_SENSORS: dict[str, Any] = {"s": 14, "c": "white", "edgecolors": "#1c2430", "linewidths": 0.7, "rasterized": True}


def field_names(result: dict[str, Any]) -> list[str]:
    return [state.removesuffix("[0]") for state in result["states"] if state.endswith("[0]")]


def draw_maps(result: dict[str, Any], times: list[Any]) -> Figure:
    """`times` are those of the rows and then the forecasts. One axis is drawn against time, and two at a few times."""
    names, grid, parts = field_names(result), result["grid"], [result, *filter(None, [result["forecast"]])]
    shape = (len(times), len(names), *map(len, grid.values()))
    mean, variance = (np.concatenate([part[name] for part in parts]).reshape(shape) for name in ("mean", "variance"))
    rows = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)) if len(grid) == 2 else [0]
    shown = names[:_MOST_FIELDS]
    figure = Figure(figsize=(10, 0.4 + len(shown) * (2.4 * len(rows) + 1.4)), layout="constrained")
    panels = figure.subplots(len(shown) * len(rows), 2, squeeze=False).reshape(len(shown), len(rows), 2)
    for i, name in enumerate(shown):
        for column, (kind, values) in enumerate(zip(_COLOURS, (mean[:, i], np.sqrt(variance[:, i])), strict=True)):
            colours = {"cmap": _COLOURS[kind], "vmin": values[rows].min() if len(grid) == 2 else values.min()}
            colours |= {"vmax": values[rows].max() if len(grid) == 2 else values.max(), "rasterized": True}
            for panel, row in zip(panels[i, :, column], rows, strict=True):
                if len(grid) == 1:
                    image = _against_time(panel, result, name, times, values, colours)
                else:
                    image = _at_one_time(panel, result, name, row, values[row], colours)
                when = f" at {str(times[row]).removesuffix('+00:00')}" if len(grid) == 2 else ""
                panel.set_title(f"{name[:30]}{when}: {kind}", fontsize=10, parse_math=False)
            figure.colorbar(image, ax=panels[i, :, column], aspect=20 * len(rows))
    return figure


def _readings_of(result: dict[str, Any], name: str) -> list[tuple[int, list[float]]]:
    """The row and the position of each that was taken of this field at one place."""
    readings = result["readings"]
    return [
        (row, position)
        for j, sensor in enumerate(readings["sensors"])
        if sensor and sensor["field"] == name
        for row, position in enumerate(sensor["positions"])
        if readings["values"][row][j] is not None
    ]


def _against_time(
    panel: Any, result: dict[str, Any], name: str, times: list[Any], values: Floats, colours: dict[str, Any]
) -> Any:
    [(axis, points)], taken = result["grid"].items(), _readings_of(result, name)
    if times[0] == times[-1]:  # no span of time to draw against
        times = list(range(1, len(times) + 1))
    edges = {"x": points, "y": times} if len(times) > 1 else {"x": points, "y": [0.75, 1.25]}
    image = panel.pcolormesh(
        *edges.values(), values if len(times) > 1 else values[[0, 0]], shading="nearest", **colours
    )
    panel.scatter([x for _, (x,) in taken], [times[row] for row, _ in taken], **_SENSORS)
    if result["forecast"]:
        panel.axhline(times[len(result["times"]) - 1], color="white", linestyle="--", linewidth=1)
    panel.set_xlabel(axis, parse_math=False)
    panel.set_ylabel("time")
    return image


def _at_one_time(
    panel: Any, result: dict[str, Any], name: str, row: int, values: Floats, colours: dict[str, Any]
) -> Any:
    image = panel.pcolormesh(*result["grid"].values(), values.T, shading="nearest", **colours)
    positions = np.reshape([position for when, position in _readings_of(result, name) if when == row], (-1, 2))
    panel.scatter(*positions.T, **_SENSORS)
    for label, axis in zip((panel.set_xlabel, panel.set_ylabel), result["grid"], strict=True):
        label(axis, parse_math=False)
    return image
