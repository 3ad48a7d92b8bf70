"""The coordinates in which parameters are searched for: those in which a step of 1 is a large but sane change."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlenkf_engine.arrays import Flags, Floats

_FAR = 1e10  # times a parameter's size: where the search ends on a side that has no bound
_VANISHED = 3.0  # below the start, in coordinates
_BESIDE_ZERO = 1e-4  # in coordinates, and so 1e-7 of a parameter's size


class Space:
    """Logarithms for parameters that cannot be negative, and shares of a natural size for the others.

    Where a bound is open, the shares turn into logarithms far from 0, by the inverse hyperbolic sine.

    A point has a coordinate for each of P shared parameters, and then S for each of K that every series has for itself.
    """

    def __init__(
        self,
        bounds: Mapping[str, Sequence[float | None]],
        start: Mapping[str, float],
        own: Sequence[str] = (),
        series: int = 1,
    ) -> None:
        self.shared, self.own = [name for name in bounds if name not in own], list(own)
        self.names, self.series = [*self.shared, *own], series if own else 1
        of_own = len(self.shared) + np.arange(len(own) * self.series).reshape(len(own), self.series).T
        # (S, P + K): where each series' parameters stand in a point.
        self.places = np.hstack([np.tile(np.arange(len(self.shared)), (self.series, 1)), of_own]).astype(int)
        each = [*self.shared, *(name for name in own for _ in range(self.series))]
        low, high = np.array([bounds[name] for name in each], dtype=float).T
        first, self.is_open = np.array([start[name] for name in each]), np.isnan([low, high])
        low, high = np.where(self.is_open, [[-np.inf], [np.inf]], [low, high])
        self._logarithmic, self._is_linear = low >= 0, np.isfinite(high - low)
        usual = np.minimum((high / 2 - low / 2) / 5, 1)
        size = np.where(first != 0, np.abs(first), usual)
        self._shift = np.where(low > 0, 0, 1e-3 * size)  # keeps a bound at 0 within reach
        self._unit = np.maximum(size, usual)
        self._low, self._high = np.where(self.is_open, [-_FAR * self._unit, _FAR * self._unit], [low, high])
        self.start, self.low, self.high = map(self._coordinates, (first, self._low, self._high))

    def _coordinates(self, values: Floats) -> Floats:
        shares = np.where(self._is_linear, values / self._unit, np.arcsinh(values / self._unit))
        return np.where(self._logarithmic, np.log(np.abs(values + self._shift)), shares)

    def nearest_to(self, values: Mapping[str, float]) -> Floats:
        return self.point_at(np.tile([values[name] for name in self.names], (self.series, 1)))

    def holds(self, table: Floats) -> Flags:
        """(S,): whether each series' parameters (S, P + K) lie within the bounds."""
        return np.asarray(np.all((self._low[self.places] <= table) & (table <= self._high[self.places]), axis=1))

    def point_at(self, table: Floats) -> Floats:
        """The point with those parameters (S, P + K), or the nearest one within the bounds."""
        return self._coordinates(np.clip(self.point_of(table), self._low, self._high))

    def in_all_series(self, by_name: Floats) -> Floats:
        return self.point_of(np.tile(by_name, (self.series, 1)))

    def inside(self, points: Floats) -> Floats:
        return np.clip(points, self.low, self.high)

    def region(self, point: Floats, reach: float) -> tuple[Floats, Floats]:
        """Where one step may lead. A parameter that has all but vanished may come back faster."""
        return self.inside(point - reach), self.inside(point + reach * np.where(self.has_vanished(point), 2.5, 1))

    def has_vanished(self, point: Floats) -> Flags:
        """Its slope is then too small to show what it may gain."""
        return np.asarray(self._logarithmic & (point < self.start - _VANISHED))

    def beside_zero(self, point: Floats) -> Floats:
        """At exactly 0 a term drops out of the model, and an ensemble's random numbers shift."""
        return np.where(self._low == 0, np.maximum(point, self.low + _BESIDE_ZERO), point)

    def point_of(self, by_series: Floats) -> Floats:
        """From (S, P + K)."""
        point = np.empty(len(self.start))
        point[self.places] = by_series
        return point

    def table(self, point: Floats) -> Floats:
        """(S, P + K): the parameters themselves."""
        shares = np.where(self._is_linear, point, np.sinh(point))
        values = np.where(self._logarithmic, np.exp(point) - self._shift, shares * self._unit)
        values = np.select([point <= self.low, point >= self.high], [self._low, self._high], values)
        return np.asarray(np.clip(values, self._low, self._high)[self.places])

    def values(self, point: Floats) -> dict[str, float | list[float]]:
        columns = zip(self.names, self.table(point).T.tolist(), strict=True)
        return {name: column if name in self.own else column[0] for name, column in columns}

    def ends(self, point: Floats, reach: Floats) -> Floats:
        """Returns the parameters (2, S, P + K) that lie `reach` below and above the point, in its coordinates.

        An interval is skewed only for a parameter that is searched by its logarithm. The others get a symmetric one,
        because the bend of their coordinate depends on the starting value and not on the readings.
        """
        sides = np.array([-1, 1])[:, None]
        by_logarithms = np.array([self.table(self.inside(each)) for each in point + sides * reach])
        straight = np.clip(self.point_of(self.table(point)) + sides * reach * self.slopes(point), self._low, self._high)
        return np.where(self._logarithmic[self.places], by_logarithms, straight[:, self.places])

    def slopes(self, point: Floats) -> Floats:
        """Of each parameter by its coordinate."""
        return np.where(self._logarithmic, np.exp(point), np.where(self._is_linear, 1, np.cosh(point)) * self._unit)
