"""A problem's graphs compiled to the tapes that an ensemble runs."""

import math
from functools import cached_property

from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.equations.schemes import SCHEMES
from mlenkf_engine.symbolic.graph import Expr, apply, state
from mlenkf_engine.symbolic.operations import Op
from mlenkf_engine.symbolic.tape import Rows, Tape, compile_tape

_MOST_MATCHED_ROWS = 24  # matching costs the square of the rows
_MEMBERS_FOR_EACH_MATCHED_ROW = 6


class Program:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        system = problem.system
        readings, states = len(system.observe), len(system.states)
        self.noises = len(system.equation.diffusion)
        draws = max(self.noises, readings, states, len(problem.expectations))
        self.rows = Rows(readings, states, draws, problem.series.inputs.shape[1])
        self.is_scalar = states == self.noises == 1
        self.counted_work: dict[Design, float] = {}
        self._steps: dict[str, Tape] = {}

    def step(self, scheme: str) -> Tape:
        if scheme not in self._steps:
            self._steps[scheme] = self._move(dict(enumerate(SCHEMES[scheme].step(self.problem.system.equation))))
        return self._steps[scheme]

    @cached_property
    def observe(self) -> Tape:
        return compile_tape(dict(enumerate(self.problem.system.observe)), self.rows)

    @cached_property
    def to_update_scale(self) -> Tape:
        logs = {self.rows.readings + i: apply(Op.LOG, state(i)) for i in self.problem.system.log_states}
        return compile_tape(logs, self.rows)

    @cached_property
    def from_update_scale(self) -> Tape:
        system = self.problem.system
        bounded = {i: state(i) for i in system.equation.bounds}
        return self._move(bounded | {i: apply(Op.EXP, state(i)) for i in system.log_states})

    @cached_property
    def expectations(self) -> Tape:
        """Writes each integrand to a row of draws, which are free between steps."""
        return compile_tape(dict(enumerate(self.problem.expectations.values(), self.rows.first_draw)), self.rows)

    def members_to_match(self, draws: int) -> float:
        """The least size at which a level matches so many draws to the states."""
        rows = self.rows.states + draws
        return _MEMBERS_FOR_EACH_MATCHED_ROW * rows if rows <= _MOST_MATCHED_ROWS else math.inf

    def _move(self, states: dict[int, Expr]) -> Tape:
        clip = self.problem.system.equation.clip
        return compile_tape({self.rows.readings + i: clip(i, value) for i, value in states.items()}, self.rows)
