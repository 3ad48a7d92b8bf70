"""Each state's histogram, held as the probability below each inner one of its equally spaced edges."""

from collections.abc import Iterator

import numpy as np
import scipy  # which loads `special` on its first use, and so never in the API process

from mlenkf_engine.arrays import TINY, Arrays, Flags, Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.promise import PROBABILITY, Promise
from mlenkf_engine.filters.statistics.statistic import Gaussians, Sample, Statistic
from mlenkf_engine.filters.target import Target
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.schema.statistics import Histogram, Statistics

_MARGIN = 0.1  # of the range of one replica's members, on either side, for those of the others
_GAUSSIAN_REACH = 4.5  # deviations from the mean to the outer edges
_MOST_JUDGED_EDGES = 16  # evenly spread: the errors at edges that are closer move together
_MOST_TURNS = 7  # of an angle from its mean
_ROUNDED_BIN, _WIDTH_FOR_A_POINT = 1e-13, 1e-6  # of a state's size


class HistogramStatistic(Statistic):
    field = "histogram"
    reported = ("edges", "below_edges")
    work_for_a_value = 8  # binning
    needs_range = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._bins = self.asked.histogram_bins or 1

    @staticmethod
    def is_asked_for(asked: Statistics) -> bool:
        return bool(asked.histogram_bins)

    @property
    def recorded_numbers(self) -> int:
        return (self._bins - 1) * len(self.states)

    @property
    def reported_numbers(self) -> int:
        return (2 * self._bins - 1) * len(self.states)

    def shared_by_replicas(self, low: Floats, high: Floats) -> Arrays:
        system = self.problem.system
        low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        for i, (floor, ceiling) in [*((i, (0, None)) for i in system.log_states), *system.state_bounds.items()]:
            low[:, i], high[:, i] = np.clip(low[:, i], floor, ceiling), np.clip(high[:, i], floor, ceiling)
        return {"edges": self._edges_between(low, high)}

    def _edges_between(self, low: Floats, high: Floats) -> Floats:
        """An angle's go round the circle."""
        periods = self.problem.system.state_periods
        return _edges(np.where(periods, 0, low), np.where(periods, periods, high), self._bins)

    def of_sample(self, sample: Sample, shared: Arrays) -> Arrays:
        values, weights, bins = sample.values, sample.weights, self._bins
        low, high = shared["edges"][:, :1], shared["edges"][:, -1:]
        if (periods := self.problem.system.state_periods[:, None]).any():
            values = nearest_to(periods / 2, values, periods)
        position = (values - low) * (bins / (high - low))
        cells = np.clip(position, 0, bins - 1).astype(np.int64).reshape(-1, len(weights))
        mass = np.array([np.bincount(row, weights, bins) for row in cells]).reshape(*values.shape[:2], bins)
        return {"below_edges": np.cumsum(mass, axis=-1)[..., :-1]}

    def of_gaussians(self, beliefs: Gaussians) -> tuple[Arrays, Arrays]:
        low, high = beliefs.at_scores(np.array([-_GAUSSIAN_REACH, _GAUSSIAN_REACH])).swapaxes(0, 1)
        edges, logs = self._edges_between(low, high), beliefs.log_states
        inner = edges[..., 1:-1].copy()
        inner[:, logs] = np.log(np.maximum(inner[:, logs], 0))
        scores = (inner - beliefs.mean[..., None]) / beliefs.deviation[..., None]
        below = np.nan_to_num(scipy.special.ndtr(scores))
        for i in np.flatnonzero(periods := self.problem.system.state_periods):
            below[:, i] = _wrapped_below(edges[:, i, :-1], beliefs.mean[:, i], beliefs.deviation[:, i], periods[i])
        return {"edges": edges, "below_edges": below}, {}

    def for_promises(self, arrays: Arrays) -> Arrays:
        if "below_edges" not in arrays:
            return {}
        stride = (self._bins - 1) // _MOST_JUDGED_EDGES + 1
        return {"below_edges": arrays["below_edges"][..., stride // 2 :: stride].swapaxes(-1, -2)}

    def promises(self, found: Arrays, target: Target, no_spread: Flags) -> Iterator[Promise]:
        if "below_edges" in found and self._bins > 1:
            names, allowed = [*map(quoted, self.states)], np.where(no_spread[:, None], np.inf, PROBABILITY)
            # Each run has its own edges, so runs of two sizes cannot be compared.
            unknown = np.zeros(len(names))
            yield Promise(
                "the histogram of {}", names, "below_edges", slice(None), allowed, size_bias=lambda _: unknown
            )

    def report(self, values: Arrays, errors: Arrays) -> Histogram:
        # Sorting makes a signed measure's distribution function monotone, and never takes it further from the truth.
        below = np.sort(np.clip(values["below_edges"], 0, 1), axis=-1)
        return Histogram(edges=values["edges"], probabilities=np.diff(below, axis=-1, prepend=0, append=1))


def _wrapped_below(edges: Floats, mean: Floats, deviation: Floats, period: float) -> Floats:
    """Of an angle, between the first of the edges (n, k) and each other. A deviation of one turn leaves it uniform."""
    turns = period * np.arange(-_MOST_TURNS, _MOST_TURNS + 1)[:, None, None]
    scores = (edges + turns - mean[:, None] % period) / np.clip(deviation[:, None], TINY, period)
    below = np.sum(scipy.special.ndtr(scores), axis=0)
    return np.asarray(below[:, 1:] - below[:, :1])


def _edges(low: Floats, high: Floats, bins: int) -> Floats:
    """(..., bins + 1). A state that is known exactly gets narrow bins, and lies in the middle of one of them."""
    is_point = high - low <= _ROUNDED_BIN * bins * np.abs(high)
    width = _WIDTH_FOR_A_POINT * np.where(high == 0, 1, np.abs(high))
    first = np.where(is_point, low - (bins // 2 + 0.5) * width / bins, low)
    return np.linspace(first, np.where(is_point, first + width, high), bins + 1, axis=-1)
