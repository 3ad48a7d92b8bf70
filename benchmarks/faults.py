"""Jobs through repeated kill -9 of workers, Redis and the whole service. Each must end once, with the right result."""

import json
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress

import psutil

from tests.service.harness import ENDLESS_JOB, LARGE_JOB, SMALL_JOB, expected, numbers, serve, wait_until

VICTIMS = ["quick", "valkey", "long", "all"]


def job_number(number):
    job = LARGE_JOB if number % 20 == 0 else SMALL_JOB
    return job | {"method": job["method"] | {"seed": number, "replicas": 24}}


def kill(server, victim):
    parent = psutil.Process(server.popen.pid)
    for process in [*parent.children(), *([parent] if victim == "all" else [])]:
        with suppress(psutil.NoSuchProcess):
            command = process.cmdline() or [""]
            if victim in ("all", command[-1]) or (victim == "valkey" and "valkey" in process.name()):
                os.kill(process.pid, signal.SIGKILL)


def submit(server, number):
    """Retries with the same key, as a client would."""

    def accepted():
        answer = server.http.post("/jobs", json=job_number(number), headers={"Idempotency-Key": str(number)})
        assert answer.status_code in (202, 503), answer.text
        return answer.json().get("id")

    return wait_until(accepted)


def run_faults(jobs, kills):
    chance, ids = random.Random(1), []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        server = stack.enter_context(serve(folder))
        for turn in range(kills):
            wait_until(lambda server=server: server.http.get("/readyz").is_success)
            ids += [submit(server, number) for number in range(len(ids), jobs * (turn + 1) // kills)]
            time.sleep(chance.uniform(0, 0.3))
            kill(server, victim := VICTIMS[turn % len(VICTIMS)])
            if victim == "all":
                server = stack.enter_context(serve(folder))
            else:
                time.sleep(2)
        wait_until(lambda: server.http.get("/readyz").is_success)
        verdicts = Counter()
        for number, job in enumerate(map(server.finished, ids)):
            right = job["result"] and numbers(job["result"]) == expected(job_number(number))
            verdicts["succeeded with the right result" if right else json.dumps(job["error"])] += 1
        metrics = dict(line.rsplit(" ", 1) for line in server.http.get("/metrics").text.splitlines())
        assert float(metrics["mlenkf_jobs_submitted_total"]) == jobs
        assert sum(float(count) for name, count in metrics.items() if name.startswith("mlenkf_jobs_finished")) == jobs
        print(f"{kills} kills; {metrics['mlenkf_jobs_requeued_total']} jobs were taken back from lost workers")
    return verdicts


def seconds_to_run_again(victim):
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        server = stack.enter_context(serve(folder))
        job_id = server.submit(ENDLESS_JOB)
        server.wait_for("is running on the long")
        first_start, started = server.job(job_id)["started_at"], time.monotonic()
        kill(server, victim)
        server = stack.enter_context(serve(folder)) if victim == "all" else server
        wait_until(lambda: server.job(job_id)["started_at"] not in (first_start, None))
        return time.monotonic() - started


if __name__ == "__main__":
    print("=>", dict(run_faults(jobs=300, kills=16)))
    for victim in ("long", "all"):
        print(f"=> running again {seconds_to_run_again(victim):.1f} s after a kill of {victim}")
