"""Machine code against the tape, and the compiled loop over rows against the one in Python."""

import gc
import json
import sys

import numpy as np
import psutil
import pytest

from benchmarks.suite.by_hand import job_of
from benchmarks.suite.models import MODELS
from mlenkf_engine import FilterError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.filters.ensemble import batches
from mlenkf_engine.filters.ensemble.layout import machine_for
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels import native
from mlenkf_engine.kernels.arithmetic import DEFINITIONS
from mlenkf_engine.kernels.ensemble import evaluate
from mlenkf_engine.kernels.operations import Op
from tests.engine.tapes import tape_of
from tests.engine.test_elementary import EDGES
from tests.jobs import changed, oscillator, plan, unread
from tests.service.harness import run as run_command

FORMS = [
    *(f"({{}} {symbol} {{}})" for symbol in ["+", "-", "*", "/", "<", "<=", "==", "!=", "+", "-", "*", "*"]),
    *(f"{name}({{}})" for name in ["-", "abs", "sqrt", "exp", "sin"]),
    *["min({}, {})", "max({}, {})", "where({}, {}, {})"],
]
EVERY_KIND_OF_JOB = """
from numba.core import event
from mlenkf_engine import run
from mlenkf_engine.warmup import warm_up
from tests.engine.test_compiled import MODELS, changed, job_of, oscillator
warm_up()
fit = {"fit": dict.fromkeys("abcd", [0.01, 9]), "smooth": {"lag": 2}}
linear = {"drift": ["a * v", "-b * x - c * v + d"], "parameters": dict.fromkeys("abcd", 1)}
with event.install_recorder("numba:compile") as compiled:
    run(oscillator(model=linear, **fit))
    run(oscillator(method={"inflation": 1.1, "step": 1, "members": [109, 32]}, smooth=True))
    run(oscillator(method={"inflation": "adaptive", "step": 1, "members": [109]}, smooth=True))
    run(changed(job_of(MODELS["short rate"]), method={"relative_tolerance": 0.003}, statistics={"quantiles": [0.1]}))
assert not compiled.buffer, compiled.buffer[0][1].data
"""


def random_text(generator, depth):
    if not depth:
        return generator.choice(["x", "y", "z", "x", "y", "t"])
    form = generator.choice(FORMS)
    return form.format(*(random_text(generator, generator.integers(depth // 2, depth)) for _ in range(form.count("{"))))


def test_machine_code_gives_the_tapes_bits_and_faults():
    generator, seen = np.random.default_rng(1), set()
    values = np.concatenate([generator.normal(size=(3, 320)), generator.choice(EDGES, (3, 320))], axis=1)
    rare = ["(x - y) * z - x", "y - x * y * z", "x"], ["x * y * z + x", "(x - y) * z + y", "x * y + y * z + x"]
    for texts in [*rare, *([random_text(generator, 5) for _ in range(3)] for _ in range(60))]:
        tape, found = tape_of(*texts), np.array([[values], [values]])
        code = native.compiled(tape.body, 3)
        faults = [
            evaluate(members, machine_for(tape, 3, body), 0.3, np.zeros(0))
            for members, body in zip(found, [tape.body, code.body], strict=True)
        ]
        np.testing.assert_array_equal(found[0], found[1], err_msg=str(texts))
        assert faults[0] == faults[1]
        seen |= {*tape.body[:, 0]} - {*code.body[:, 0]}
    assert seen == DEFINITIONS.keys()


def numbers(result):
    return json.loads(result.to_json()) | {"plan": result.plan.members}


@pytest.mark.parametrize("name", ["Heston", "Duffing", "drug", "turning aircraft"])
def test_a_result_does_not_depend_on_whether_its_step_is_compiled(name, monkeypatch):
    def compile_always(program, design):
        program.native[design.scheme, False] = native.compiled(
            program.step(design.scheme).tape.body, program.rows.total
        )
        assert Op.NATIVE in program.native[design.scheme, False].body[:, 0]

    job, results = job_of(MODELS[name]) | {"method": {"seed": 2}}, []
    for rule in (compile_always, lambda program, design: None):
        monkeypatch.setattr(batches, "compile_if_repaid", rule)
        results.append(numbers(run(job)))
    assert results[0] == results[1]


def test_only_a_long_run_compiles_and_a_fit_does_so_once(monkeypatch):
    bodies, compile_anew = [], native._compile
    monkeypatch.setattr(native, "_compile", lambda lines, rows: bodies.append(1) or compile_anew(lines, rows))
    monkeypatch.setattr("mlenkf_engine.solving.under_particles", lambda problem: None)  # Their step is another.
    job = changed(job_of(MODELS["double well"]), model={"drift": ["a * (x - x^3)"], "parameters": {"a": 0.7}})
    native.forget()
    run(job | {"method": plan(0.1, [100])})
    assert not bodies
    assert run(job | {"method": plan(0.1, [1000], 2), "fit": {"a": [0.2, 0.9]}}).fit.converged
    assert len(bodies) == 1


def test_memory_stays_flat_over_many_compilations():
    def after_compiling(count):
        for _ in range(count):
            native.compiled(tape_of(*(random_text(generator, 4) for _ in range(3))).body, 3)
        gc.collect()
        return psutil.Process().memory_info().rss

    generator = np.random.default_rng(2)
    before = after_compiling(80)
    assert after_compiling(300) - before < 5e6  # each one that stayed would hold more than 100 kB


def test_a_compiled_step_names_the_root_of_a_negative_number():
    with pytest.raises(FilterError, match="sqrt"):
        run(unread("-sqrt(x) * x - 1 - x * x", mean=1, times=[3], method=plan(1e-3, [4000], 2, scheme="rk4")))


@pytest.mark.parametrize(
    "sections",
    [
        {"method": plan(0.2, [64, 8, 4], 3)},  # with pairs so few that a covariance needs mending
        {"method": plan(0.2, [109, 101], 3, sampling="auto", inflation=1.1, outlier_sigma=1.5), "smooth": True},
        {"method": plan(9, [139], 2, sampling="auto", scheme="exact"), "statistics": {"quantiles": [0.3]}},
    ],
)
def test_the_compiled_loop_over_rows_is_the_one_in_python(sections, monkeypatch):
    job = oscillator(forecast_times=[5, 6], **sections)
    assert Program(admit(job)).has_compiled_rows
    compiled = numbers(run(job))
    monkeypatch.setattr(batches, "rows_filtered", lambda p, *others: batches.rows_in_python(p.problem, *others))
    assert numbers(run(job)) == compiled


def test_a_variance_that_decays_to_the_smallest_doubles_breaks_no_update():
    job = unread("-x", 0, 1, 1, range(350, 380), plan(0.5, [64], 2, sampling="auto"))
    result = run(changed(job, observations={"values": [0] * 30}))
    assert result.variance[0, 0] > 1e-305
    assert result.variance[-1, 0] < 1e-320


def test_no_job_compiles_a_kernel_after_the_warm_up():
    ended = run_command(sys.executable, "-c", EVERY_KIND_OF_JOB)
    assert ended.returncode == 0, ended.stderr
