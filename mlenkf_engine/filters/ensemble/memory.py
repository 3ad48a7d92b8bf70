"""The arrays that a replica holds, and the memory that they take."""

import math

from mlenkf_engine.filters.ensemble.field_work import FieldWork
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels.scores import CHANNELS
from mlenkf_engine.limits import beyond
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem

_BYTES = 8  # of a number
_COPIES_OF_A_RECORD = 6  # itself, its differences and their squares, the running sums, and what adding them needs
_MATRICES_TO_SMOOTH = 28  # for each row
_NUMBERS_OF_A_LINEAGE = 3  # for each row and particle, besides its states: its ancestor, its descendants, copies
_COPIES_OF_A_GAIN, _COPIES_OF_DEVIATIONS = 4, 4
_NUMBERS_FOR_A_PAIR = 10  # of a state and a reading near it: its place, its taper, its covariance, and their copies
_COPIES_TO_SORT, _COPIES_TO_INFLATE, _COPIES_TO_SMOOTH = 6, 2, 3  # of the members' states
CACHED_NUMBERS = 100_000  # what the second-level cache holds


def moment_shapes(problem: Problem, levels: int, with_statistics: bool) -> dict[str, tuple[int, ...]]:
    """What a record holds for each row and replica, besides the statistics' own arrays."""
    d, m = len(problem.system.states), len(problem.system.observe)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
        ["mean", "variance", "predicted_mean", "predicted_variance"], (d,)
    )
    shapes |= {"scores": (CHANNELS, m), "repair_size": (), "repair_frequency": ()}
    if problem.inflation is None:
        shapes["inflation"] = ()
    if problem.has_particles:
        shapes |= {"effective": (), "log_likelihood": (1,)}  # the second is summed over the rows so far
    if problem.system.field and problem.system.equation.bounds:
        shapes["cut_off"] = (len(problem.system.variables),)
    if levels > 1:
        shapes |= {"level_mean": (levels, d), "level_variance": (levels,)}
    if (
        problem.is_planned
        and problem.matches_draws
        and problem.system.equation.noise_varies
        and not (problem.system.field or problem.has_particles)
    ):
        shapes |= dict.fromkeys(["kurtosis", "predicted_kurtosis"], (d,))  # they tell how much variance matching loses
    if with_statistics and problem.wants_covariance:
        shapes["covariance"] = (d, d)
    has_signal = with_statistics and not problem.system.states_read
    if has_signal:
        shapes |= dict.fromkeys(["signal_mean", "signal_variance", "signal_is_undefined"], (m,))
    if with_statistics and problem.job.smooth:
        shapes |= dict.fromkeys(["smoothed_mean", "smoothed_variance"], (d,))
        if has_signal and problem.has_particles:
            shapes |= dict.fromkeys(["smoothed_signal_mean", "smoothed_signal_variance"], (m,))
        if problem.wants_covariance or (has_signal and not problem.has_particles):
            shapes["smoothed_covariance"] = (d, d)
    return shapes


def recorded_numbers(program: Program, design: Design) -> int:
    """Of one replica over all rows, at most."""
    moments = sum(map(math.prod, moment_shapes(program.problem, len(design.members), with_statistics=True).values()))
    return len(program.series) * (moments + sum(each.recorded_numbers for each in program.statistics))


def _columns(design: Design) -> int:
    return design.members[0] + 2 * sum(design.members[1:])


def _state_numbers(program: Program, design: Design) -> int:
    return FieldWork(program, design).member_numbers if program.fields else program.rows.states * _columns(design)


def member_numbers(program: Program, design: Design) -> int:
    return program.rows.total * _columns(design) + (_state_numbers(program, design) if program.fields else 0)


def smoothing_numbers(problem: Problem, design: Design | None = None) -> int:
    rows, states = len(problem.series) * bool(problem.job.smooth), len(problem.system.states)
    if design and problem.has_particles:
        return rows * (states + _NUMBERS_OF_A_LINEAGE) * design.members[0] * design.with_statistics
    return _MATRICES_TO_SMOOTH * rows * states**2


def replica_bytes(program: Program, design: Design) -> int:
    job = program.problem.job
    states, reads_values = _state_numbers(program, design), any(each.work_for_a_value for each in program.statistics)
    if reads_values or (program.fields and program.needs_members_at_points):
        copies = _COPIES_TO_SORT * max(len(program.system.states) * _columns(design), states)
    else:
        copies = _COPIES_TO_INFLATE * states if job.method.inflation != 1 or program.fields else 0
    copies += (_COPIES_TO_SMOOTH * bool(job.smooth) + job.keep_state) * states
    members = member_numbers(program, design) + copies
    members += FieldWork(program, design).working_numbers if program.fields else 0
    records = _COPIES_OF_A_RECORD * recorded_numbers(program, design)
    return _BYTES * (members + _update_numbers(program, design) + records + smoothing_numbers(program.problem, design))


def _update_numbers(program: Program, design: Design) -> int:
    problem, m = program.problem, program.rows.readings
    if design.guided:
        numbers = 2 * program.rows.states + program.noises
        return _COPIES_OF_A_GAIN * numbers * (numbers + m) * design.members[0]
    if not (problem.has_sparse_gain or problem.job.method.update == "square_root"):
        return _COPIES_OF_A_GAIN * m * (m + program.rows.states)
    deviations = _COPIES_OF_DEVIATIONS * (m * _columns(design) + _state_numbers(program, design))
    if not (taper := problem.taper):
        return deviations + (0 if problem.reading_noise.is_diagonal else _COPIES_OF_A_GAIN * m * m)
    pairs = _NUMBERS_FOR_A_PAIR * taper.pairs
    if _BYTES * pairs > problem.limits.memory:  # then the band cannot even be found
        return pairs
    return deviations + pairs + _COPIES_OF_A_GAIN * m * taper.band.width


def state_too_large(program: Program, design: Design) -> str | None:
    """Why the members cannot be kept for a later job, if they cannot."""
    mib = _BYTES * design.replicas * _state_numbers(program, design) / 2**20
    most, remedy = (
        program.problem.limits.max_state_mib,
        beyond("max_state_mib", "use fewer members or a wider tolerance"),
    )
    return f"would keep {mib:.0f} MiB, over {most}; {remedy}" if mib > most else None
