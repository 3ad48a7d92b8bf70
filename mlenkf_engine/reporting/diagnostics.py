"""Warnings that can be read off a finished run."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.estimates import Estimates, is_often_repaired
from mlenkf_engine.filters.promise import over_points
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.reporting.cuts import unwrapped_angles
from mlenkf_engine.reporting.held_inputs import held_inputs
from mlenkf_engine.reporting.history import History
from mlenkf_engine.reporting.mismatch import far_from_prior, many_outliers, model_mismatch
from mlenkf_engine.reporting.missing_codes import suspected_codes
from mlenkf_engine.result import Notice, Plan


def diagnose(problem: Problem, found: Estimates, innovations: Floats, history: History, plan: Plan) -> Iterator[Notice]:
    yield from [*problem.context.notices, *problem.series.notices, *suspected_codes(problem, history)]
    yield from [*unwrapped_angles(problem, found, innovations), *held_inputs(problem)]
    yield from [*far_from_prior(problem, history), *model_mismatch(problem, history), *many_outliers(problem, history)]
    if (source := problem.context.source) and (blank := np.isnan(history.values).all(axis=0)).any():
        name = quoted(source.value_columns[blank.argmax()])
        yield Notice(code="blank_column", message=f"Column {name} holds no readings. Check observations.value_columns.")
    if unused := [name for name in problem.job.observations.inputs if name not in problem.system.names.used]:
        message = f"No expression uses the input {quoted(unused[0])}, so it has no effect. Use it, or remove it."
        yield Notice(code="unused_input", message=message)
    yield from [*_limits_that_came_late(problem), *_plan_of_an_earlier_release(problem)]
    if not problem.forcing.is_resolved:
        message = "The coefficients change with t too often to be followed. Write their average in their place."
        yield Notice(code="unresolved_forcing", message=message)
    if notice := _repairs(found, problem.system.points, len(plan.levels)):
        yield notice
    if len(plan.levels) > 1 and plan.levels[-1].variance > plan.levels[0].variance / 2 > 0:
        yield Notice(
            code="pairs_part",
            message="Fine and coarse members drift apart, so the levels add error instead of removing it. "
            "Use a shorter method.step and fewer levels, or give a tolerance in place of a plan.",
        )


def _limits_that_came_late(problem: Problem) -> Iterator[Notice]:
    """Warns of limits in a chain whose filter was chosen without them, where one long job would take particles."""
    parent, is_censored = problem.context.parent, problem.series.censoring.any()
    if parent and is_censored and not (parent.is_method_named or problem.has_particles or problem.system.field):
        yield Notice(
            code="limits_approximated",
            message=f"This job keeps its parent's method {problem.job.method.name}, which puts a Gaussian in the place "
            'of a reading that is only a limit. To take limits exactly, begin the series with "name": "particle".',
        )


def _plan_of_an_earlier_release(problem: Problem) -> Iterator[Notice]:
    """Warns of a state from format 6 or earlier, which holds a plan even if its job named a tolerance.

    Such a state is known by its lack of recent times.
    """
    if (parent := problem.context.parent) and problem.design and not parent.recent_times:
        yield Notice(
            code="plan_inherited",
            message="An earlier release kept this state, so this job and those after it take its plan without checking "
            "the steps. If the first job named a tolerance and no plan, begin the series again to have them checked.",
        )


def _repairs(found: Estimates, points: int, levels: int) -> Notice | None:
    if found.repair_size is None or found.repair_frequency is None:
        return None
    largest, frequency = found.repair_size.max(), found.repair_frequency.mean()
    # Where a field's variance is next to nothing, interpolation alone can take it below zero.
    slack = 1e-9 * np.abs(found.predicted_variance) if points == 1 else 0.02 * over_points(found.variance, points)
    has_negative_variances = levels > 1 and np.any(found.variance < -np.abs(slack))
    if not (has_negative_variances or is_often_repaired(found.repair_size, found.repair_frequency)):
        return None
    return Notice(
        code="covariance_repaired",
        message=f"The multilevel covariance had negative eigenvalues, which were dropped ({frequency:.0%} of updates, "
        f"by up to {largest:.0%} of a reading's variance). Add members to the upper levels, or shorten method.step.",
    )
