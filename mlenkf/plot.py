"""A result as an image: each state with its band and readings, and the innovations below. Fields get maps."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlenkf.maps import draw_maps

_MOST_PANELS, _MOST_SERIES = 6, 4
_COLOURS = {"filtered": "#1b5fad", "smoothed": "#00836b", "forecast": "#c25400"}
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 4, "alpha": 0.7, "rasterized": True}
_MARKS: dict[str, dict[str, Any]] = {
    "": {"label": "readings"},
    "<": {"label": "below a limit", "marker": "v", "fillstyle": "none", "markersize": 6},
    ">": {"label": "above a limit", "marker": "^", "fillstyle": "none", "markersize": 6},
}


def plot(result: dict[str, Any], path: Path) -> None:
    """`result` is the result's JSON, parsed."""
    if result.get("grid"):
        ahead = _times(result["forecast"]) if result["forecast"] else []
        draw_maps(result, _times(result) + ahead).savefig(path, dpi=110)
        return
    states = result["states"][:_MOST_PANELS]
    names = (
        states
        + [name for name in dict.fromkeys(result["readings"]["of"]) if name not in result["states"]][:_MOST_PANELS]
    )
    labels = list(dict.fromkeys(result.get("series") or [None]))
    shown = labels[:_MOST_SERIES]
    figure = Figure(figsize=(9 * len(shown) ** 0.35, 1.6 + 2.6 * len(names) ** 0.8), layout="constrained")
    grid = figure.subplots(
        len(names) + 1, len(shown), squeeze=False, sharex="col", sharey="row", height_ratios=[5] * len(names) + [2]
    )
    for label, column in zip(shown, grid.T, strict=True):
        _draw_series(column, result if label is None else _of_one_series(result, label), names, len(states))
        if label is not None:
            column[0].set_title(str(label)[:30], parse_math=False)
    for panel, name in zip(grid[:, 0], [*(name[:30] for name in names), "innovations\n(deviations)"], strict=True):
        panel.set_ylabel(name, parse_math=False)
    handles = {
        text: handle
        for panel in grid[:-1].flat
        for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    title = f"the first {len(shown)} of {len(labels)} series" if shown != labels else None
    figure.legend(
        handles.values(), handles, loc="outside upper left", ncols=6, frameon=False, title=title, alignment="left"
    )
    figure.savefig(path, dpi=110)


def _of_one_series(result: dict[str, Any], label: float | str) -> dict[str, Any]:
    def rows_of(part: dict[str, Any] | None, names: list[str], series: list[Any] | None = None) -> Any:
        if not part:
            return None
        labels = series or part["series"]
        rows = slice(first := labels.index(label), first + labels.count(label))
        return part | {name: part[name] and part[name][rows] for name in names}

    moments = ["times", "mean", "variance"]
    parts = {name: rows_of(result[name], moments) for name in ("smoothed", "forecast")}
    parts["readings"] = rows_of(result["readings"], ["values", "censoring"], result["series"])
    parts["innovations"] = rows_of(result["innovations"], ["value", "variance"], result["series"])
    return dict(rows_of(result, moments) | parts)


def _draw_series(panels: Any, result: dict[str, Any], names: list[str], states: int) -> None:
    """`names` begin with so many states. The last panel is for the innovations."""
    read, times, values = result["readings"]["of"], _times(result), np.array(result["readings"]["values"], dtype=float)
    marks = np.array(result["readings"].get("censoring") or np.full(values.shape, ""))
    for index, (name, panel) in enumerate(zip(names, panels, strict=False)):
        for j in (j for j, measured in enumerate(read) if measured == name):
            for mark in np.unique(marks[:, j]):
                panel.plot(
                    times, np.where(marks[:, j] == mark, values[:, j], np.nan), color="#1c2430", **_DOTS | _MARKS[mark]
                )
        for kind, colour in _COLOURS.items():
            if index < states and (part := result.get(kind, result)):
                _band(panel, part, index, kind, colour)

    innovations, variances = (np.array(result["innovations"][part], dtype=float) for part in ("value", "variance"))
    scores = innovations / np.sqrt(np.where(variances > 0, variances, np.nan))
    panels[-1].axhspan(-2, 2, color="#566273", alpha=0.1)
    panels[-1].plot(times, scores[:, :_MOST_PANELS], **_DOTS)
    if result.get("series") and isinstance(result["times"][0], str):
        panels[-1].tick_params("x", labelrotation=45)


def _band(panel: Any, part: dict[str, Any], state: int, kind: str, colour: str) -> None:
    times, mean, reach = (
        _times(part),
        np.array(part["mean"])[:, state],
        2 * np.sqrt(np.array(part["variance"])[:, state]),
    )
    label = f"{kind} ± 2 sd"
    if len(times) == 1:
        panel.errorbar(times, mean, reach, fmt="o", color=colour, label=label)
    else:
        panel.plot(times, mean, color=colour, linewidth=1.3, label=label)
        panel.fill_between(times, mean - reach, mean + reach, color=colour, alpha=0.17, linewidth=0, rasterized=True)


def _times(part: dict[str, Any]) -> list[Any]:
    if not isinstance(part["times"][0], str):
        return list(part["times"])
    return [moment.replace(tzinfo=moment.tzinfo or UTC) for moment in map(datetime.fromisoformat, part["times"])]
