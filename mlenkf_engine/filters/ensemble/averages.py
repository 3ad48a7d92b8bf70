"""Averages over replicas, with the spread that gives their standard errors."""

from collections.abc import Mapping

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.filters.angles import nearest_to, periods_by_name
from mlenkf_engine.kernels.moments import add_replicas
from mlenkf_engine.problem.problem import Problem

KEPT = "kept_"  # begins the names of a batch's arrays (replicas, ...) that a later job continues from
NEARBY_ROWS = 64  # on either side of a row, whose likelihood makes up the weight of a replica of particles

_NONE = np.empty(0)
# These arrays get no standard errors, and so nothing can be promised of them.
WITHOUT_ERRORS = (
    "covariance",
    "smoothed_covariance",
    "repair_size",
    "repair_frequency",
    "level_mean",
    "level_variance",
)


class ReplicaAverages:
    """Adds replicas one at a time and in order, so that no bit depends on how they were batched."""

    def __init__(self, problem: Problem) -> None:
        self.count, self._periods = 0, periods_by_name(problem.system)
        self.kept: dict[str, list[Floats]] = {}
        # Sums are of differences from the first replica, which keeps their digits.
        self._first: Arrays = {}
        self._sums: Arrays = {}
        self._squares: Arrays = {}

    def add(self, batch: Mapping[str, Floats]) -> None:
        for name, values in batch.items():
            if name.startswith(KEPT):
                self.kept.setdefault(name.removeprefix(KEPT), []).append(values)
                continue
            if not self.count:
                self._first[name] = values[:, 0].astype(float, order="C")
                self._sums[name] = np.zeros(self._first[name].shape)
                if name not in WITHOUT_ERRORS:
                    self._squares[name] = np.zeros(self._first[name].shape)
            if name in self._periods:
                values = nearest_to(self._first[name][:, None], values, self._periods[name])
            totals = self._first[name], self._sums[name], self._squares.get(name, _NONE)
            by_replica = np.require(values, float, ["C", "W"]).reshape(*values.shape[:2], -1)
            add_replicas(by_replica, *(each.reshape(-1) for each in totals))
        self.count += batch["mean"].shape[1]

    def __getitem__(self, name: str) -> Floats:
        return self._first[name] + self._sums[name] / self.count

    def values(self) -> Arrays:
        return {name: self[name] for name in self._first}

    def standard_errors(self) -> Arrays:
        """A single replica has none."""
        return {
            name: np.sqrt(np.maximum(squares - self._sums[name] ** 2 / self.count, 0) / self.count / (self.count - 1))
            for name, squares in self._squares.items()
            if self.count > 1
        }
