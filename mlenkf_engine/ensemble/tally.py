"""Averages over replicas, with the spread that gives their standard errors."""

from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Floats, pack, unpack
from mlenkf_engine.covariance import diagonal
from mlenkf_engine.estimates import Estimates

_WITH_ERRORS = ("mean", "expectations")


@dataclass(frozen=True)
class Tally:
    count: int
    averages: dict[str, Floats]  # (N, ...)
    squares: dict[str, Floats]  # the summed squared deviations from those

    @classmethod
    def of(cls, arrays: dict[str, Floats]) -> "Tally":
        count = arrays["mean"].shape[1]
        averages = {name: values.sum(axis=1) / count for name, values in arrays.items()}
        with_errors = [name for name in _WITH_ERRORS if name in arrays]
        return cls(count, averages, {n: np.square(arrays[n] - averages[n][:, None]).sum(axis=1) for n in with_errors})

    def to_bytes(self) -> bytes:
        return pack({"count": np.array(self.count), **self.averages, **{f"{n}^2": v for n, v in self.squares.items()}})

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Tally":
        arrays = unpack(packed)
        squares = {name: arrays.pop(f"{name}^2") for name in _WITH_ERRORS if name in arrays}
        return cls(int(arrays.pop("count")), arrays, squares)

    def __add__(self, other: "Tally") -> "Tally":
        count = self.count + other.count
        gaps = {name: other.averages[name] - values for name, values in self.averages.items()}
        weight = self.count * other.count / count
        return Tally(
            count,
            {name: values + gaps[name] * (other.count / count) for name, values in self.averages.items()},
            {name: values + other.squares[name] + gaps[name] ** 2 * weight for name, values in self.squares.items()},
        )

    @property
    def variance(self) -> Floats:
        return diagonal(self.averages["covariance"]) if "covariance" in self.averages else self.averages["variance"]

    def standard_error(self, name: str = "mean") -> Floats | None:
        if self.count < 2 or name not in self.squares:
            return None
        return np.sqrt(self.squares[name] / (self.count * (self.count - 1)))

    def estimates(self, edges: Floats | None) -> Estimates:
        found = self.averages
        return Estimates(
            mean=found["mean"],
            variance=self.variance,
            predicted_mean=found["predicted_mean"],
            predicted_variance=found["predicted_variance"],
            readings=found["readings"],
            standard_error=self.standard_error(),
            repair=found["repair"],
            covariance=found.get("covariance"),
            expectations=found.get("expectations"),
            expectation_errors=self.standard_error("expectations"),
            quantiles=found.get("quantiles"),
            edges=edges,
            below_edges=found.get("below_edges"),
        )
