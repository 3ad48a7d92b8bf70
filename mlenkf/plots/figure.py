"""Lays out a result: the signal first, then the other states or the maps of fields, then the residuals."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from mlenkf.names import hidden_states
from mlenkf.plots import residuals
from mlenkf.plots.curves import Curves, labels_of
from mlenkf.plots.maps import draw_maps, height_of_maps
from mlenkf.plots.panels import GREY, MANY_ROWS, as_text, draw_curve, tidy
from mlenkf_engine import Result

_MOST_SIGNALS, _MOST_SERIES = 4, 4
_WIDTH = 10  # in inches, as are the heights on the next line
_SIGNAL, _STATE, _INNOVATIONS, _CHECKS, _SENSORS = 3.2, 1.2, 1.1, 1.9, 2.3
_SHORT_FORECAST = 0.12  # of the rows' span: a shorter one is also shown enlarged
_ROWS_BEFORE = 2  # in the enlargement, as a multiple of the forecast's span
_FEWEST_ENLARGED = 20  # rows


class ResultFigure(Figure):
    """pyplot does not hold it, so it is freed like any other object, and a notebook shows it only once."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """In a window."""
        from matplotlib import pyplot  # noqa: PLC0415 - it starts a graphical toolkit

        # Before matplotlib 3.11, pyplot shows only a figure that it has asked a class to make.
        pyplot.close(self)
        pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()


def draw(result: Result) -> Figure:
    signals = min(len(result.readings.of), _MOST_SIGNALS)
    rows = [] if result.grid else [_SIGNAL / signals**0.5] * signals + [_STATE] * len(hidden_states(result))
    heights = [_SENSORS, height_of_maps(result)] if result.grid else [sum(rows) + _INNOVATIONS + 0.6]
    heights += [_CHECKS] if result.fit else []
    width = _WIDTH * min(len(labels_of(result)), _MOST_SERIES) ** 0.2
    figure = ResultFigure(figsize=(width, sum(heights)), dpi=110, layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    if result.grid:
        _draw_sensors(parts[0], result, signals)
        draw_maps(parts[1], result)
    else:
        _draw_series(parts[0], result, signals, [*rows, _INNOVATIONS])
    if result.fit:
        of_lags, of_quantiles = parts[-1].subplots(1, 2, width_ratios=[2, 1])
        residuals.draw_autocorrelation(of_lags, result)
        residuals.draw_quantiles(of_quantiles, result)
    return figure


def _draw_series(part: SubFigure, result: Result, signals: int, heights: list[float]) -> None:
    """A column of panels for each series. A single series may have a second, for its end."""
    labels, hidden = labels_of(result), hidden_states(result)
    columns = [Curves(result, label) for label in labels[:_MOST_SERIES]]
    counts = {"series": (len(columns), len(labels)), "readings": (signals, len(result.readings.of))}
    counts["hidden states"] = len(hidden), len(set(result.states) - set(result.readings.of))
    since = _start_of_enlargement(columns[0]) if len(labels) == 1 else None
    columns += [] if since is None else [Curves(result, labels[0], since)]
    ratios = {"height_ratios": heights, "width_ratios": [1] * len(columns) if since is None else [2.2, 1]}
    grid = part.subplots(len(heights), len(columns), squeeze=False, sharex="col", gridspec_kw=ratios)
    for panels, curves in zip(grid.T, columns, strict=True):
        for panel, curve in zip(
            panels, [*map(curves.signal, range(signals)), *map(curves.state, hidden)], strict=False
        ):
            draw_curve(panel, curve)
            if curves is columns[0]:
                panel.yaxis.label.set(**as_text(curve.name))
        residuals.draw_against_time(panels[-1], result, curves)
        for panel in panels:
            tidy(panel, curves.times[0])
        if curves.label is not None:
            panels[0].set_title("", fontsize=10).set(**as_text(curves.label))
    if since is not None:
        grid[0, 1].set_title("the end, enlarged", fontsize=9, color=GREY)
    grid[-1, 0].set_ylabel("standardised\ninnovations")
    part.align_ylabels(grid[:, 0])
    _add_legend(part, list(grid[:-1].flat), counts)


def _start_of_enlargement(curves: Curves) -> Any:
    times, ahead = curves.times, curves.ahead
    if len(times) <= MANY_ROWS or not len(ahead) or ahead[-1] - times[-1] > _SHORT_FORECAST * (times[-1] - times[0]):
        return None
    return min(times[-1] - _ROWS_BEFORE * (ahead[-1] - times[-1]), times[-_FEWEST_ENLARGED])


def _draw_sensors(part: SubFigure, result: Result, signals: int) -> None:
    curves, panels = Curves(result, None), part.subplots(1, signals, squeeze=False)[0]
    for j, panel in enumerate(panels):
        draw_curve(panel, curve := curves.signal(j))
        panel.set_title("", fontsize=10).set(**as_text(curve.name))
        tidy(panel, curves.times[0])
    _add_legend(part, list(panels), {"readings": (signals, len(result.readings.of))})


def _add_legend(part: SubFigure, panels: list[Axes], counts: dict[str, tuple[int, int]]) -> None:
    """`counts` say how many of each kind of thing are drawn, and how many there are."""
    handles = {
        text: handle for panel in panels for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    partly = [f"{shown} of {whole} {kind}" for kind, (shown, whole) in counts.items() if shown < whole]
    legend = part.legend(handles.values(), handles, loc="outside upper left", ncols=7, frameon=False, fontsize=9)
    for line in legend.get_lines():
        line.set_markersize(6)
    if partly:
        part.text(0.99, 0.99, f"showing {', '.join(partly)}", ha="right", va="top", fontsize=9, color=GREY)
