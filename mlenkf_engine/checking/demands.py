"""What a job will need in memory, work and result size, and its refusal if that is too much."""

import math

from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.shapes import kept_bytes, recorded_numbers, replica_bytes, smoothing_numbers
from mlenkf_engine.ensemble.work import smoothing_work, work_of
from mlenkf_engine.errors import refusal
from mlenkf_engine.limits import beyond
from mlenkf_engine.planning.sizing import Sizing

_BYTES_IN_JSON = 20  # for each number
_EXACT_ROW_WORK = 10_000
_SURELY_CHEAP = 1e-5  # of the work limit, in member steps: then no tape need be compiled to know


def check_demands(problem: Problem) -> None:
    limits, rows = problem.limits, len(problem.series)
    mib = _BYTES_IN_JSON * _result_numbers(problem) / 2**20
    if mib > limits.max_result_mib:
        remedy = beyond("max_result_mib", 'send fewer rows, ask for fewer statistics or for "covariance": "diagonal"')
        raise refusal("statistics", f"would make a result of {mib:.0f} MiB, over {limits.max_result_mib}; {remedy}")
    if problem.linear:
        _expect_affordable(
            problem, exact_work(problem) + smoothing_work(problem), "observations.values", "send fewer rows"
        )
        _expect_room(problem, 8 * smoothing_numbers(problem), "smooth", "send fewer rows")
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
    _expect_room(problem, replica_bytes(program, design), field, "use more replicas of fewer members, or fewer rows")
    if problem.job.keep_state and (fault := state_too_large(program, design)):
        raise refusal("keep_state", fault)
    steps = (
        float(problem.series.times[-1] - problem.series.start) / min(design.first_step or math.inf, design.step)
        + 2 * rows
    )
    member_steps = (
        steps * design.replicas * sum((m + 64) * c for m, c in zip(design.members, design.level_costs(), strict=True))
    )
    if problem.job.smooth or member_steps * program.rows.total > _SURELY_CHEAP * limits.work:
        _expect_affordable(problem, work_of(program, design), field, remedy)


def exact_work(problem: Problem) -> float:
    return len(problem.series) * (_EXACT_ROW_WORK + (len(problem.system.states) + len(problem.system.observe)) ** 3)


def state_too_large(program: Program, design: Design) -> str | None:
    mib, most = kept_bytes(program, design) / 2**20, program.problem.limits.max_state_mib
    remedy = beyond("max_state_mib", "use fewer members or a wider tolerance")
    return f"would keep {mib:.0f} MiB, over {most}; {remedy}" if mib > most else None


def _expect_room(problem: Problem, size: int, field: str, remedy: str) -> None:
    if size > problem.limits.memory:
        need = f"would need {size / 2**20:.0f} MiB of memory, over {problem.limits.max_memory_mib}"
        raise refusal(field, f"{need}; {beyond('max_memory_mib', remedy)}")


def _expect_affordable(problem: Problem, work: float, field: str, remedy: str) -> None:
    if work > problem.limits.work:
        need = f"would take about {work / 1e9:.3g} s of one core, over {problem.limits.max_work_seconds:g}"
        raise refusal(field, f"{need}; {beyond('max_work_seconds', remedy)}")


def _result_numbers(problem: Problem) -> int:
    edges = (problem.job.statistics.histogram_bins or 0) * len(problem.system.states)
    extras = edges + len(problem.expectations) + 2 * len(problem.system.states)
    return recorded_numbers(problem, levels=1) + len(problem.series) * (extras - 1 - len(problem.system.observe))
