"""Warnings that can be read off a finished run."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.estimates import Estimates
from mlenkf_engine.filters.promise import over_points
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.reporting.cuts import unwrapped_angles
from mlenkf_engine.reporting.held_inputs import held_inputs
from mlenkf_engine.reporting.missing_codes import suspected_codes
from mlenkf_engine.result import Notice, Plan

_CONVINCING = 4.5  # standard deviations of a test statistic; a right model goes beyond this once in 300,000
_FAR = 6.0  # predicted standard deviations, for a single reading


def diagnose(problem: Problem, found: Estimates, innovations: Floats, plan: Plan) -> Iterator[Notice]:
    yield from [*problem.context.notices, *problem.series.notices, *suspected_codes(problem)]
    yield from [*unwrapped_angles(problem, found, innovations), *held_inputs(problem)]
    deviation = np.maximum(np.sqrt(found.scores.variance), 1e-9 * np.abs(found.scores.prediction) + 1e-100)
    standardised = np.clip(innovations / deviation, -1e100, 1e100)
    if not problem.context.parent and (notice := _far_from_prior(problem, standardised)):
        yield notice
    standardised[found.scores.rejected | ((deviation**2 > 2 * found.scores.variance) & (np.abs(standardised) < 1))] = (
        np.nan
    )
    if faults := [
        fault for j in range(standardised.shape[1]) if (fault := _disagreement(problem, standardised[:, j], j))
    ]:
        others = f" ({len(faults) - 1} more of the readings disagree too)" if len(faults) > 1 else ""
        yield Notice(code="model_mismatch", message=f"Model and readings disagree{others}: {faults[0]}.")
    if (rejected := found.scores.rejected.sum()) > max(3, 0.1 * (present := np.sum(~np.isnan(problem.series.given)))):
        yield Notice(
            code="many_outliers",
            message=f"{rejected} of {present} readings were left out as outliers, so the filter may have lost the "
            "series. Raise method.outlier_sigma or the model's noise.",
        )
    if (source := problem.context.source) and (blank := np.isnan(problem.series.given).all(axis=0)).any():
        name = quoted(source.value_columns[blank.argmax()])
        yield Notice(code="blank_column", message=f"Column {name} holds no readings. Check observations.value_columns.")
    if unused := [name for name in problem.job.observations.inputs if name not in problem.system.names.used]:
        message = f"No expression uses the input {quoted(unused[0])}, so it has no effect. Use it, or remove it."
        yield Notice(code="unused_input", message=message)
    if not problem.forcing.is_resolved:
        message = "The coefficients change with t too often to be followed. Write their average in their place."
        yield Notice(code="unresolved_forcing", message=message)
    if notice := _repairs(found, problem.system.points):
        yield notice
    if len(plan.levels) > 1 and plan.levels[-1].variance > plan.levels[0].variance / 2 > 0:
        yield Notice(
            code="pairs_part",
            message="Fine and coarse members drift apart, so the levels add error instead of removing it. "
            "Use a shorter method.step and fewer levels, or give a tolerance in place of a plan.",
        )


def _far_from_prior(problem: Problem, standardised: Floats) -> Notice | None:
    series = problem.series
    read = series.observed_indices[is_read := ~np.isnan(standardised).all(axis=1)]
    firsts = np.unique(series.numbers[read], return_index=True)[1]
    if not (is_far := (np.abs(standardised[is_read][firsts]) > _FAR).any(axis=1)).any():
        return None
    first, where = standardised[is_read][firsts[is_far][0]], series.in_which_series(read[firsts[is_far][0]])
    return Notice(
        code="far_from_prior",
        message=f"The first reading{where} is far from the prior: that of "
        f"{problem.reading_name(int(np.nanargmax(np.abs(first))))} is {np.nanmax(np.abs(first)):.3g} standard "
        "deviations from its prediction. Check prior.mean and the readings' unit, or widen prior.covariance.",
    )


def _disagreement(problem: Problem, standardised: Floats, reading: int) -> str | None:
    """Under a right model the standardised innovations are uncorrelated, with mean 0 and variance 1."""
    present = standardised[~np.isnan(standardised)]
    series = problem.series
    if not (count := len(present)) or series.censoring[:, reading].any():  # what limits leave is no fair sample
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
        worst = series.describe(series.observed_indices[np.nanargmax(np.abs(standardised))])
        return f"{size}, most of all at {worst}. Check the drift, or raise the diffusion or {noise}"
    if power < 1 / 4 and surprise < -_CONVINCING:
        return f"{size}. Lower the diffusion or {noise}" + ", which is a variance" * noise.endswith("covariance")
    persistence = float(present[1:] @ present[:-1]) / (count * power) if power > 0 else 0
    if abs(persistence) > max(0.4, _CONVINCING / count**0.5):
        remedy = "raise the diffusion, or add to the drift what it misses" if persistence > 0 else "lower the diffusion"
        return f"{subject} have a correlation of {persistence:.2f} from one row to the next; {remedy}"
    return None


def _repairs(found: Estimates, points: int) -> Notice | None:
    if found.repair_size is None or found.repair_frequency is None:
        return None
    largest, frequency = found.repair_size.max(), found.repair_frequency.mean()
    # Where a field's variance is next to nothing, interpolation alone can take it below zero.
    slack = 1e-9 * np.abs(found.predicted_variance) if points == 1 else 0.02 * over_points(found.variance, points)
    if largest < 0.2 and frequency < 0.05 and np.all(found.variance >= -np.abs(slack)):
        return None
    return Notice(
        code="covariance_repaired",
        message=f"The multilevel covariance had negative eigenvalues, which were dropped ({frequency:.0%} of updates, "
        f"by up to {largest:.0%} of a reading's variance). Add members to the upper levels, or shorten method.step.",
    )
