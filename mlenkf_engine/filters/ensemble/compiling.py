"""When a scheme's step becomes machine code. The numbers are the same either way."""

from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import total_steps
from mlenkf_engine.kernels import native
from mlenkf_engine.problem.design import Design, Purpose

# What a run and those after it usually cost together, as a multiple of that run.
_WITH_LATER_RUNS = {Purpose.RESULT: 1.2, Purpose.PILOT: 3, Purpose.SIZING: 10, Purpose.FIT: 100}


def compile_if_repaid(program: Program, design: Design) -> None:
    """Once the job would lose more on the tape than compiling costs."""
    if program.fields or (step := (design.scheme, design.guided)) in program.native:
        return
    tape, costs = program.step(*step).tape, [3] if design.coupled else design.level_costs()
    in_a_step = sum(count * cost for count, cost in zip(design.members, costs, strict=True))
    member_steps = design.replicas * in_a_step * total_steps(program, design) * _WITH_LATER_RUNS[design.purpose]
    if member_steps * (tape.work - tape.compiled_work) > tape.work_of_compiling:
        program.native[step] = native.compiled(tape.body, program.rows.total)
