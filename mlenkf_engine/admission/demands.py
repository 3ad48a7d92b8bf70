"""What a job will need in memory, work and result size, and its refusal if that is too much."""

from mlenkf_engine.errors import refusal
from mlenkf_engine.filters.ensemble.memory import replica_bytes, smoothing_numbers, state_too_large
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import factoring_work, smoothing_work, total_steps, work_of
from mlenkf_engine.filters.kalman.work import kalman_work
from mlenkf_engine.filters.statistics import statistics_of
from mlenkf_engine.kernels.operations import CHEAP_WORK
from mlenkf_engine.limits import beyond
from mlenkf_engine.planning.first_grid import least_design
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem

_BYTES_IN_JSON = 20  # for each number
_MATRICES_OF_KALMAN = 16
_MOST_COMPILED_STATES = 2000  # a larger tape takes seconds, so only the run itself counts its work in full
_SURELY_CHEAP = 1e-5  # of the work limit, in member steps: then no tape need be compiled to know


def check_demands(problem: Problem) -> None:
    limits, rows = problem.limits, len(problem.series)
    mib = _BYTES_IN_JSON * _result_numbers(problem) / 2**20
    if mib > limits.max_result_mib:
        remedy = beyond("max_result_mib", 'send fewer rows, ask for fewer statistics or for "covariance": "diagonal"')
        raise refusal("statistics", f"would make a result of {mib:.0f} MiB, over {limits.max_result_mib}; {remedy}")
    if problem.linear_system:
        _expect_affordable(
            problem, kalman_work(problem) + smoothing_work(problem), "observations.values", "send fewer rows"
        )
        size = len(problem.system.states) + len(problem.system.observe)
        _expect_room(problem, 8 * _MATRICES_OF_KALMAN * size**2, "method.name", "use enkf with localization")
        _expect_room(problem, 8 * smoothing_numbers(problem), "smooth", "send fewer rows")
        return

    program = Program(problem, problem.series.mesh)  # cuts inside intervals add steps, which the run itself counts
    if problem.job.method.proposal == "guided" and not program.guiding_readings:
        need = "a normal reading with a fixed sd, or a count, that rises or falls with one sum of up to 64 states"
        raise refusal("method.proposal", f"guided needs independent errors and {need}; remove it")
    design, field, remedy = problem.design, "method.members", "use fewer members or a longer step"
    if design is None and program.fields:
        design, field, remedy = least_design(program), "model.space", "ask for fewer points, rows or statistics"
    elif design is None:  # the least that the planner would run
        method, sizing = problem.job.method, Sizing.of(program)
        step = method.step or _longest_interval(problem)
        design = Design(problem.schemes[0], step, (sizing.least_members,), sizing.replicas, matched=False)
        field, remedy = "method.step" if method.step else "method", "give a plan with step and few members"
    elif problem.job.method.allocation == "theorem":
        field, remedy = "method.tolerance", "raise the tolerance"
    _expect_room(problem, replica_bytes(program, design), field, "use more replicas of fewer members, or fewer rows")
    if problem.job.keep_state and (fault := state_too_large(program, design)):
        raise refusal("keep_state", fault)
    columns = sum((m + 64) * cost for m, cost in zip(design.members, design.level_costs(), strict=True))
    member_steps = (total_steps(program, design) + rows) * design.replicas * columns
    numbers = member_steps * program.rows.total
    if program.rows.states > _MOST_COMPILED_STATES:
        least = CHEAP_WORK * numbers + design.replicas * (rows * factoring_work(problem) + smoothing_work(problem))
        _expect_affordable(problem, least, field, remedy)
    elif problem.job.smooth or program.fields or numbers > _SURELY_CHEAP * limits.countable_work:
        _expect_affordable(problem, work_of(program, design), field, remedy)


def _longest_interval(problem: Problem) -> float:
    return float(problem.series.intervals.max()) or 1


def _expect_room(problem: Problem, size: int, field: str, remedy: str) -> None:
    if size > problem.limits.memory:
        need = f"would need {size / 2**20:.0f} MiB of memory, over {problem.limits.max_memory_mib}"
        raise refusal(field, f"{need}; {beyond('max_memory_mib', remedy)}")


def _expect_affordable(problem: Problem, work: float, field: str, remedy: str) -> None:
    if fault := problem.limits.too_much_work(work, remedy):
        raise refusal(field, fault)


def _result_numbers(problem: Problem) -> int:
    """Without the signal, or a job that an earlier release took could be refused."""
    d, m = len(problem.system.states), len(problem.system.observe)
    spread = d * d if problem.wants_covariance else d
    statistics = sum(statistic.reported_numbers for statistic in statistics_of(problem))
    in_a_row = 1 + (5 if problem.system.field else 3) * m + 5 * d + spread + statistics
    return len(problem.series) * (in_a_row + (d + spread if problem.job.smooth else 0))
