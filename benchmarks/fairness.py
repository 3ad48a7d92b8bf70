"""What a large job or a large upload costs the others, on a service that this script starts on loopback."""

import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import httpx
import numpy as np

from benchmarks.problems import double_well, job_of_a_second
from benchmarks.tables import JOB, SHAPES
from tests.service.harness import Server, serve, wait_until

KEYS = {"own": {"Authorization": "Bearer one"}, "other": {"Authorization": "Bearer two"}}
SHORT_JOB = job_of_a_second()


def long_fit() -> dict[str, Any]:
    job = double_well(4000) | {"fit": {"a": [0.1, 10], "s": [0.1, 10]}, "method": {"step": 0.02, "members": [4000]}}
    job["model"] |= {"parameters": {"a": 0.4, "s": 1}, "drift": ["a * (x - x^3)"], "diffusion": "s"}
    return job


def seconds_for_the_short_job(server: Server, key: str) -> float:
    started = time.perf_counter()
    job = server.http.post("/jobs", json=SHORT_JOB, headers=KEYS[key] | {"Prefer": "wait=170"}).json()
    assert job["status"] == "succeeded", job
    return time.perf_counter() - started


def behind_long_fits(server: Server) -> None:
    print(f"=> the short job alone: {seconds_for_the_short_job(server, 'own'):.1f} s")
    fits: list[str] = []
    for count in (1, 4, 20):
        fits += [server.submit(long_fit()) for _ in range(count - len(fits))]
        time.sleep(4 * count)
        own, other = (seconds_for_the_short_job(server, key) for key in KEYS)
        print(f"=> behind {count} long fits: {own:.1f} s under their key, {other:.1f} s under another", flush=True)
    for job_id in fits:
        assert server.http.post(f"/jobs/{job_id}/cancel").json()["status"] == "cancelled"


def beside_a_large_upload(server: Server) -> None:
    write, _ = SHAPES["CSV with ISO dates"]
    files = {"job": (None, json.dumps(JOB | {"statistics": {"covariance": "diagonal"}})), "data": write(500_000)}
    times = []
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(
            httpx.post, f"{server.url}/jobs", files=files, headers=KEYS["own"], timeout=170, trust_env=False
        )
        while not upload.done():
            started = time.perf_counter()
            server.http.get("/jobs?limit=1").raise_for_status()
            times.append(1000 * (time.perf_counter() - started))
            time.sleep(0.01)
    upload.result().raise_for_status()
    median, high, worst = np.percentile(times, [50, 99, 100])
    print(f"=> {len(times)} lists during an upload: median {median:.1f} ms, 99% {high:.1f} ms, worst {worst:.0f} ms")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, serve(folder, MLENKF_API_KEYS="one,two") as server:
        server.http.headers.update(KEYS["own"])
        wait_until(lambda: server.http.get("/readyz").is_success)
        behind_long_fits(server)
        beside_a_large_upload(server)
