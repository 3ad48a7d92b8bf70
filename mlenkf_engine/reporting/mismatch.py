"""Warns where the readings are not what the model and the prior expect."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.reporting.history import History
from mlenkf_engine.result import Notice

_CONVINCING = 4.5  # standard deviations of a test statistic; a right model goes beyond this once in 300,000
_FAR = 6.0  # predicted standard deviations, for a single reading
_FEW_OUTLIERS, _SHARE_OF_OUTLIERS = 3, 0.1  # more than the first in a run, or than both in all, are too many


def far_from_prior(problem: Problem, history: History) -> Iterator[Notice]:
    if history.earlier < problem.series.rows_before:  # the first reading is long past
        return
    read = np.flatnonzero((~np.isnan(history.values) & ~history.censored).any(axis=1))
    firsts = read[np.unique(history.series_numbers[read], return_index=True)[1]]
    firsts = firsts[firsts >= history.earlier]
    far = firsts[(np.abs(history.standardised[firsts]) > _FAR).any(axis=1)]
    if not len(far):
        return
    distances, series = np.abs(history.standardised[far[0]]), problem.series
    where = series.in_which_series(series.observed_indices[far[0] - history.earlier])
    yield Notice(
        code="far_from_prior",
        message=f"The first reading{where} is far from the prior: that of "
        f"{problem.reading_name(int(np.nanargmax(distances)))} is {np.nanmax(distances):.3g} standard "
        "deviations from its prediction. Check prior.mean and the readings' unit, or widen prior.covariance.",
    )


def many_outliers(problem: Problem, history: History) -> Iterator[Notice]:
    """A filter that has lost its series rejects one reading after another, however many it took before."""
    rejected, is_present = history.rejected.sum(), ~np.isnan(history.values)
    if rejected <= _FEW_OUTLIERS:
        return
    runs = {
        int(j): _longest_run(history, is_present[:, j], history.rejected[:, j])
        for j in np.flatnonzero(history.rejected.any(axis=0))
    }
    worst = max(runs, key=lambda j: len(runs[j]))
    is_lost = len(runs[worst]) > _FEW_OUTLIERS
    if not is_lost and rejected <= _SHARE_OF_OUTLIERS * is_present.sum():
        return
    counted = f"the last {is_present.sum()}" if history.earlier else is_present.sum()
    in_a_run = ""
    if is_lost:
        run = runs[worst]
        in_a_run = f", {len(run)} of {problem.reading_name(worst)} in a row up to {history.describe(run[-1])}"
    remedy = "Raise method.outlier_sigma or the model's noise"
    if problem.context.parent:  # It can change neither.
        remedy = "If the level has truly moved, begin the series again from these rows, with a wide prior"
    yield Notice(
        code="many_outliers",
        message=f"{rejected} of {counted} readings were left out as outliers{in_a_run}, so the filter may "
        f"have lost the series. {remedy}.",
    )


def _longest_run(history: History, is_present: Flags, is_rejected: Flags) -> Integers:
    """Returns the rows of the most rejected readings in a series with no accepted one between them."""
    accepted_so_far = np.cumsum(is_present & ~is_rejected)
    rows = np.flatnonzero(is_rejected)
    run_numbers = accepted_so_far[rows] + history.series_numbers[rows]  # both only rise, so each run has its own
    return np.asarray(rows[run_numbers == np.bincount(run_numbers).argmax()])


def model_mismatch(problem: Problem, history: History) -> Iterator[Notice]:
    found = (_disagreement(problem, history, standardised, j) for j, standardised in enumerate(history.used.T))
    if faults := [fault for fault in found if fault]:
        others = f" ({len(faults) - 1} more of the readings disagree too)" if len(faults) > 1 else ""
        yield Notice(code="model_mismatch", message=f"Model and readings disagree{others}: {faults[0]}.")


def _disagreement(problem: Problem, history: History, standardised: Floats, reading: int) -> str | None:
    """Under a right model the standardised innovations are uncorrelated, with mean 0 and variance 1."""
    present = standardised[~np.isnan(standardised)]
    if not (count := len(present)) or history.censored[:, reading].any():  # what limits leave is no fair sample
        return None
    power = float(np.mean(present**2))
    # Wilson and Hilferty: the cube root of a chi-squared variable is nearly normal.
    surprise = (power ** (1 / 3) - 1 + 2 / (9 * count)) / np.sqrt(2 / (9 * count))
    if not problem.system.is_gaussian(reading):  # a few large innovations are then to be expected, and many small ones
        surprise = np.sign(surprise) * min(abs(surprise), abs(power - 1) * count**0.5 / max(np.std(present**2), 2))
    subject = f"the innovations of {problem.reading_name(reading)}"
    noise = (
        "observation_noise" if problem.job.model and problem.job.model.observation_noise else "observation_covariance"
    )
    size = f"{subject} are {power**0.5:.3g} times as large as the model predicts"
    if power > 2 and surprise > _CONVINCING:
        worst = history.describe(int(np.nanargmax(np.abs(standardised))))
        return f"{size}, most of all at {worst}. Check the drift, or raise the diffusion or {noise}"
    if power < 1 / 4 and surprise < -_CONVINCING:
        return f"{size}. Lower the diffusion or {noise}" + ", which is a variance" * noise.endswith("covariance")
    persistence = float(present[1:] @ present[:-1]) / (count * power) if power > 0 else 0
    if abs(persistence) > max(0.4, _CONVINCING / count**0.5):
        remedy = "raise the diffusion, or add to the drift what it misses" if persistence > 0 else "lower the diffusion"
        return f"{subject} have a correlation of {persistence:.2f} from one row to the next; {remedy}"
    return None
