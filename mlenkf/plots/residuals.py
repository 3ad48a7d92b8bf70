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
_MOST_LAGS = 60


def standardised(result: Result) -> Floats:
    """N x m; NaN where a reading is missing or censored."""
    value, variance = result.innovations.value, result.innovations.variance
    return np.asarray(value / np.sqrt(np.where(variance > 0, variance, np.nan)))


def autocorrelation(series: list[Floats], lags: int) -> Floats:
    """At lags 1 and on, from the pairs within each series of which both are there."""
    scores = np.concatenate(series)
    centred = [np.nan_to_num(own - np.nanmean(scores)) for own in series]
    sums = [sum(own[lag:] @ own[: max(len(own) - lag, 0)] for own in centred) for lag in range(lags + 1)]
    return np.array(sums[1:], dtype=np.float64) / float(sums[0] or np.nan)


def draw_against_time(panel: Axes, result: Result, curves: Curves) -> None:
    scores = standardised(result)[curves.rows]
    panel.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)
    for own, colour in zip(scores.T, _COLOURS, strict=False):
        panel.plot(curves.times, own, color=colour, alpha=0.8, **dots(len(own)))


def draw_checks(of_lags: Axes, of_quantiles: Axes, result: Result) -> None:
    """Their autocorrelation and their normal quantiles, over all series."""
    rows, all_scores = [rows_of(result, label) for label in labels_of(result)], standardised(result)
    longest = max(len(all_scores[own]) for own in rows)
    lags = np.arange(1, min(max(longest // 4, 4), longest - 1, _MOST_LAGS) + 1)
    drawn = [
        (name, scores, colour)
        for name, scores, colour in zip(signal_names(result), all_scores.T, _COLOURS, strict=False)
        if np.isfinite(scores).any()
    ]
    lines = []
    for place, (_, scores, colour) in enumerate(drawn):
        shift = 0.2 * (place - (len(drawn) - 1) / 2)
        of_lags.vlines(lags + shift, 0, autocorrelation([scores[own] for own in rows], len(lags)), color=colour)
        ordered = np.sort(scores[np.isfinite(scores)])
        expected = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
        lines += of_quantiles.plot(expected, ordered, color=colour, **dots(len(ordered)))
    if drawn:
        by_chance = 2 / np.sqrt(min(np.isfinite(scores).sum() for _, scores, _ in drawn))
        of_lags.axhspan(-by_chance, by_chance, color=GREY, alpha=0.12, linewidth=0)
    if len(drawn) > 1:
        legend = of_quantiles.legend(lines, ["."] * len(lines), frameon=False, fontsize=8, loc="upper left")
        for text, (name, _, _) in zip(legend.texts, drawn, strict=True):
            text.set(**as_text(name))
    of_lags.axhline(0, color=GREY, linewidth=0.8)
    of_lags.locator_params(axis="x", integer=True)
    of_lags.set(xlabel="lag in rows", ylabel="autocorrelation\nof innovations")
    of_quantiles.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    of_quantiles.set(xlabel="normal quantile", ylabel="sorted\ninnovations")
    for panel in (of_lags, of_quantiles):
        tidy(panel)
