"""Averages over replicas, with the spread that gives their standard errors."""

from collections.abc import Mapping

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.reporting.estimates import Estimates

KEPT = "kept"  # in a batch's arrays: the members (replicas, d, columns) after the last row, which are not averaged

_WITH_ERRORS = ("mean", "expectations", "smoothed_mean")


class Tally:
    """Adds replicas one at a time and in order, so that no bit depends on how they were batched."""

    def __init__(self) -> None:
        self.count = 0
        self.kept: list[Floats] = []
        # Sums are of differences from the first replica, which keeps their digits.
        self._first: dict[str, Floats] = {}
        self._sums: dict[str, Floats] = {}
        self._squares: dict[str, Floats] = {}

    def add(self, batch: Mapping[str, Floats]) -> None:
        for name, values in batch.items():
            if name == KEPT:
                self.kept.append(values)
                continue
            if not self.count:
                self._first[name], self._sums[name] = values[:, 0].copy(), np.zeros_like(values[:, 0])
                if name in _WITH_ERRORS:
                    self._squares[name] = np.zeros_like(values[:, 0])
            for difference in values.swapaxes(0, 1) - self._first[name]:
                self._sums[name] += difference
                if name in _WITH_ERRORS:
                    self._squares[name] += difference**2
        self.count += batch["mean"].shape[1]

    def __getitem__(self, name: str) -> Floats:
        return self._first[name] + self._sums[name] / self.count

    @property
    def variance(self) -> Floats:
        return diagonal(self["covariance"]) if "covariance" in self._first else self["variance"]

    def standard_error(self, name: str = "mean") -> Floats | None:
        if self.count < 2 or name not in self._squares:
            return None
        spread = np.maximum(self._squares[name] - self._sums[name] ** 2 / self.count, 0)
        return np.sqrt(spread / (self.count * (self.count - 1)))

    def estimates(self, edges: Floats | None) -> Estimates:
        optional = (
            "repair",
            "covariance",
            "expectations",
            "quantiles",
            "below_edges",
            "smoothed_mean",
            "smoothed_spread",
        )
        return Estimates(
            **{name: self[name] for name in ("mean", "predicted_mean", "predicted_variance", "readings")},
            **{name: self[name] for name in optional if name in self._first},
            variance=self.variance,
            standard_error=self.standard_error(),
            expectation_errors=self.standard_error("expectations"),
            smoothed_error=self.standard_error("smoothed_mean"),
            edges=edges,
        )
