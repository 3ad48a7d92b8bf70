"""Writes a structural model of the readings: a level, with the trend, seasons and short-lived parts that they show."""

from dataclasses import dataclass, field

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.job import Model
from mlenkf_engine.problem.clock import UNIT_SECONDS
from mlenkf_engine.suggesting.readings import Readings, spread_of
from mlenkf_engine.suggesting.seasons import Decomposition, Grid, Season, decompose
from mlenkf_engine.suggesting.spectrum import Component
from mlenkf_engine.suggesting.suggestion import Draft, rounded

_CALENDAR = {"yearly": "year", "weekly": "week", "daily": "day"}
_YEARS = (1000, 3000)  # times that lie between these are taken to be years
_FEWEST_TO_ANALYSE = 6  # differences
_WIDE = 3  # the prior's deviations, over those of the readings
_LEAST_START = 0.03  # of a deviation, as a share of that of a step: from 0 a search would find no slope
_STEP_OF_A_CONSTANT = 1e-9  # of its value: it shows no noise, but readings without any would have no density
_RANGE_FOR_LOGARITHMS, _GAIN_OF_LOGARITHMS = 2, 6.0
_DESCRIPTIONS = {
    "slope": "a slope",
    "damped_slope": "a slope that fades",
    "anomaly": "an anomaly that fades",
    "cycle": "an irregular cycle",
}


@dataclass
class _States:
    names: list[str] = field(default_factory=list)
    drift: list[str | float] = field(default_factory=list)
    diffusion: list[str | float] = field(default_factory=list)
    mean: list[float] = field(default_factory=list)
    variance: list[str | float] = field(default_factory=list)

    def add(self, name: str, drift: str | float, diffusion: str | float, variance: str | float, mean: float = 0) -> str:
        for part, entry in zip(vars(self).values(), (name, drift, diffusion, mean, variance), strict=True):
            part.append(entry)
        return name


def structural_model(readings: Readings, given: Model) -> Draft:
    """Each column has components of its own."""
    draft, states, count = Draft(), _States(), len(readings.names)
    columns = [_Column(readings, j, f"_{j + 1}" * (count > 1), draft, states, given) for j in range(count)]
    observe, noises = zip(*(column.write() for column in columns), strict=True)
    draft.model = {"states": states.names, "drift": states.drift, "diffusion": states.diffusion, "observe": [*observe]}
    draft.model["observation_covariance"] = [*noises] if count > 1 else noises[0]
    if any(transforms := ["log" if column.is_in_logarithms else None for column in columns]):
        draft.model["observation_transform"] = transforms if count > 1 else "log"
    draft.prior = {"mean": states.mean, "covariance": states.variance}
    return draft


def _calendar(readings: Readings) -> dict[str, float]:
    if readings.unit:
        return {name: UNIT_SECONDS[unit] / UNIT_SECONDS[readings.unit] for name, unit in _CALENDAR.items()}
    return {"yearly": 1} if _YEARS[0] < readings.times.min() and readings.times.max() < _YEARS[1] else {}


def _is_better(of_logarithms: Decomposition | None, plain: Decomposition | None, values: Floats) -> bool:
    if not (of_logarithms and plain):
        return False
    jacobian = np.log(values).mean() * len(plain.grid.places)
    return bool(of_logarithms.cost + jacobian < plain.cost - _GAIN_OF_LOGARITHMS)


class _Column:
    def __init__(
        self, readings: Readings, column: int, suffix: str, draft: Draft, states: _States, given: Model
    ) -> None:
        self._readings, self._name, self._suffix = readings, readings.names[column], suffix
        self._draft, self._states, self._has_noise = draft, states, given.observation_covariance is not None
        (times, values), transforms = readings.of_the_longest_series(column), given.observation_transform
        whole, self._firsts, self._found = (
            readings.values[:, column],
            readings.firsts(column),
            self._analysed(times, values),
        )
        is_asked = bool(transforms[column:][:1] == ["log"] if isinstance(transforms, list) else transforms)
        is_positive, is_wide = np.nanmin(whole) > 0, np.nanmin(whole) * _RANGE_FOR_LOGARITHMS < np.nanmax(whole)
        may_choose = transforms is None and not self._has_noise and is_wide
        other = self._analysed(times, np.log(values)) if is_positive and (is_asked or may_choose) else None
        self.is_in_logarithms = bool(is_positive) and (is_asked or _is_better(other, self._found, values))
        if self.is_in_logarithms:
            self._found, whole, self._firsts, values = other, np.log(whole), np.log(self._firsts), np.log(values)
        self._step = self._found.grid.step if self._found else readings.spacing
        self._spread, self._of_a_step = spread_of(whole), spread_of(np.diff(values, prepend=values[0]))
        if len(values) > _FEWEST_TO_ANALYSE and np.nanmin(whole) == np.nanmax(whole) and not readings.has_limits:
            self._of_a_step = _STEP_OF_A_CONSTANT * (abs(values[0]) or 1)
        self._parts = ["a level"]

    def _analysed(self, times: Floats, values: Floats) -> Decomposition | None:
        if not (np.ptp(times) and np.ptp(values)) or len((grid := Grid.of(times, values)).places) < _FEWEST_TO_ANALYSE:
            return None
        if self._readings.has_limits:  # they need particles, which suit few states
            return Decomposition(grid, [], only_a_level=True)
        return decompose(grid, _calendar(self._readings))

    def write(self) -> tuple[str, str]:
        """Adds its states and parameters. Returns its entries of `observe` and `observation_covariance`."""
        found, plain = self._found, dict.fromkeys([Component("noise"), Component("level")], self._of_a_step**2 / 3)
        variances = found.components if found else plain
        sizes = {each.kind: (each, variance**0.5) for each, variance in variances.items()}
        noise = "" if self._has_noise else self._deviation("reading_noise", sizes["noise"][1], 0)
        level, place, slopes = "level" + self._suffix, len(self._states.names), []
        mean = rounded(self._firsts.mean(), 3 + int(np.log10(1 + abs(self._firsts.mean()) / self._spread)))
        self._states.add(
            level, 0, self._deviation("level_noise", sizes["level"][1], 0.5), self._wide(self._spread), mean
        )
        if "slope" in sizes or (found and found.has_drift and not self._readings.has_limits):
            slopes.append(self._slope(sizes["slope"][1] if "slope" in sizes else 0))
        if "damped_slope" in sizes:
            slopes.append(self._fading(*sizes["damped_slope"]))
        self._states.drift[place] = " + ".join(slopes) or 0
        terms = [level, *(self._fading(*sizes[kind]) for kind in ("anomaly", "cycle") if kind in sizes)]
        unnamed = iter(["season", "other_season"])
        for season in found.seasons if found else []:
            terms += self._season(season, season.name or next(unnamed))
        parts = ", ".join(self._parts[:-1]) + " and " * (len(self._parts) > 1) + self._parts[-1]
        scale = " Its swings grow with its size, so the states add up to its logarithm." * self.is_in_logarithms
        self._draft.notes.append(f"{quoted(self._name)} is modelled as {parts}, read with noise.{scale}")
        return ("exp({})" if self.is_in_logarithms else "{}").format(" + ".join(terms)), f"{noise}^2"

    def _wide(self, deviation: float) -> float:
        """A variance. The exponential of a wider one would be absurd on rows before the first reading."""
        return rounded((deviation * (1.5 if self.is_in_logarithms else _WIDE)) ** 2, 2)

    def _deviation(self, name: str, in_steps: float, power: float, least: float = _LEAST_START) -> str:
        """A parameter whose unit is that of the readings over a power of time."""
        return self._draft.fitted(name + self._suffix, max(in_steps, least * self._of_a_step) / self._step**power)

    def _slope(self, noise: float) -> str:
        steps = self._readings.span / self._step
        self._parts.append(_DESCRIPTIONS["slope"])
        deviation = (3.5 * self._spread / steps + noise * steps**0.5) / self._step
        return self._states.add(
            "slope" + self._suffix, 0, self._deviation("slope_noise", noise, 1.5, 1 / steps), self._wide(deviation)
        )

    def _fading(self, component: Component, size: float) -> str:
        """A stationary component, by its deviation and the time in which it forgets."""
        kind, step, fitted = component.kind, self._step, self._draft.fitted
        name, sd = kind + self._suffix, self._deviation(f"{kind}_sd", size, kind == "damped_slope")
        memory = fitted(f"{kind}_time{self._suffix}", component.memory * step, (step / 10, None))
        noise, fading = f"{sd} * sqrt(2 / {memory})", f"-{name} / {memory}"
        self._parts.append(_DESCRIPTIONS[kind])
        if not component.period:
            return self._states.add(name, fading, noise, f"{sd}^2")
        period = fitted(f"cycle_period{self._suffix}", component.period * step, (2 * step, None))
        turn, other = f"2*pi / {period}", f"cycle_lead{self._suffix}"
        self._states.add(name, f"{fading} + {turn} * {other}", noise, f"{sd}^2")
        self._states.add(other, f"-{other} / {memory} - {turn} * {name}", noise, f"{sd}^2")
        return name

    def _season(self, season: Season, name: str) -> list[str]:
        """Each harmonic is a pair of states that turn round each other. The higher ones change less."""
        length, steps = season.period * self._step, self._readings.span / self._step
        period = f"{name}_period{self._suffix}"
        if season.is_exact:
            self._draft.parameters[period] = rounded(length, 12)
        else:
            share = season.period / steps  # by which a period differs that slips by one turn over the whole span
            self._draft.fitted(period, length, (length / (1 + max(share, 1e-3)), length * (1 + max(share, 1e-3))))
        noise = self._deviation(f"{name}_noise", 0.1 * season.size / steps**0.5, 0.5, 0)
        self._parts.append(f"a {name} season" if season.name else f"a season of period {length:.4g}")
        self._draft.longest_season = max(self._draft.longest_season, length)
        for k in season.harmonics:
            wave, lead, turn = f"{name}{k}{self._suffix}", f"{name}{k}_lead{self._suffix}", f"{2 * k}*pi / {period}"
            own = f"{noise} / {k}" if k > 1 else noise
            self._states.add(wave, f"{turn} * {lead}", own, self._wide(season.size))
            self._states.add(lead, f"-{turn} * {wave}", own, self._wide(season.size))
        return [f"{name}{k}{self._suffix}" for k in season.harmonics]
