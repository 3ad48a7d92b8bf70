"""What there is to draw of one series: each signal and state with its bands, and the readings."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlenkf.names import signal_names
from mlenkf.times import times_of
from mlenkf_engine import Result
from mlenkf_engine.arrays import Floats
from mlenkf_engine.result import Distributions

Label = float | str | None  # of a series; None where there is only one
REJECTED = "x"  # marks a reading that was left out as an outlier


class Band(NamedTuple):
    times: NDArray[Any]
    mean: Floats
    reach: Floats  # two deviations


class Points(NamedTuple):
    times: NDArray[Any]
    values: Floats
    marks: NDArray[Any]  # of limits, or REJECTED


class Curve(NamedTuple):
    name: str
    bands: dict[str, Band]  # filtered, smoothed and forecast, as far as there are such
    readings: Points | None = None


class Curves:
    def __init__(self, result: Result, label: Label, since: Any = None) -> None:
        """`since` leaves out the rows before that time."""
        self._result, self.label = result, label
        parts = {"filtered": result, "smoothed": result.smoothed, "forecast": result.forecast}
        self._parts: dict[str, Distributions] = {kind: part for kind, part in parts.items() if part}
        self._rows: dict[str, slice] = {}
        self._times: dict[str, NDArray[Any]] = {}
        for kind, part in self._parts.items():
            rows = rows_of(part, label)
            times = np.array(times_of(part.times[rows].tolist(), result.time_zone))
            earlier = 0 if since is None else int((times < since).sum())
            self._rows[kind], self._times[kind] = slice(rows.start + earlier, rows.stop), times[earlier:]
        self.rows, self.times = self._rows["filtered"], self._times["filtered"]
        self.ahead = self._times.get("forecast", self.times[:0])

    def state(self, i: int) -> Curve:
        bands = {kind: self._band(kind, part.mean[:, i], part.variance[:, i]) for kind, part in self._parts.items()}
        return Curve(self._result.states[i], bands)

    def signal(self, j: int) -> Curve:
        result, rows = self._result, self.rows
        name, measured, values = signal_names(result)[j], result.readings.of[j], result.readings.values[rows, j]
        bands = {
            kind: self._band(kind, part.signal.mean[:, j], part.signal.variance[:, j])
            for kind, part in self._parts.items()
            if part.signal
        }
        if not bands and measured in result.states:  # an earlier release's result has no signal
            bands = self.state(result.states.index(measured)).bands
        if (trials := result.readings.trials) is not None and not np.isnan(trials[:, j]).all():
            name, values = f"{name} / trials", values / np.where(trials[rows, j] > 0, trials[rows, j], np.nan)
        marks = np.full(len(values), "") if result.readings.censoring is None else result.readings.censoring[rows, j]
        marks = np.where(result.innovations.rejected[rows, j], REJECTED, marks)
        return Curve(name, bands, Points(self.times, values, marks))

    def _band(self, kind: str, mean: Floats, variance: Floats) -> Band:
        rows = self._rows[kind]
        return Band(self._times[kind], mean[rows], 2 * np.sqrt(variance[rows]))


def labels_of(result: Result) -> list[Label]:
    return [None] if result.series is None else list(dict.fromkeys(result.series))


def rows_of(part: Distributions, label: Label) -> slice:
    """A series' rows stand together."""
    if part.series is None:
        return slice(0, len(part.times))
    rows = np.flatnonzero(part.series == label)
    return slice(rows[0], rows[-1] + 1)
