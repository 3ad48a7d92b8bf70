"""A step on the tape and as machine code, with plain draws: nanoseconds for one member, and the time to compile."""

import numpy as np
import psutil

from benchmarks.suite.by_hand import job_of
from benchmarks.suite.models import MODELS
from benchmarks.timing import best_time
from mlenkf_engine import run
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.kernels import native

MEMBERS, STEPS = 1024, 500


def nanoseconds(program):
    ensemble = StateEnsemble(program, program.problem.design, range(1), np.zeros(1, bool))
    ensemble.begin()
    return best_time(lambda: ensemble.advance(0), 20)[1] * 1e9 / (MEMBERS * STEPS)


def compiled_anew(program):
    native.forget()
    return native.compiled(program.step("srk4").tape.body, program.rows.total)


if __name__ == "__main__":
    for name in ("double well", "Lorenz-63", "Morris-Lecar", "gene expression", "Lorenz-96"):
        method = {"scheme": "srk4", "sampling": "plain", "step": MODELS[name].interval / STEPS, "members": [MEMBERS]}
        program = Program(prepare(job_of(MODELS[name]) | {"method": method}))
        on_tape = nanoseconds(program)
        program.native["srk4", False], seconds = best_time(lambda program=program: compiled_anew(program))
        size = len(program.step("srk4").tape.body)
        print(f"| {name} | {size} | {on_tape:.1f} | {nanoseconds(program):.1f} | {1000 * seconds:.0f} ms |")
    job, sizes = job_of(MODELS["Lorenz-63"]), []
    job["observations"], job["method"] = {"times": [0.1], "values": [0]}, {"step": 1e-4, "members": [2000]}
    job["model"]["drift"] = [*job["model"]["drift"]]
    for number in range(3001):
        terms = " ".join(f"+ 0.0{k + 1} * x * {'xyz'[number // 3**k % 3]}" for k in range(8))
        job["model"]["drift"][0] = f"10 * (y - x) {terms}"
        run(job, threads=1)
        sizes += [round(psutil.Process().memory_info().rss / 1e6)] if number % 500 == 0 else []
    print("=> memory in MB after each 500 different models, all of them compiled:", sizes)
