"""No request is worked on in the API's own process, and a costly one holds up no small job."""

import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import psutil
import pytest

from mlenkf_engine.errors import refusal
from mlenkf_service.checking import Finding, Question
from mlenkf_service.checking_process import answer_within
from tests.jobs import random_walk
from tests.service.harness import SMALL_JOB, wait_until

PROGRAM = "mlenkf_service.checking_process"
LONG_HORIZON = random_walk(
    prior={"time": None},
    observations={"times": ["2024-01-01", "2024-01-02", "2024-01-03"], "time_zone": "Europe/Berlin"},
    forecast_horizon="2700 years",
)


def checkers(server, quick):
    found = []
    for child in psutil.Process(server.popen.pid).children():
        with suppress(psutil.Error):
            command = child.cmdline()  # Only the quick process has an argument after the program's name.
            if PROGRAM in command and (command[-1] != PROGRAM) == quick:
                found.append(child)
    return found


@contextmanager
def paused(processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


def test_a_long_horizon_holds_up_neither_a_probe_nor_a_small_job(server):
    for idle in checkers(server, quick=False):
        idle.kill()
    wait_until(lambda: not checkers(server, quick=False))
    with ThreadPoolExecutor() as pool:
        posted = pool.submit(server.http.post, "/jobs", json=LONG_HORIZON)
        [patient] = wait_until(lambda: checkers(server, quick=False))
        with paused([patient]):
            assert server.http.get("/healthz").is_success
            assert server.result(SMALL_JOB)["times"] == [1, 2, 3]
            assert not posted.done()
            patient.kill()
        assert posted.result().status_code == 503


def test_every_route_whose_cost_a_client_sets_waits_for_another_process(server):
    parent = server.finished(server.submit(random_walk(keep_state=True)))["id"]
    child = {"continue_from": parent, "observations": {"times": [3], "values": [1]}}
    with ThreadPoolExecutor(5) as pool:
        with paused(checkers(server, quick=True)):
            answers = [
                pool.submit(server.http.post, "/jobs", json=SMALL_JOB),
                pool.submit(server.http.post, "/jobs", json=child),
                pool.submit(server.http.post, "/suggestions", files={"data": "1\n3\n2\n"}),
                pool.submit(server.http.get, f"/jobs/{parent}/result.csv"),
                pool.submit(server.http.get, f"/jobs/{parent}/request"),
            ]
            for _ in range(30):
                assert server.job(parent)["status"] == "succeeded"
            assert not any(answer.done() for answer in answers)
        assert [answer.result().status_code for answer in answers] == [202, 202, 200, 200, 200]


def test_a_quick_process_that_died_is_replaced(server):
    [quick] = checkers(server, quick=True)
    quick.kill()
    wait_until(lambda: not quick.is_running())
    assert server.http.post("/jobs", json=SMALL_JOB).status_code == 202


def answer_by(work, seconds=0):
    class Asked(Question):
        def answer(self, body, parent):
            return Finding(), work()

    handler = signal.getsignal(signal.SIGPROF)
    try:
        return answer_within(seconds, Asked(), b"", b"")
    finally:
        signal.signal(signal.SIGPROF, handler)


def endless():
    while True:
        pass


def swallowing():
    with suppress(BaseException):
        endless()
    return b"half done"


def refusing_instead():
    swallowing()
    raise refusal("job", "seems wrong")


@pytest.mark.parametrize("work", [endless, swallowing, refusing_instead])
def test_work_that_was_interrupted_gives_no_answer(work):
    assert answer_by(work, seconds=0.01) == (Finding(ran_out_of_time=True), b"")


def test_an_import_is_not_interrupted(tmp_path, monkeypatch):
    (tmp_path / "slow_to_load.py").write_text("import signal\nsignal.raise_signal(signal.SIGPROF)\nTEXT = b'whole'\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert answer_by(lambda: __import__("slow_to_load").TEXT)[1] == b"whole"


def test_a_bug_is_reported_and_does_not_end_the_process():
    assert "ZeroDivisionError" in answer_by(lambda: 1 / 0)[0].bug
