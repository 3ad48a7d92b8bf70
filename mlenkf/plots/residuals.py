"""The standardised innovations. If the model is right, they are independent and standard normal."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from mlenkf.names import signal_names
from mlenkf.plots.curves import Curves, labels_of, rows_of
from mlenkf.plots.panels import COLOURS, GREY, MAGENTA, as_text, dots, tidy
from mlenkf_engine import Result
from mlenkf_engine.arrays import Floats

_COLOURS = (COLOURS["filtered"], MAGENTA, "#8a7a00", GREY)  # one for each reading that is drawn
_ROWS_FOR_A_LAG, _FEWEST_LAGS = 4, 4


def standardised(result: Result) -> Floats:
    """N x m; NaN where a reading is missing or censored."""
    value, variance = result.innovations.value, result.innovations.variance
    return np.asarray(value / np.sqrt(np.where(variance > 0, variance, np.nan)))


def draw_against_time(panel: Axes, result: Result, curves: Curves) -> None:
    scores = standardised(result)[curves.rows]
    panel.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)
    for own, colour in zip(scores.T, _COLOURS, strict=False):
        panel.plot(curves.times, own, color=colour, alpha=0.8, **dots(len(own)))


def draw_autocorrelation(panel: Axes, result: Result) -> None:
    found, drawn = result.innovations.autocorrelation, _with_innovations(result)
    if found and len(found.value) and drawn:  # a result of an earlier release has none
        longest = max(len(result.times[rows_of(result, label)]) for label in labels_of(result))
        by_lag = found.value[: max(longest // _ROWS_FOR_A_LAG, _FEWEST_LAGS)]
        for place, j in enumerate(drawn):
            shift = 0.2 * (place - (len(drawn) - 1) / 2)
            panel.vlines(np.arange(1, len(by_lag) + 1) + shift, 0, by_lag[:, j], color=_COLOURS[j])
        by_chance = found.by_chance[drawn].max()
        panel.axhspan(-by_chance, by_chance, color=GREY, alpha=0.12, linewidth=0)
    panel.axhline(0, color=GREY, linewidth=0.8)
    panel.locator_params(axis="x", integer=True)
    panel.set(xlabel="lag in rows", ylabel="autocorrelation\nof innovations")
    tidy(panel)


def draw_quantiles(panel: Axes, result: Result) -> None:
    """Draws them against those of a normal distribution, over all series and without the rejected ones."""
    used, drawn = np.where(result.innovations.rejected, np.nan, standardised(result)), _with_innovations(result)
    lines = []
    for j in drawn:
        ordered = np.sort(used[np.isfinite(used[:, j]), j])
        expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        lines += panel.plot(expected, ordered, color=_COLOURS[j], **dots(len(ordered)))
    if len(drawn) > 1:
        legend = panel.legend(lines, ["."] * len(lines), frameon=False, fontsize=8, loc="upper left")
        for text, j in zip(legend.texts, drawn, strict=True):
            text.set(**as_text(signal_names(result)[j]))
    panel.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    panel.set(xlabel="normal quantile", ylabel="sorted\ninnovations")
    tidy(panel)


def _with_innovations(result: Result) -> list[int]:
    """Returns those of the first few readings that have any."""
    return list(np.flatnonzero(np.isfinite(standardised(result)[:, : len(_COLOURS)]).any(axis=0)).tolist())
