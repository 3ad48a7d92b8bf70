"""Finds a series' seasons and drift: the waves and the slope that stand out from its random background."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.admission.cadence import usual_spacing
from mlenkf_engine.arrays import Floats
from mlenkf_engine.suggesting.spectrum import Background, Component, Periodogram

_MOST_STEPS, _MOST_STEPS_A_ROW = 200_000, 4  # of the grid
_LONGEST_BRIDGE = 3  # steps of the grid: across a longer gap, differences are left out
_MOST_UNNAMED = 2  # seasons
_FEWEST_PERIODS = 1.9
# Where there is no wave, its gain in the log-likelihood is exponential with a mean of 1.
_GAIN_OF_A_SEASON = 3.0  # besides those of its harmonics
_GAINS_OF_HARMONICS = np.array([2.5, 3, 3.5, 4, 4.5, 5])
_GAIN_OF_A_SEARCH = 7.0  # of the sharpest wave, besides the logarithm of how many frequencies there are
_GAIN_OF_A_DRIFT = 4.5
_LEAST_SIZE = 0.15  # of an unnamed season, over that of a step: a long series shows waves that are of no account
_ROUNDING, _FINEST_SHARE = 1e-15, 1e-5  # of the largest reading, and of the range over the number of steps
_FINENESS = 8  # frequencies searched, for each that the span tells apart


class Season(NamedTuple):
    name: str | None  # of a period of the calendar
    period: float  # in steps
    harmonics: list[int]
    size: float = 0  # the root mean square of its waves
    is_exact: bool = True  # or else its period is only an estimate


@dataclass(frozen=True)
class Grid:
    """A series' differences at even steps."""

    step: float
    places: Floats  # of the differences, counted in steps
    differences: Floats
    length: int
    resolution: float  # a difference that is smaller may be an error of rounding, and so shows no part of the model

    @classmethod
    def of(cls, times: Floats, values: Floats) -> "Grid":
        span = times[-1] - times[0]
        step = usual_spacing(np.diff(times)) or 1
        keeps_to_a_grid = np.mean(np.abs(np.diff(times) / step - 1) < 0.25) > 0.5
        step = step if keeps_to_a_grid else max(step, span / len(times))
        step *= max(np.ceil(span / step / min(_MOST_STEPS, _MOST_STEPS_A_ROW * len(times))), 1)
        cells = np.round((times - times[0]) / step).astype(int)
        counts = np.bincount(cells)
        filled = np.flatnonzero(counts)
        centres, means = (np.bincount(cells, each)[filled] / counts[filled] for each in (times, values))
        even = np.interp(np.arange(len(counts)), filled if keeps_to_a_grid else (centres - times[0]) / step, means)
        is_bridged = np.repeat(np.diff(filled) <= _LONGEST_BRIDGE + 1, np.diff(filled))
        resolution = _ROUNDING * np.abs(even).max() + _FINEST_SHARE * np.ptp(even) / len(even)
        places, differences = np.flatnonzero(is_bridged).astype(float), np.diff(even)[is_bridged]
        return cls(step, places, differences, len(counts) - 1, resolution)

    def filled(self, values: Floats) -> Floats:
        """With zeros in the gaps."""
        return np.bincount(self.places.astype(int), values, self.length).astype(float)


class Decomposition:
    """Some seasons, and the background that is left without them."""

    def __init__(self, grid: Grid, seasons: list[Season], only_a_level: bool = False) -> None:
        self.grid, self._seasons, self._only_a_level = grid, seasons, only_a_level
        self._frequencies = np.array([2 * np.pi * k / each.period for each in seasons for k in each.harmonics])
        angles = np.outer(grid.places, self._frequencies)
        terms = np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(angles))])
        weights = np.linalg.lstsq(terms, grid.differences, rcond=0.05)[0]  # at the highest frequency a sine vanishes
        self._left, self._mean = grid.differences - terms @ weights, weights[-1]
        powers = np.mean(np.square((terms * weights)[:, :-1].reshape(len(terms), 2, -1).sum(axis=1)), axis=0)
        self._powers = np.split(powers, np.cumsum([len(each.harmonics) for each in seasons], dtype=int)[:-1])

    @cached_property
    def background(self) -> Background:
        periodogram = Periodogram(self.grid.filled(self._left), len(self._left), self.grid.resolution)
        return periodogram.background(self._only_a_level)

    @property
    def components(self) -> dict[Component, float]:
        """Those of the background that deserve states, with their variances."""

        def is_covered(each: Component) -> bool:
            if each.kind == "anomaly":  # one that is gone by the next row is the readings' noise
                return each.memory <= 1
            beats = np.abs(self._frequencies - 2 * np.pi / each.period) * each.memory if each.period else []
            return any(beat < 1 for beat in beats)  # a season as it changes

        return {each: variance for each, variance in self.background.variances.items() if not is_covered(each)}

    @property
    def seasons(self) -> list[Season]:
        def size(season: Season, powers: Floats) -> float:
            return float(
                np.sum(powers / (2 - 2 * np.cos(2 * np.pi * np.array(season.harmonics) / season.period))) ** 0.5
            )

        return [each._replace(size=size(each, own)) for each, own in zip(self._seasons, self._powers, strict=False)]

    @property
    def size_of_a_step(self) -> float:
        return float(self._left.std())

    def gains(self, index: int) -> Floats:
        """What each harmonic of that season adds to the log-likelihood."""
        season = self._seasons[index]
        by_chance = self.background.spectrum(2 * np.pi * np.array(season.harmonics) / season.period)
        return np.asarray(len(self._left) / 2 * self._powers[index] / by_chance)

    def paying(self, index: int) -> tuple[Season, float]:
        """That season with only the harmonics that pay, and what it gains beyond all that is asked of it."""
        season, harmonics = self._seasons[index], np.array(self._seasons[index].harmonics)
        gains = self.gains(index) - _GAINS_OF_HARMONICS[harmonics - 1]
        return season._replace(harmonics=harmonics[gains > 0].tolist()), gains[gains > 0].sum() - _GAIN_OF_A_SEASON

    def sharpest_period(self) -> float | None:
        """Of what is left, against a background that is too plain to explain a wave."""
        grid, left = self.grid, self.grid.filled(self._left)
        power = np.abs(np.fft.rfft(left, _FINENESS * grid.length)) ** 2
        places = np.arange(int(3 * _FINENESS), len(power) - 1)
        if not len(places):
            return None
        frequencies = 2 * np.pi * places / (_FINENESS * grid.length)
        plain = Background({k: v for k, v in self.background.variances.items() if k.kind != "cycle"}, 0)
        peak = places[np.argmax(power[places] / plain.spectrum(frequencies))]
        before, at, after = power[peak - 1 : peak + 2]
        shift = np.clip((after - before) / (2 * (2 * at - before - after) or np.inf), -1, 1)
        return float(_FINENESS * grid.length / (peak + shift))

    @property
    def has_drift(self) -> bool:
        """Whether the slope of a line through the series is more than the background would give it."""
        places, length = self.grid.places, self.grid.length
        weights = self.grid.filled((places + 0.5) * (length - places - 0.5))
        slope = weights @ self.grid.filled(self._left + self._mean)
        frequencies = 2 * np.pi * np.maximum(np.arange(length // 2 + 1), 0.5) / length
        shares = np.abs(np.fft.rfft(weights)) ** 2 * np.where(np.arange(len(frequencies)), 2, 1) / length
        return bool(slope**2 / 2 > _GAIN_OF_A_DRIFT * shares @ self.background.spectrum(frequencies))

    @property
    def cost(self) -> float:
        """Half of BIC."""
        return float(self.background.cost + len(self._frequencies) * _GAINS_OF_HARMONICS.mean())


def decompose(grid: Grid, calendar: dict[str, float]) -> Decomposition:
    """`calendar` has the periods that times of their kind suggest."""
    periods = {name: length / grid.step for name, length in calendar.items()}
    named = [
        _whole(name, period, grid) for name, period in periods.items() if 3 <= period <= grid.length / _FEWEST_PERIODS
    ]
    found = Decomposition(grid, named)
    seasons = [season for season, gain in map(found.paying, range(len(named))) if gain > 0]
    found = found if seasons == named else Decomposition(grid, seasons)
    while sum(not each.name for each in seasons) < _MOST_UNNAMED and (season := _unnamed(found, seasons)):
        seasons = [*seasons, season]
        found = Decomposition(grid, seasons)
    return found


def _whole(name: str | None, period: float, grid: Grid, is_exact: bool = True) -> Season:
    """With all the harmonics that its steps and their number can show."""
    most = min(len(_GAINS_OF_HARMONICS), int(period / 2 + 0.05), max(len(grid.places) // 6, 1))
    return Season(name, period, list(range(1, most + 1)), is_exact=is_exact)


def _unnamed(so_far: Decomposition, seasons: list[Season]) -> Season | None:
    """The sharpest wave that is left may be a harmonic of it."""
    grid, sharpest = so_far.grid, so_far.sharpest_period()
    known = np.array([k / each.period for each in seasons for k in range(1, int(each.period) + 1)])
    if not sharpest or np.any(np.abs(known - 1 / sharpest) * grid.length < 2):  # a known season, as it changes
        return None
    best, most = None, 0.0
    for period in (k * sharpest for k in (1, 2, 3) if k * sharpest < grid.length / 2.5):
        is_whole = abs(1 / period - 1 / round(period)) * grid.length < 0.12 and period < grid.length / 3
        trial = Decomposition(grid, [*seasons, _whole(None, round(period) if is_whole else period, grid, is_whole)])
        if not best and trial.gains(-1)[0] < _GAIN_OF_A_SEARCH + np.log(grid.length / 2):
            break
        season, gain = trial.paying(-1)
        if trial.seasons[-1].size < _LEAST_SIZE * trial.size_of_a_step:
            break
        if gain > most + 2 * _GAIN_OF_A_SEASON * bool(best) and 1 in season.harmonics:
            best, most = season, gain
    return best
