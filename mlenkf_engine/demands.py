"""What a job will need in memory, work and result size, and its refusal if that is too much."""

import math

from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.shapes import recorded_numbers, replica_bytes
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.errors import refusal
from mlenkf_engine.limits import beyond
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.problem import Problem

_BYTES_IN_JSON = 20  # for each number
_EXACT_ROW_WORK = 50_000
_SURELY_CHEAP = 1e-5  # of the work limit, in member steps: then no tape need be compiled to know


def check_demands(problem: Problem) -> None:
    limits, rows = problem.limits, len(problem.series)
    mib = _BYTES_IN_JSON * _result_numbers(problem) / 2**20
    if mib > limits.max_result_mib:
        remedy = beyond("max_result_mib", 'send fewer rows, ask for fewer statistics or for "covariance": "diagonal"')
        raise refusal("statistics", f"would make a result of {mib:.0f} MiB, over {limits.max_result_mib}; {remedy}")
    if problem.linear:
        size = len(problem.system.states) + len(problem.system.observe)
        _expect_affordable(problem, rows * (_EXACT_ROW_WORK + size**3 / 2), "observations.values", "send fewer rows")
        return

    program = Program(problem)
    design, field, remedy = problem.design, "method.members", "use fewer members or a longer step"
    if design is None:  # the least that the planner would run
        method, sizing = problem.job.method, Sizing.of(program)
        step = method.step or math.inf
        design = Design(problem.schemes[0].name, step, (sizing.least_members,), sizing.replicas, False)
        field, remedy = "method.step" if method.step else "method", "give a plan with step and few members"
    elif problem.job.method.allocation == "theorem":
        field, remedy = "method.tolerance", "raise the tolerance"
    if (mib := replica_bytes(program, design) / 2**20) > limits.max_memory_mib:
        remedy = beyond("max_memory_mib", "use more replicas of fewer members")
        raise refusal(field, f"would need {mib:.0f} MiB of memory, over {limits.max_memory_mib}; {remedy}")
    steps = design.steps(problem.series).sum(dtype=float) + rows
    member_steps = (
        steps * design.replicas * sum((m + 64) * c for m, c in zip(design.members, design.level_costs(), strict=True))
    )
    if member_steps * program.rows.total > _SURELY_CHEAP * limits.work:
        _expect_affordable(problem, work_of(program, design), field, remedy)


def _expect_affordable(problem: Problem, work: float, field: str, remedy: str) -> None:
    if work > problem.limits.work:
        need = f"would take about {work / 1e9:.3g} s of one core, over {problem.limits.max_work_seconds:g}"
        raise refusal(field, f"{need}; {beyond('max_work_seconds', remedy)}")


def _result_numbers(problem: Problem) -> int:
    edges = (problem.job.statistics.histogram_bins or 0) * len(problem.system.states)
    extras = edges + len(problem.expectations) + 2 * len(problem.system.states)
    return recorded_numbers(problem, levels=1) + len(problem.series) * (extras - 1 - 2 * len(problem.system.observe))
