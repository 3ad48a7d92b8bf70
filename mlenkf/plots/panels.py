"""One curve in one panel."""

from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from mlenkf.plots.curves import REJECTED, Band, Curve, Points
from mlenkf_engine.errors import printable

INK, GREY, MAGENTA = "#1c2430", "#566273", "#b0338a"
COLOURS = {"filtered": "#1b5fad", "smoothed": "#00836b", "forecast": "#c25400"}
_MARKS: dict[str, dict[str, Any]] = {
    "": {"label": "readings"},
    "<": {"label": "below a limit", "marker": "v", "fillstyle": "none", "markersize": 6},
    ">": {"label": "above a limit", "marker": "^", "fillstyle": "none", "markersize": 6},
    REJECTED: {"label": "left out", "marker": "x", "markersize": 5},
}
MANY_ROWS = 300  # beyond it, lines are thin and lie over the dots; beyond half, only the smoothed one is drawn
_CALENDAR = date2num([datetime(1, 1, 1), datetime(9999, 12, 30)])  # a margin must not reach beyond it
_WIDEST = 3  # times the usual reach: how much of a band the panel is sure to show


def draw_curve(panel: Axes, curve: Curve) -> None:
    bands = dict(curve.bands)
    if "smoothed" in bands and (len(bands["smoothed"].times) > MANY_ROWS / 2 or not curve.readings):
        del bands["filtered"]
    if curve.readings:
        _draw_readings(panel, curve.readings)
    for kind, band in bands.items():
        _draw_band(panel, band, kind, is_faint=kind == "filtered" and "smoothed" in bands)
    if curve.readings and bands:
        _mark_gaps(panel, curve.readings, bands.get("smoothed") or bands["filtered"])
    if "forecast" in bands:
        _join(panel, curve.bands["filtered"], bands["forecast"])
    _fit_height(panel, bands, curve.readings)


def dots(count: int) -> dict[str, Any]:
    size = float(np.clip(7 * (30 / max(count, 1)) ** 0.25, 2, 7))
    return {
        "linestyle": "none",
        "marker": ".",
        "markersize": size,
        "markeredgewidth": 0,
        "rasterized": count > MANY_ROWS,
    }


def tidy(panel: Axes, time: object = None) -> None:
    """`time` is any of those along the panel."""
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(GREY)
    panel.tick_params(color=GREY, labelsize=9)
    panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 6))
    mark_dates(panel.xaxis, time, is_long=panel.get_position().width > 0.4)


def mark_dates(axis: Axis, time: object, is_long: bool) -> None:
    if not isinstance(time, datetime):
        return
    set_limits = axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim
    set_limits(*np.clip(axis.get_view_interval(), *_CALENDAR))
    locator = AutoDateLocator(time.tzinfo, *((4, 10) if is_long else (2, 6)))  # the fewest ticks, and the most
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator, time.tzinfo))


def as_text(name: object) -> dict[str, Any]:
    """The arguments that make a user's name a plain label, in which a $ begins no formula."""
    text = printable(str(name))
    return {"text": text if len(text) <= 28 else text[:27] + "\N{HORIZONTAL ELLIPSIS}", "parse_math": False}


def _draw_readings(panel: Axes, points: Points) -> None:
    for mark in np.unique(points.marks):
        own, style = points.marks == mark, dots(len(points.times)) | _MARKS[mark]
        style |= {"markeredgewidth": 0.8} if mark else {}
        panel.plot(points.times[own], points.values[own], color=INK, alpha=0.75, zorder=3, **style)


def _mark_gaps(panel: Axes, points: Points, band: Band) -> None:
    """Unless most rows are gaps, as where instruments take turns."""
    if 0 < (gaps := np.isnan(points.values)).mean() <= 0.5:
        style = dots(min(len(gaps), MANY_ROWS))
        panel.plot(band.times[gaps], band.mean[gaps], color=MAGENTA, label="gaps, filled", zorder=5, **style)


def _draw_band(panel: Axes, band: Band, kind: str, is_faint: bool) -> None:
    (times, mean, reach), colour = band, COLOURS[kind]
    if times[0] == times[-1]:
        panel.errorbar(times, mean, reach, fmt="o", markersize=4, color=colour, label=f"{kind} ± 2 sd")
    elif is_faint:
        panel.plot(times, mean, color=colour, linewidth=0.7, alpha=0.6, label=kind)
    else:
        is_long = len(times) > MANY_ROWS
        panel.plot(
            times, mean, color=colour, linewidth=0.9 if is_long else 1.5, label=f"{kind} ± 2 sd", zorder=2 + 2 * is_long
        )
        panel.fill_between(times, mean - reach, mean + reach, color=colour, alpha=0.2, linewidth=0, rasterized=is_long)


def _join(panel: Axes, filtered: Band, forecast: Band) -> None:
    """A forecast starts from the last row."""
    times, mean, reach = (np.append(before[-1:], after[:1]) for before, after in zip(filtered, forecast, strict=True))
    if len(forecast.times) > 1:
        panel.plot(times, mean, color=COLOURS["forecast"], linewidth=1.2)
        panel.fill_between(times, mean - reach, mean + reach, color=COLOURS["forecast"], alpha=0.2, linewidth=0)


def _fit_height(panel: Axes, bands: dict[str, Band], readings: Points | None) -> None:
    """A wide prior would flatten all that follows its first rows."""
    heights = [readings.values] if readings else []
    for kind, (_, mean, reach) in bands.items():
        if kind == "filtered" and "smoothed" in bands:
            continue
        if kind == "filtered" and not np.isnan(reach).all():
            reach = np.minimum(reach, _WIDEST * np.nanquantile(reach, 0.75))
        heights += [mean - reach, mean + reach]
    values = np.concatenate(heights)
    if len(values := values[np.isfinite(values)]) and np.ptp(values) > 1e-12 * np.abs(values).max():
        panel.set_ylim(values.min() - 0.06 * np.ptp(values), values.max() + 0.06 * np.ptp(values))
