"""Combines replicas of particles, each weighted by the likelihood that it found.

One replica's estimate is a ratio, and is biased by about 1 / members however many are averaged. Its numerator and
denominator are not, so adding those up leaves a bias of only 1 / (members replicas). Over a long series one replica
would come to outweigh all others, so a weight counts only the nearby rows; the filter has forgotten the rest.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.filters.angles import aligned
from mlenkf_engine.filters.ensemble.averages import KEPT, NEARBY_ROWS, ReplicaAverages
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.problem.problem import Problem

_PREDICTED, _FILTERED, _SMOOTHED = range(3)  # the kinds of weight
_PREFIXES = ("predicted_", "", "smoothed_", "signal_", "smoothed_signal_")  # of the names of means and variances
_SUMS, _SUMS_BY_SQUARES, _SQUARES_BY_SQUARES = range(3)


class ReplicaWeights:
    """The sums over replicas of each kind of weight, and of its square. Arrays are (kinds, N)."""

    def __init__(self, problem: Problem, earlier: Iterable[Floats] = ()) -> None:
        """`earlier` holds each replica's last terms of the log-likelihood in a parent, if it goes on from one."""
        series, rows = problem.series, np.arange(len(problem.series))
        ahead = NEARBY_ROWS if problem.lag is None else min(problem.lag, NEARBY_ROWS)
        # Both count from the first of the rows that a parent left, or of as many that add nothing.
        self._first = np.maximum(rows, np.where(series.numbers, NEARBY_ROWS + series.firsts[series.numbers], 0))
        self._ends = NEARBY_ROWS + np.array([rows, rows + 1, np.minimum(rows + 1 + ahead, series.ends)])
        self._earlier = iter(earlier)
        self._log_unit = np.full(self._ends.shape, -np.inf)  # the largest weight so far
        self.sums, self.squares = np.zeros((2, *self._ends.shape))

    def add(self, terms: Floats) -> tuple[Floats, Floats]:
        """From the next replica's terms (N,) of the log-likelihood: its weights, and the factors on earlier ones."""
        so_far = np.cumsum(np.concatenate([[0], next(self._earlier, np.zeros(NEARBY_ROWS)), terms]))
        logarithms = so_far[self._ends] - so_far[self._first]
        log_unit = np.maximum(self._log_unit, logarithms)
        weights, factors = np.exp(logarithms - log_unit), np.exp(self._log_unit - log_unit)
        self._log_unit = log_unit
        self.sums, self.squares = self.sums * factors + weights, self.squares * factors**2 + weights**2
        return weights, factors

    @property
    def effective_replicas(self) -> Floats:
        return np.asarray(self.sums**2 / self.squares)

    @property
    def terms(self) -> Floats:
        """(N,), of the log-likelihood by all replicas."""
        logarithms = self._log_unit + np.log(self.sums)
        return np.asarray(logarithms[_FILTERED] - logarithms[_PREDICTED])


def pooled_likelihood(problem: Problem, scores: Floats) -> ReadingScores:
    """From the replicas' scores (N, replicas, CHANNELS, m), for a fit, which needs nothing else."""
    weights, terms = ReplicaWeights(problem), ReadingScores(scores).log_likelihood[..., 0].T
    for own in terms:
        weights.add(own)
    # The rows' errors are nearly independent, so even two replicas show their sum well.
    error = np.sqrt(terms.var(axis=0, ddof=1).sum() / len(terms)) if len(terms) > 1 else 0.0
    pooled = ReadingScores(scores.mean(axis=1), float(error))
    pooled.log_likelihood[:, 0] = weights.terms
    return pooled


def as_parts_of_one(problem: Problem, replicas: Arrays) -> Arrays:
    """For a pilot, which takes plain averages of arrays (replicas, N, ...): what `WeightedAverages` would add."""
    found, weights = dict(replicas), ReplicaWeights(problem)
    for kind in (kind for kind in _PREFIXES if f"{kind}mean" in replicas):
        found[f"{kind}variance_between"] = between = (
            replicas[f"{kind}mean"] - replicas[f"{kind}mean"].mean(axis=0)
        ) ** 2
        found[f"{kind}variance"] = replicas[f"{kind}variance"] + between
    for terms in np.diff(replicas["log_likelihood"][..., 0], prepend=0):
        weights.add(terms)
    share = weights.effective_replicas[_FILTERED] / len(replicas["mean"])
    return found | {"share_of_replicas": np.tile(share, (len(replicas["mean"]), 1))}


class WeightedAverages(ReplicaAverages):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._weights = ReplicaWeights(problem, problem.parent_arrays["terms"] if problem.parent_arrays else ())
        self._weighted: Arrays = {}  # (3, N, ...), of the differences from the first replica
        self._products: Arrays = {}  # the weighted sums (N, d, d or 1) of the products of the means' differences

    def add(self, batch: Mapping[str, Floats]) -> None:
        super().add(batch)
        for replica in range(batch["mean"].shape[1]):
            own = {name: values[:, replica] for name, values in batch.items() if not name.startswith(KEPT)}
            weights, factors = self._weights.add(ReadingScores(own["scores"]).log_likelihood[:, 0])
            for name, values in aligned(own, self._first, self._periods).items():
                difference = values - self._first[name]
                weight, factor = (_along_rows(each[_kind_of(name)], values) for each in (weights, factors))
                sums = self._weighted.setdefault(name, np.zeros((3, *values.shape)))
                sums[_SUMS] = sums[_SUMS] * factor + weight * difference
                sums[_SUMS_BY_SQUARES] = sums[_SUMS_BY_SQUARES] * factor**2 + weight**2 * difference
                sums[_SQUARES_BY_SQUARES] = sums[_SQUARES_BY_SQUARES] * factor**2 + (weight * difference) ** 2
                if name.endswith("mean") and name.removesuffix("mean") in _PREFIXES:
                    products = weight[..., None] * self._outer(name, difference)
                    self._products[name] = self._products.get(name, 0) * factor[..., None] + products

    def _outer(self, name: str, differences: Floats) -> Floats:
        has_covariance = name.replace("mean", "covariance") in self._first
        return differences[..., None] * (differences[:, None] if has_covariance else differences[..., None])

    def _shift(self, name: str) -> Floats:
        """Of the weighted average from the first replica."""
        sums = self._weighted[name][_SUMS]
        return np.asarray(sums / _along_rows(self._weights.sums[_kind_of(name)], sums))

    def _between(self, name: str) -> Floats:
        """The covariance or the variances (N, d, d or 1) of the replicas' means of that name."""
        weights = self._weights.sums[_kind_of(name)][:, None, None]
        return np.asarray(self._products[name] / weights - self._outer(name, self._shift(name)))

    def _variances_between(self, name: str) -> Floats:
        between = self._between(name)
        return np.maximum(between[..., 0] if between.shape[2] == 1 else diagonal(between), 0)

    def values(self) -> Arrays:
        found = {name: first + self._shift(name) for name, first in self._first.items()}
        for name in self._products:  # the members of all replicas vary by this much more than those of one
            found[name.replace("mean", "variance")] += self._variances_between(name)
            if (covariance := name.replace("mean", "covariance")) in found:
                found[covariance] += self._between(name)
        ReadingScores(found["scores"]).log_likelihood[:, 0] = terms = self._weights.terms
        return found | {
            "log_likelihood": np.cumsum(terms)[:, None],
            "variance_between": self._variances_between("mean"),
            "share_of_replicas": self._weights.effective_replicas[_FILTERED] / self.count,
        }

    def standard_errors(self) -> Arrays:
        """The larger of two: by the delta method, which fails when one weight rules, and from the plain spread."""
        errors, weights = super().standard_errors(), self._weights
        widening = np.sqrt(self.count / weights.effective_replicas)
        for name, plain in errors.items():
            if name == "log_likelihood":
                errors[name] = plain * np.sqrt(np.mean(widening[_FILTERED] ** 2))
                continue
            kind, shift, (_, sums, squares) = _kind_of(name), self._shift(name), self._weighted[name]
            of_weights, whole = (_along_rows(each[kind], plain) for each in (weights.squares, weights.sums))
            about_the_average = np.maximum(squares - 2 * shift * sums + shift**2 * of_weights, 0)
            by_delta = np.sqrt(about_the_average * self.count / (self.count - 1)) / whole
            errors[name] = np.maximum(by_delta, plain * _along_rows(widening[kind], plain))
        for name in self._products if errors else []:
            of_spread = self._variances_between(name) * np.sqrt(2 / weights.effective_replicas[_kind_of(name), :, None])
            variance = name.replace("mean", "variance")
            errors[variance] = np.hypot(errors[variance], of_spread)
        return errors


def _kind_of(name: str) -> int:
    if name.startswith("smoothed_"):
        return _SMOOTHED
    return _PREDICTED if name.startswith("predicted_") or name == "scores" else _FILTERED


def _along_rows(values: Floats, like: Floats) -> Floats:
    return values.reshape(-1, *[1] * (like.ndim - 1))
