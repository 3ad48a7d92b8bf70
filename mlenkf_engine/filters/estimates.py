"""What a filter of any kind found, row by row, before it is dressed as a result."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats, RowIndex
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD, PREDICTION, REJECTED, VARIANCE

SIGNAL = ("signal_mean", "signal_variance", "smoothed_signal_mean", "smoothed_signal_variance")
_LARGE_REPAIR = 0.2  # of a reading's variance
_FREQUENT_REPAIRS = 0.05  # of the updates


@dataclass(slots=True)
class ReadingScores:
    """How a filter met the readings. Each property is (..., m), and for replicas it may be their average."""

    channels: Floats  # (..., CHANNELS, m), as the kernels fill it
    error: float = 0  # by which the sum of a fit's log-likelihood may jump from one trial to the next

    def __getitem__(self, rows: RowIndex) -> "ReadingScores":
        return ReadingScores(self.channels[rows])

    @property
    def prediction(self) -> Floats:
        return self.channels[..., PREDICTION, :]

    @property
    def variance(self) -> Floats:
        """Of the prediction, with the reading's own error."""
        return self.channels[..., VARIANCE, :]

    @property
    def share_rejected(self) -> Floats:
        """Of the replicas, each of which decides for itself what is an outlier."""
        return self.channels[..., REJECTED, :]

    @property
    def rejected(self) -> Flags:
        """By most replicas."""
        return self.share_rejected > 0.5

    @property
    def log_likelihood(self) -> Floats:
        return self.channels[..., LOG_LIKELIHOOD, :]

    def inflations(self, factor: Floats | float) -> Floats:
        """(...): the factor wherever some reading was used, and 1 elsewhere."""
        return np.where(self.log_likelihood.any(axis=-1), factor, 1.0)


@dataclass(frozen=True)
class Estimates:
    """Multilevel estimates stand here as they are: a variance may be negative, a probability above 1."""

    mean: Floats  # (N, d)
    variance: Floats  # (N, d)
    predicted_mean: Floats  # (N, d)
    predicted_variance: Floats  # (N, d)
    scores: ReadingScores  # (N, m)
    standard_error: Floats | None = None  # (N, d)
    repair_size: Floats | None = None  # (N,), what mending a covariance added to a reading's variance, as a share
    repair_frequency: Floats | None = None  # (N,), the share of replicas in which that was noticeable
    inflation: Floats | None = None  # (N,), if it adapts
    effective_members: Floats | None = None  # (N,), of particles
    covariance: Floats | None = None  # (N, d, d)
    statistics: Arrays = field(default_factory=dict)  # (N, ...), under the names that each statistic gives them
    statistic_errors: Arrays = field(default_factory=dict)  # their standard errors, where there are any
    smoothed_mean: Floats | None = None  # (N, d); as in the next three, the forecasts' rows mean nothing
    smoothed_variance: Floats | None = None  # (N, d)
    smoothed_covariance: Floats | None = None  # (N, d, d)
    smoothed_error: Floats | None = None  # (N, d)
    signal: Arrays = field(default_factory=dict)  # (N, m) by the names in SIGNAL; empty if the readings are states

    def __getitem__(self, rows: RowIndex) -> "Estimates":
        def taken(part: Any) -> Any:
            return {name: values[rows] for name, values in part.items()} if isinstance(part, dict) else part[rows]

        return replace(self, **{name: taken(part) for name, part in vars(self).items() if part is not None})


def is_often_repaired(size: Floats, frequency: Floats) -> bool:
    """Tells whether the covariance was indefinite so often or so strongly that its repairs bias the result."""
    return bool(size.max() >= _LARGE_REPAIR or frequency.mean() >= _FREQUENT_REPAIRS)
