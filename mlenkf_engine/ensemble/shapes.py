"""The arrays that a replica holds, and the memory that they take."""

import math

from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program

_COPIES_OF_A_RECORD = 6  # itself, its tally, the running tally, and what adding them needs
_MATRICES_TO_SMOOTH = 28  # for each row
_COPIES_TO_SORT = 6


def shapes(problem: Problem, levels: int, with_statistics: bool) -> dict[str, tuple[int, ...]]:
    """What is kept for each row and replica."""
    d, m, statistics = len(problem.system.states), len(problem.system.observe), problem.job.statistics
    moments = ["mean", "variance", "predicted_mean", "predicted_variance"]
    kept: dict[str, tuple[int, ...]] = dict.fromkeys(moments, (d,))
    kept["readings"] = (4, m)  # as `weigh` reports them
    kept["repair"] = (2,)  # its share of a reading's variance, and whether that is noticeable
    if levels > 1:
        kept |= {"level_mean": (levels, d), "level_variance": (levels,)}
    if problem.is_planned and problem.job.method.sampling == "auto" and problem.system.equation.noise_varies:
        kept |= dict.fromkeys(["kurtosis", "predicted_kurtosis"], (d,))  # they tell how much variance matching loses
    if not with_statistics:
        return kept
    if problem.wants_covariance:
        kept["covariance"] = (d, d)
    if problem.job.smooth:
        kept |= dict.fromkeys(["smoothed_mean", "smoothed_variance"], (d,))
        kept |= {"smoothed_covariance": (d, d)} if problem.wants_covariance else {}
    if problem.expectations:
        kept |= dict.fromkeys(["expectations", "integrand_variance"], (len(problem.expectations),))
    if statistics.quantiles:
        kept["quantiles"] = (len(statistics.quantiles), d)
        if problem.is_planned:
            kept["neighbours"] = (2, len(statistics.quantiles), d)  # the quantiles a little below and above
    if statistics.histogram_bins:
        kept["below_edges"] = (d, statistics.histogram_bins - 1)
    return kept


def recorded_numbers(problem: Problem, levels: int) -> int:
    return len(problem.series) * sum(map(math.prod, shapes(problem, levels, with_statistics=True).values()))


def member_numbers(program: Program, design: Design) -> int:
    return program.rows.total * (2 * sum(design.members) - design.members[0])


def smoothing_numbers(problem: Problem) -> int:
    return _MATRICES_TO_SMOOTH * len(problem.series) * len(problem.system.states) ** 2 if problem.job.smooth else 0


def kept_bytes(program: Program, design: Design) -> int:
    return 8 * design.replicas * program.rows.states * (2 * sum(design.members) - design.members[0])


def replica_bytes(program: Program, design: Design) -> int:
    problem, rows = program.problem, program.rows
    statistics, members = problem.job.statistics, member_numbers(program, design)
    copies = (
        _COPIES_TO_SORT
        if statistics.quantiles or statistics.histogram_bins
        else 2 * (problem.job.method.inflation != 1)
    )
    gain = 4 * rows.readings * rows.first_draw
    records = _COPIES_OF_A_RECORD * recorded_numbers(problem, len(design.members))
    copies += 2 * bool(problem.job.smooth) + problem.job.keep_state
    return 8 * (members + copies * members * rows.states // rows.total + gain + records + smoothing_numbers(problem))
