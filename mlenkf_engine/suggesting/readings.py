"""A table's readings as numbers, in a time unit that suits them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.cadence import usual_spacing
from mlenkf_engine.admission.grouping import Groups
from mlenkf_engine.admission.horizon import recent_intervals
from mlenkf_engine.admission.rows import numeric_codes
from mlenkf_engine.admission.times import read_timeline
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.job import Observations
from mlenkf_engine.problem.clock import UNIT_SECONDS
from mlenkf_engine.schema.noise import Censored

_LARGEST = 1e35  # so that a job can hold the variances
_LEAST_SPANS = {"year": 2, "day": 3, "hour": 3, "minute": 3, "second": 0}  # in that unit, for it to be taken


@dataclass(frozen=True)
class Readings:
    """N rows, series after series and each in time order."""

    names: list[str]  # of the m columns
    order: list[int]  # in which those stand here
    times: Floats
    shown: NDArray[Any]  # the times as a result gives them
    values: Floats  # (N, m), NaN where missing. A limit stands for its reading.
    inputs: Floats  # (N, k)
    series: Integers  # (N,), from 0
    labels: list[float | str] | None
    unit: str | None  # of the times, if they are dates
    has_limits: bool

    @classmethod
    def of(cls, observations: Observations, names: list[str]) -> "Readings":
        cells = np.array(observations.values, dtype=object).reshape(-1, len(names))
        limits = [(place, Censored.of(cell).limit) for place, cell in enumerate(cells.flat) if isinstance(cell, str)]
        for place, limit in limits:
            cells.flat[place] = limit
        values, groups = cells.astype(float), Groups.of(observations.series, len(cells))
        values[np.isin(values, numeric_codes(observations.missing))] = np.nan
        if (is_blank := np.isnan(values).all(axis=0)).any():
            raise refusal(
                "observations.value_columns", f"{quoted(names[is_blank.argmax()])} holds no readings; name another"
            )
        sizes = np.nanmax(np.abs(values), axis=0)
        if (is_extreme := (sizes > _LARGEST) | ((sizes > 0) & (sizes < 1 / _LARGEST))).any():
            fault = f"holds numbers of size {sizes[is_extreme][0]:.0e} in column {quoted(names[is_extreme.argmax()])}"
            raise refusal("data", f"{fault}; choose a unit that keeps them nearer 1")
        timeline = read_timeline(observations.times or np.arange(1.0, len(cells) + 1).tolist(), observations, groups)
        order, (times, shown) = timeline.order, timeline.rows
        inputs = [
            np.resize(np.array(own or [0], dtype=float), len(cells))[order] for own in observations.inputs.values()
        ]
        return cls(
            names=names,
            order=list(range(len(names))),
            times=times[order],
            shown=shown[order],
            values=values[order],
            inputs=np.reshape(inputs, (len(inputs), len(cells))).T,
            series=np.repeat(np.arange(len(groups.rows)), list(map(len, groups.rows))),
            labels=groups.labels,
            unit=timeline.clock.unit,
            has_limits=bool(limits),
        )

    @cached_property
    def spacing(self) -> float:
        return usual_spacing(np.diff(self.times)[np.diff(self.series) == 0]) or 1

    @property
    def recent_spacing(self) -> float:
        """The spacing of the last rows, which forecasts keep."""
        groups = Groups.of(self.series.tolist(), len(self.times))
        starts, ends = recent_intervals(self.times, groups, None, None)
        return usual_spacing(ends - starts) or self.spacing

    @cached_property
    def span(self) -> float:
        return float(np.ptp(self.times)) or self.spacing

    def in_a_fitting_unit(self) -> "Readings":
        """Of dates: the longest of which they span a few."""
        seconds = UNIT_SECONDS[self.unit or "day"]
        unit = next(unit for unit, least in _LEAST_SPANS.items() if self.span * seconds >= least * UNIT_SECONDS[unit])
        return replace(self, times=self.times * seconds / UNIT_SECONDS[unit], unit=unit)

    def in_order(self, columns: list[int]) -> "Readings":
        return replace(self, names=[self.names[j] for j in columns], order=columns, values=self.values[:, columns])

    def of_the_longest_series(self, column: int) -> tuple[Floats, Floats]:
        """The times and values of one column, where it has readings."""
        is_read = ~np.isnan(self.values[:, column])
        rows = is_read & (self.series == np.bincount(self.series[is_read]).argmax())
        return self.times[rows], self.values[rows, column]

    def firsts(self, column: int) -> Floats:
        """The first reading of each series that has one."""
        is_read = ~np.isnan(self.values[:, column])
        return np.asarray(self.values[is_read, column][np.unique(self.series[is_read], return_index=True)[1]])


def spread_of(values: Floats) -> float:
    """Their standard deviation, or something positive if they have none."""
    varies = np.nanmin(values) < np.nanmax(values)  # Rounding can give equal values a deviation.
    return float((varies and np.nanstd(values)) or 1e-3 * np.nanmax(np.abs(values)) or 1)
