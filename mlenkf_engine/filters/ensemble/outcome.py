"""From the averages of a finished run to what every filter returns."""

import math

import numpy as np

from mlenkf_engine.arrays import Arrays
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.fields.axis import Cells
from mlenkf_engine.filters.ensemble.cut_off import check_cut_off
from mlenkf_engine.filters.ensemble.memory import state_too_large
from mlenkf_engine.filters.ensemble.particle.collapse import check_look_ahead, check_particles
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.solver import Solution
from mlenkf_engine.filters.ensemble.work import total_steps
from mlenkf_engine.filters.estimates import SIGNAL, Estimates, ReadingScores
from mlenkf_engine.filters.interface import Filtered, FinalState, PlanFields
from mlenkf_engine.filters.signal import signal_of_gaussians
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import square_root
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Level, Notice


def outcome_of(program: Program, solution: Solution) -> Filtered:
    design, final_state, notices = solution.design, None, []
    if program.problem.job.keep_state:
        if fault := state_too_large(program, design):
            notices.append(Notice(code="state_not_kept", message=f"No job can continue this one: keep_state {fault}."))
        else:
            final_state = _final_state(program, solution)
    plan = PlanFields(
        scheme=design.scheme,
        step=design.step,
        first_step=design.first_step,
        grid=_as_written(design.grid),
        members=list(design.members),
        replicas=design.replicas,
        levels=_levels(program, solution),
    )
    found, errors = solution.averages.values() | solution.shared, solution.averages.standard_errors()
    if program.problem.has_particles:
        plan["proposal"] = "guided" if design.guided else "bootstrap"
        notices += check_particles(program.problem, found) + check_look_ahead(program.problem, program.look_ahead)
        found["effective_members"] = found["effective"] * found["share_of_replicas"] * design.replicas
    notices += check_cut_off(program.problem, found)
    error = float(errors["log_likelihood"][-1, 0]) if "log_likelihood" in errors else None
    return Filtered(_estimates(program, found, errors), final_state, plan, None, notices, error)


def _as_written(grid: Cells) -> int | list[int] | None:
    return list(grid) if len(set(grid)) > 1 else next(iter(grid), None)


def _estimates(program: Program, found: Arrays, errors: Arrays) -> Estimates:
    reported = [name for statistic in program.statistics for name in statistic.reported]
    return Estimates(
        mean=found["mean"],
        variance=found["variance"],
        predicted_mean=found["predicted_mean"],
        predicted_variance=found["predicted_variance"],
        scores=ReadingScores(found["scores"]),
        standard_error=errors.get("mean"),
        repair_size=found["repair_size"],
        repair_frequency=found["repair_frequency"],
        inflation=found.get("inflation"),
        effective_members=found.get("effective_members"),
        covariance=found.get("covariance"),
        statistics={name: found[name] for name in reported},
        statistic_errors={name: errors[name] for name in reported if name in errors},
        smoothed_mean=found.get("smoothed_mean"),
        smoothed_variance=found.get("smoothed_variance"),
        smoothed_covariance=found.get("smoothed_covariance"),
        smoothed_error=errors.get("smoothed_mean"),
        signal=_signal(program.problem, found),
    )


def _signal(problem: Problem, found: Arrays) -> Arrays:
    signal = {name: np.where(found["signal_is_undefined"], np.nan, found[name]) for name in SIGNAL if name in found}
    if signal and problem.job.smooth and not problem.has_particles:  # that smoother's beliefs are Gaussian
        moments = found["smoothed_mean"], found["smoothed_covariance"]
        mean, covariance = lognormal.on_the_update_scale(*moments, problem.system.log_states)
        smoothed = signal_of_gaussians(problem, slice(None), mean, square_root(np.nan_to_num(covariance, neginf=0)))
        signal["smoothed_signal_mean"], signal["smoothed_signal_variance"] = smoothed
    return signal


def _final_state(program: Program, solution: Solution) -> FinalState:
    design, series = solution.design, program.series
    method = {name: getattr(design, name) for name in ("scheme", "step", "members", "replicas")}
    method |= {"grid": _as_written(design.grid)} if design.grid else {}
    method |= {"proposal": "guided"} if design.guided else {}
    has_left_the_prior = series.intervals[series.observed_rows].any()
    method["first_step"] = None if has_left_the_prior else design.first_step
    subdivisions = int(design.steps(program.adapted)[0]) if design.scheme == ADAPTIVE and program.adapted else None
    arrays = {name: np.concatenate(parts) for name, parts in solution.averages.kept.items()}
    return FinalState(arrays, method, subdivisions=subdivisions)


def _levels(program: Program, solution: Solution) -> list[Level]:
    found, design, rows = solution.averages, solution.design, program.series.observed_rows
    if len(design.members) > 1:
        means, variances = found["level_mean"][rows], found["level_variance"][rows]
    else:
        means, variances = found["mean"][rows, None], found["variance"][rows].sum(axis=1, keepdims=True)
    by_level = means.swapaxes(0, 1).reshape(len(design.members), -1)
    lengths, steps = np.hypot.reduce(by_level, axis=1) / len(means) ** 0.5, total_steps(program, design)
    costs = design.level_costs()
    if design.grid:
        runs = design.grid_runs()
        costs = [sum(r.refinement * math.prod(r.cells) for r in runs if r.level == k) for k in range(len(costs))]
    return [
        Level(variance=variance, mean=length, cost=steps * cost)
        for variance, length, cost in zip(variances.mean(axis=0), lengths, costs, strict=True)
    ]
