"""A problem's graphs compiled to the tapes that an ensemble runs."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.equation import Noise
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.rosenbrock import fastest_rate
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT, SCHEMES, WITH_PLATENS_NOISE, count_draws
from mlenkf_engine.fields.program import FieldProgram
from mlenkf_engine.filters.ensemble.guidance import guiding_readings, pushed
from mlenkf_engine.filters.ensemble.lattice import is_lattice_size
from mlenkf_engine.filters.ensemble.twists import LookAhead, may_be_twisted
from mlenkf_engine.filters.ensemble.weights import LogWeight
from mlenkf_engine.filters.statistics import statistics_of
from mlenkf_engine.filters.transitions import discretise
from mlenkf_engine.kernels.operations import Native, Op
from mlenkf_engine.problem.design import Design, Purpose
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.graph import Expr, apply, state
from mlenkf_engine.symbolic.tape import Rows, Tape, compile_tape

_MOST_MATCHED_ROWS = 48  # matching costs the square of the rows
_MEMBERS_FOR_EACH_MATCHED_ROW = 6
_MOST_SORTED_STATES = 8  # with more, neighbours in the order are hardly nearer than any others
_NUMBERS_AT_ONCE = 2**18


class Step(NamedTuple):
    tape: Tape
    draws: int
    matched: int  # the first so many draws carry a variance of first order, and are worth matching


class Program:
    def __init__(self, problem: Problem, mesh: Mesh | None = None) -> None:
        """`mesh` stands in for the one that the scheme would take."""
        self.problem, self._mesh = problem, mesh
        self.system, self.series, self.statistics = problem.system, problem.series, statistics_of(problem)
        system = problem.system
        readings, states = len(system.observe), len(system.states)
        self.noises = len(system.equation.diffusion)
        self.fields = FieldProgram(system.field) if system.field else None
        if system.readout:  # the cells lie elsewhere, and the tapes here read the probes in their place
            states, draws = len(system.readout.probes), readings
        else:
            integrands = (len(each.integrands) for each in self.statistics)
            draws = max(_most_draws(problem), readings + problem.has_particles, states, *integrands)
        # Whether the compiled loop can run its rows, and whether members may be sorted. Ranks take one more row.
        has_plain_update = (
            not (system.field or problem.taper)
            and problem.inflation is not None
            and problem.job.method.update == "perturbed"
        )
        needs_stand_ins = bool(system.varying_variances) and not problem.has_particles
        self.has_compiled_rows = has_plain_update and not (system.has_angles or needs_stand_ins)
        self.may_sort = has_plain_update and problem.matches_draws and states <= _MOST_SORTED_STATES
        self.guiding_readings = guiding_readings(problem) if problem.job.method.proposal != "bootstrap" else []
        may_push = bool(self.guiding_readings) or may_be_twisted(problem)
        self.rows_for_guiding = slice(draws, draws + 2 * self.noises * may_push)
        draws = self.rows_for_guiding.stop
        self.rows = Rows(readings, states, draws + self.may_sort, problem.series.inputs.shape[1])
        self.is_scalar = states == self.noises == 1
        self.counted_work: dict[Design, float] = {}
        self.counted_steps: dict[tuple[str, float, float | None], float] = {}
        self.adapted: Mesh | None = None  # the adaptive scheme's steps, once they are laid out
        self.transitions: Floats | None = None  # the exact scheme's, as `advance_exactly` takes them, once computed
        self.look_ahead = LookAhead({})  # for the design that runs next, once the solver has found it
        self.native: dict[tuple[str, bool], Native] = {}  # the steps that have been compiled
        self._steps: dict[tuple[str, bool], Step] = {}
        self._integrands: dict[tuple[Expr, ...], Tape] = {}

    @property
    def needs_members_at_points(self) -> bool:
        """Whether the result takes more than means and variances from the members of fields."""
        return self.problem.wants_covariance or any(each.work_for_a_value for each in self.statistics)

    def mesh(self, scheme: str) -> Mesh:
        if self._mesh is not None:
            return self._mesh
        if scheme == ADAPTIVE:
            assert self.adapted is not None, "the solver lays them out first"
            return self.adapted
        return self.series.mesh if scheme == EXACT else self.problem.forcing.between_jumps

    def step(self, scheme: str, guided: bool = False) -> Step:
        if scheme == EXACT:
            assert self.problem.linear_equation, "else the scheme was refused"
            draws = len(self.problem.linear_equation.noisy_states)
            return Step(self.from_update_scale, draws, draws)
        if (scheme, guided) not in self._steps:
            values, rows = SCHEMES[scheme].whole_step(self.system.equation), self.rows
            draws, matched = count_draws(values), self.noises * (2 if scheme == ADAPTIVE else 1)
            assert draws <= self.rows_for_guiding.start, "`_most_draws` foresees them"
            values, sums = pushed(values, self.noises, self.rows_for_guiding.start) if guided else (values, {})
            assignments = dict(enumerate(values, rows.first_state)) | {rows.first_draw + k: v for k, v in sums.items()}
            self._steps[scheme, guided] = Step(compile_tape(assignments, rows), max(draws, matched), matched)
        return self._steps[scheme, guided]

    def find_transitions(self, heartbeat: Callable[[], None], most_pieces: int) -> None:
        linear, series = self.problem.linear_equation, self.series
        assert linear, "else the scheme was refused"
        parts, at_once = [], max(_NUMBERS_AT_ONCE // self.rows.states**2, 1)
        for first in range(0, len(series), at_once):
            heartbeat()
            rows = range(first, min(first + at_once, len(series)))
            matrices, roots = discretise(
                linear, self.problem.forcing.resolved, rows, series.held_inputs, heartbeat, most_pieces
            )
            parts.append(np.concatenate([matrices[..., :-1], roots[..., linear.noisy_states], matrices[..., -1:]], 2))
        self.transitions = np.ascontiguousarray(np.concatenate(parts))

    @cached_property
    def fastest_rate(self) -> Tape:
        """Writes it to the first row of draws."""
        return compile_tape({self.rows.first_draw: fastest_rate(self.system.equation)}, self.rows)

    @cached_property
    def observe(self) -> Tape:
        """Where an update needs them, the readings' variances and a particle's log-weight go to the rows of draws."""
        system, rows, further = self.system, self.rows, []
        if system.varying_variances or self.problem.has_particles:
            further = [distribution.variance for distribution in system.distributions]
        if self.problem.has_particles:
            further.append(self._log_weight.graph)
            rows = rows._replace(inputs=self.inputs_of_observe.shape[1])
        return compile_tape(dict(enumerate(system.observe)) | dict(enumerate(further, rows.first_draw)), rows)

    @cached_property
    def signal(self) -> Tape:
        """Writes it to the rows of the readings, which are free after the update."""
        return compile_tape({} if self.system.states_read else dict(enumerate(self.system.signals)), self.rows)

    @property
    def inputs_of_observe(self) -> Floats:
        return self._log_weight.inputs if self.problem.has_particles else self.series.inputs

    @cached_property
    def _log_weight(self) -> LogWeight:
        return LogWeight.of(self.problem)

    @cached_property
    def after_row(self) -> Tape:
        clip, first = self.system.equation.clip, self.rows.first_state
        return compile_tape({first + i: clip(i, value) for i, value in self.system.after_row.items()}, self.rows)

    @cached_property
    def to_update_scale(self) -> Tape:
        logs = {self.rows.first_state + i: apply(Op.LOG, state(i)) for i in self.system.log_states}
        return compile_tape(logs, self.rows)

    @cached_property
    def from_update_scale(self) -> Tape:
        system = self.system
        states = {i: state(i) for i in system.equation.bounds} | {i: apply(Op.EXP, state(i)) for i in system.log_states}
        return compile_tape(
            {self.rows.first_state + i: system.equation.clip(i, u) for i, u in states.items()}, self.rows
        )

    def integrands(self, expressions: tuple[Expr, ...]) -> Tape:
        """Writes each to a row of draws, which are free between steps. For fields, the rows follow their probes."""
        if expressions not in self._integrands:
            expected = self.problem.expected
            rows = Rows(0, len(expected.probes), len(expressions), self.rows.inputs) if expected else self.rows
            tape = compile_tape(dict(enumerate(expressions, rows.first_draw)), rows)
            self._integrands.setdefault(expressions, tape)  # another thread's may be in use already
        return self._integrands[expressions]

    def sorts(self, design: Design, members: int) -> bool:
        """Whether a level of that size takes a lattice. A fit's does not where its likelihood can be smooth."""
        if not (self.may_sort and design.matched and is_lattice_size(members)):
            return False
        if self.problem.has_particles:
            return True
        if design.purpose is Purpose.FIT:
            return False
        return members >= self.members_to_match(max(self.step(design.scheme).matched, self.rows.readings))

    def members_to_match(self, draws: int) -> float:
        """The least size at which a level matches so many draws to the states."""
        rows = self.rows.states + draws
        return _MEMBERS_FOR_EACH_MATCHED_ROW * rows if rows <= _MOST_MATCHED_ROWS else math.inf


def _most_draws(problem: Problem) -> int:
    """The rows that a step of any of the job's schemes fills, found without building it."""
    equation = problem.system.equation
    noises, noisy_bounded = len(equation.diffusion), sum(bool(equation.noise_of(i)) for i in equation.bounds)
    has_areas = any(
        name in problem.schemes and SCHEMES[name].noise_in(equation) is Noise.GENERAL for name in WITH_PLATENS_NOISE
    )
    bends = has_areas or ADAPTIVE in problem.schemes
    has_pairs = not problem.design or len(problem.design.members) > 1
    spare = has_pairs and len(equation.drift) + noises <= _MOST_MATCHED_ROWS  # for matching two steps' draws at once
    return noises * (1 + bends + spare) + 2 * noisy_bounded
