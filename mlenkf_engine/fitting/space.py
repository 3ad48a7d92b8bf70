"""The coordinates in which parameters are searched for: those in which a step of 1 is a large but sane change."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlenkf_engine.arrays import Floats


class Space:
    """Logarithms for parameters that cannot be negative, and shares of a natural size for the others."""

    def __init__(self, bounds: Mapping[str, Sequence[float]], start: Mapping[str, float]) -> None:
        self.names = list(bounds)
        self._low, self._high = np.array([*bounds.values()]).T
        first = np.array([start[name] for name in bounds])
        self._logarithmic = self._low >= 0
        width = self._high / 2 - self._low / 2
        size = np.where(first != 0, np.abs(first), np.minimum(width / 5, 1))
        self._shift = np.where(self._low > 0, 0, 1e-3 * size)  # keeps a bound at 0 within reach
        self._unit = np.maximum(size, np.minimum(width / 5, 1))
        self.start, self.low, self.high = map(self._coordinates, (first, self._low, self._high))

    def _coordinates(self, values: Floats) -> Floats:
        return np.where(self._logarithmic, np.log(np.abs(values + self._shift)), values / self._unit)

    def values(self, point: Floats) -> dict[str, float]:
        values = np.where(self._logarithmic, np.exp(point) - self._shift, point * self._unit)
        values = np.select([point <= self.low, point >= self.high], [self._low, self._high], values)
        return dict(zip(self.names, map(float, np.clip(values, self._low, self._high)), strict=True))

    def slopes(self, point: Floats) -> Floats:
        """Of each parameter by its coordinate."""
        return np.where(self._logarithmic, np.exp(point), self._unit)
