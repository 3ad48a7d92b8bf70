"""What a filter of either kind found, row by row, before it is dressed as a result."""

from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats


@dataclass(frozen=True)
class Estimates:
    """Multilevel estimates stand here as they are: a variance may be negative, a probability above 1."""

    mean: Floats  # (N, d)
    variance: Floats  # (N, d)
    predicted_mean: Floats  # (N, d)
    predicted_variance: Floats  # (N, d)
    readings: Floats  # (N, 4, m), as the properties below name them
    standard_error: Floats | None = None  # (N, d)
    repair: Floats | None = None  # (N, 2), the average size of covariance repairs, and the share of replicas with one
    covariance: Floats | None = None  # (N, d, d)
    expectations: Floats | None = None  # (N, e)
    expectation_errors: Floats | None = None  # (N, e)
    quantiles: Floats | None = None  # (N, q, d)
    quantile_errors: Floats | None = None  # (N, q, d)
    edges: Floats | None = None  # (N, d, bins + 1)
    below_edges: Floats | None = None  # (N, d, bins - 1), the probability below each inner edge
    smoothed_mean: Floats | None = None  # (N, d); as in the next three, the forecasts' rows mean nothing
    smoothed_variance: Floats | None = None  # (N, d)
    smoothed_covariance: Floats | None = None  # (N, d, d)
    smoothed_error: Floats | None = None  # (N, d)

    def __getitem__(self, rows: slice) -> "Estimates":
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})

    @property
    def reading_mean(self) -> Floats:
        """As predicted."""
        return self.readings[:, 0]

    @property
    def reading_variance(self) -> Floats:
        """As predicted, with the reading's own error."""
        return self.readings[:, 1]

    @property
    def rejected(self) -> Flags:
        """By most replicas."""
        return self.readings[:, 2] > 0.5

    @property
    def log_likelihood(self) -> float:
        return float(self.readings[:, 3].sum())


def histogram_edges(low: Floats, high: Floats, bins: int) -> Floats:
    """Equal bins (..., bins + 1). A state that is known exactly gets narrow ones, and lies inside one of them."""
    point = high - low <= 1e-13 * bins * np.abs(high)
    width = np.where(high == 0, 1e-6, 1e-6 * np.abs(high))
    low, high = np.where(point, low - (bins // 2 + 0.5) * width / bins, low), np.where(point, low, high)
    return np.linspace(low, np.where(point, low + width, high), bins + 1, axis=-1)
