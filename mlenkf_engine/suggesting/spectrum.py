"""Which random components a series has and how large they are, by Whittle's likelihood of its differences.

The spectrum of a sum of components is linear in their variances. So for given time scales the variances follow from a
few weighted least squares, and hundreds of models can be compared by BIC in less time than a filter takes to fit one.
Times are counted in steps of an even grid, and frequencies in radians a step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy  # which loads `optimize` on its first use

from mlenkf_engine.arrays import Floats

_MOST_BINS = 250
_REWEIGHTINGS = 5
_FEWEST_FOR_MORE_THAN_A_LEVEL = 20  # differences
_IMAGES = 2 * np.pi * np.arange(-2, 3)[:, None]  # the frequencies that fold onto each


class Component(NamedTuple):
    kind: Literal["noise", "level", "slope", "damped_slope", "anomaly", "cycle"]
    memory: float = 0  # the time in which it forgets
    period: float = 0

    @property
    def parameters(self) -> int:
        return 1 + bool(self.memory) + bool(self.period)

    def spectrum(self, frequencies: Floats) -> Floats:
        """Of its differences, at a variance of 1: that of its driving noise, or its own if it has a memory."""
        of_differences: Floats = 2 - 2 * np.cos(frequencies)
        if self.kind == "noise":
            return of_differences
        if self.kind == "level":
            return np.ones(len(frequencies))
        if self.kind == "slope":
            return 1 / of_differences - 1 / 6
        if self.kind == "damped_slope":
            squares = (frequencies + _IMAGES) ** 2
            return np.asarray(
                of_differences * np.sum(2 * self.memory / (squares + (squares * self.memory) ** 2), axis=0)
            )
        kept, turn = np.exp(-1 / self.memory), 2 * np.pi / (self.period or np.inf)
        peaks = 1 / (1 - 2 * kept * np.cos(frequencies + np.array([[-turn], [turn]])) + kept**2)
        return np.asarray(of_differences * (1 - kept**2) * peaks.mean(axis=0))


@dataclass(frozen=True)
class Background:
    variances: dict[Component, float]
    cost: float  # half of BIC

    def spectrum(self, frequencies: Floats) -> Floats:
        return np.asarray(sum(variance * each.spectrum(frequencies) for each, variance in self.variances.items()))


class Periodogram:
    """Averaged over bins that widen with the frequency."""

    def __init__(self, differences: Floats, count: int, resolution: float) -> None:
        """All but `count` of the differences are zeros, which stand for gaps. No power is below `resolution`²."""
        power = np.abs(np.fft.rfft(differences)[1:]) ** 2 / count
        edges = np.unique(np.geomspace(1, len(power) + 1, _MOST_BINS).round().astype(int) - 1)
        edges = edges if len(power) > _MOST_BINS else np.arange(len(power) + 1)
        self.frequencies = np.pi * (edges[:-1] + edges[1:] + 1) / len(differences)
        self.power = np.add.reduceat(power, edges[:-1]) / np.diff(edges)
        self._least = 1e-12 * self.power.mean() + resolution**2 + 1e-300
        self._weights, self._count, self._span = np.diff(edges) * count / len(differences), count, len(differences)

    def background(self, only_a_level: bool = False) -> Background:
        """Noise and a level, and of each further kind the component that pays best, if any pays."""
        always = [Component("noise"), Component("level")]
        best = self._fitted(always)
        if only_a_level or self._count < _FEWEST_FOR_MORE_THAN_A_LEVEL:
            return best
        for _ in range(3):  # one kind may have stood in for another
            before = best
            for kinds in [("slope", "damped_slope"), ("anomaly",), ("cycle",)]:
                others = [each for each in before.variances if each.kind not in kinds]
                trials = [others, *([*others, each] for each in self._candidates(before) if each.kind in kinds)]
                best = min([best, *map(self._fitted, trials)], key=lambda each: each.cost)
            if best is before:
                break
        return best

    def _candidates(self, so_far: Background) -> Iterator[Component]:
        yield Component("slope")
        for memory in np.geomspace(1, self._span / 8, max(int(np.log2(self._span / 8)), 2)).tolist():
            yield from [Component("damped_slope", memory), Component("anomaly", memory)]
        # A cycle is sought where the power of the series itself lies, and where most of it is unexplained.
        repeats = self.frequencies * self._span / (2 * np.pi)
        for excess in (self.power / self.frequencies, self.power / (so_far.spectrum(self.frequencies) + self._least)):
            smooth = np.convolve(excess * ((repeats > 4) & (self.frequencies < 2)), [1, 2, 3, 2, 1], "same")
            period = 2 * np.pi / self.frequencies[smooth.argmax()]
            yield from (Component("cycle", turns * period, period) for turns in (0.5, 1, 2, 4) if smooth.any())

    def _fitted(self, components: list[Component]) -> Background:
        shapes = np.column_stack([each.spectrum(self.frequencies) for each in components])
        power, roots = self.power + self._least, np.sqrt(self._weights)
        variances = 1 / len(components) / np.average(shapes / power[:, None], axis=0, weights=power**0.5)
        for _ in range(_REWEIGHTINGS):
            expected = shapes @ variances
            scaled = shapes * (roots / expected)[:, None]
            sizes = np.linalg.norm(scaled, axis=0)
            variances = (
                0.15 * variances + 0.85 * scipy.optimize.nnls(scaled / sizes, roots * power / expected)[0] / sizes
            )
        expected = shapes @ variances
        cost = self._weights @ (np.log(expected) + power / expected)
        cost += sum(each.parameters for each in components) * np.log(self._count) / 2
        return Background(dict(zip(components, variances.tolist(), strict=True)), float(cost))
