"""The autocorrelation of the standardised innovations, which is 0 at every lag if the model is right."""

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.result import Autocorrelation

_MOST_LAGS = 60


def autocorrelation(standardised: Floats, series_numbers: Integers) -> Autocorrelation:
    """Takes it from the pairs within a series in which neither innovation (N, m) is NaN."""
    longest = int(np.bincount(series_numbers).max())
    lags = min(longest - 1, _MOST_LAGS)
    is_present = ~np.isnan(standardised)
    counts = np.maximum(is_present.sum(axis=0), 1)
    mean = np.nansum(standardised, axis=0) / counts

    # Rows of zeros between the series keep any pair from spanning two of them.
    places = np.arange(len(standardised)) + lags * series_numbers
    centred = np.zeros((places[-1] + 1, standardised.shape[1]))
    centred[places] = np.where(is_present, standardised - mean, 0)
    sums = np.array([np.einsum("nm,nm->m", centred[lag:], centred[: len(centred) - lag]) for lag in range(lags + 1)])
    return Autocorrelation(value=sums[1:] / np.where(sums[0] > 0, sums[0], np.nan), by_chance=2 / np.sqrt(counts))
