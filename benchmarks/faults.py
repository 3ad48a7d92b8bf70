"""Jobs through failovers, and kill -9 of workers, Redis and the whole service. Each must end once, and right."""

import json
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from typing import Any

import psutil

from tests.service.harness import ENDLESS_JOB, LARGE_JOB, SMALL_JOB, Server, expected, numbers, serve, wait_until
from tests.service.networks import replicated

EMBEDDED_FAULTS = ["quick", "valkey", "long", "all"]
REPLICATED_FAULTS = ["failover", "quick", "failover", "long", "redis", "all"]


def job_number(number: int) -> dict[str, Any]:
    job = LARGE_JOB if number % 20 == 0 else SMALL_JOB
    return job | {"method": job["method"] | {"seed": number, "replicas": 24}}


def kill(server: Server, victim: str) -> None:
    parent = psutil.Process(server.popen.pid)
    for process in [*parent.children(), *([parent] if victim == "all" else [])]:
        with suppress(psutil.NoSuchProcess):
            command = process.cmdline() or [""]
            if victim in ("all", command[-1]) or (victim == "valkey" and "valkey" in process.name()):
                os.kill(process.pid, signal.SIGKILL)


def submit(server: Server, number: int) -> str:
    """Retries with the same key, as a client would."""

    def accepted() -> str | None:
        answer = server.http.post("/jobs", json=job_number(number), headers={"Idempotency-Key": str(number)})
        assert answer.status_code in (202, 503), answer.text
        return answer.json().get("id")

    return wait_until(accepted)


def run_faults(jobs: int, kills: int, with_replica: bool = False) -> Counter[str]:
    chance, ids = random.Random(1), []
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        pair = stack.enter_context(replicated(folder)) if with_replica else None
        faults, options = (REPLICATED_FAULTS, ["--redis-url", pair.url]) if pair else (EMBEDDED_FAULTS, [])
        server = stack.enter_context(serve(folder, *options))
        for turn in range(kills):
            wait_until(lambda server=server: server.http.get("/readyz").is_success)
            ids += [submit(server, number) for number in range(len(ids), jobs * (turn + 1) // kills)]
            time.sleep(chance.uniform(0, 0.3))
            match victim := faults[turn % len(faults)]:
                case "failover":
                    pair.fail_over()
                case "redis":
                    pair.kill_and_restart_primary()
                case _:
                    kill(server, victim)
            if victim == "all":
                server = stack.enter_context(serve(folder, *options))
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
        print(f"{kills} faults; {metrics['mlenkf_jobs_requeued_total']} jobs were taken back from lost workers")
    return verdicts


def seconds_to_run_again(victim: str) -> float:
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
    print("=> embedded:", dict(run_faults(jobs=300, kills=16)))
    print("=> replicated:", dict(run_faults(jobs=300, kills=18, with_replica=True)))
    for victim in ("long", "all"):
        print(f"=> running again {seconds_to_run_again(victim):.1f} s after a kill of {victim}")
