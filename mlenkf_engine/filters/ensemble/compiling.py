"""When a scheme's step becomes machine code. The numbers are the same either way."""

from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import total_steps
from mlenkf_engine.kernels import native
from mlenkf_engine.problem.design import Design, Purpose

_TRIALS = 50  # of a fit, at least, all of which take the same code


def compile_if_repaid(program: Program, design: Design) -> None:
    """Once the job's runs, with this one, would lose more on the tape than compiling costs."""
    if program.fields or design.scheme in program.native:
        return
    tape, costs = program.step(design.scheme).tape, design.level_costs()
    in_a_step = sum(count * cost for count, cost in zip(design.members, costs, strict=True)) * (
        3 if design.coupled else 1
    )
    member_steps = design.replicas * in_a_step * total_steps(program, design)
    lost = member_steps * (tape.work - tape.compiled_work) * (_TRIALS if design.purpose is Purpose.FIT else 1)
    program.lost_on_tape[design.scheme] += lost
    if program.lost_on_tape[design.scheme] > tape.work_of_compiling:
        program.native[design.scheme] = native.compiled(tape.body, program.rows.total)
