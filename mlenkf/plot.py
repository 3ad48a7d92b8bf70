"""A result as an image: each state with its band and readings, and the innovations below. Fields get maps."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mlenkf.maps import draw_maps

_MOST_PANELS = 6
_COLOURS = {"filtered": "#1b5fad", "smoothed": "#00836b", "forecast": "#c25400"}
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": ".", "markersize": 4, "alpha": 0.7, "rasterized": True}


def plot(result: dict[str, Any], path: Path) -> None:
    """`result` is the result's JSON, parsed."""
    if result.get("grid"):
        ahead = _times(result["forecast"]) if result["forecast"] else []
        draw_maps(result, _times(result) + ahead).savefig(path, dpi=110)
        return
    states, read, times = result["states"][:_MOST_PANELS], result["readings"]["of"], _times(result)
    indirect = [name for name in dict.fromkeys(read) if name not in result["states"]][:_MOST_PANELS]
    names, values = states + indirect, np.array(result["readings"]["values"], dtype=float)
    figure = Figure(figsize=(9, 1.6 + 2.6 * len(names) ** 0.8), layout="constrained")
    *panels, below = figure.subplots(len(names) + 1, squeeze=False, sharex=True, height_ratios=[5] * len(names) + [2])[
        :, 0
    ]
    for index, (name, panel) in enumerate(zip(names, panels, strict=True)):
        for j in (j for j, measured in enumerate(read) if measured == name):
            panel.plot(times, values[:, j], color="#1c2430", label="readings", **_DOTS)
        for kind, colour in _COLOURS.items():
            if index < len(states) and (part := result.get(kind, result)):
                _band(panel, part, index, kind, colour)
        panel.set_ylabel(name[:30], parse_math=False)
    panels[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)

    innovations, variances = (np.array(result["innovations"][part], dtype=float) for part in ("value", "variance"))
    below.axhspan(-2, 2, color="#566273", alpha=0.1)
    below.plot(times, (innovations / np.sqrt(np.where(variances > 0, variances, np.nan)))[:, :_MOST_PANELS], **_DOTS)
    below.set_ylabel("innovations\n(deviations)")
    figure.savefig(path, dpi=110)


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
