"""How long `mlenkf serve` takes to be ready, cold and warm, and to answer a job on a model it never saw.

python benchmarks/startup.py
"""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

WARM_STARTS = 5
NEW_MODELS = 50
PATIENCE_SECONDS = 300


@contextmanager
def ready_service(folder: Path) -> Iterator[tuple[httpx.Client, float]]:
    """A service with its data and kernel cache in `folder`, and the seconds until /readyz said so."""
    command = [
        Path(sys.executable).with_name("mlenkf"),
        "serve",
        "--port",
        "0",
        "--data-dir",
        folder / "data",
    ]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MLENKF_")}
    started = time.perf_counter()
    with subprocess.Popen(
        command,
        env=inherited | {"NUMBA_CACHE_DIR": str(folder / "kernels")},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            url = re.search(r"http://[\d.:]+", process.stdout.readline())
            if url is None:
                sys.exit("The service did not start. Run `mlenkf serve` to see why.")
            with httpx.Client(base_url=url[0], timeout=PATIENCE_SECONDS, trust_env=False) as client:
                while not client.get("/readyz").is_success:
                    pause(0.05, started)
                yield client, time.perf_counter() - started
        finally:
            process.terminate()


def pause(seconds: float, started: float) -> None:
    if time.perf_counter() - started > PATIENCE_SECONDS:
        sys.exit(f"No answer in {PATIENCE_SECONDS} s.")
    time.sleep(seconds)


def new_job(number: int) -> dict:
    """Each number gives a drift of another form, and not merely other constants."""
    functions = ["sin", "cos", "tanh", "atan"]
    forcing = "u"
    for place in range(3):
        forcing = f"{functions[number // 4**place % 4]}({forcing})"
    return {
        "model": {
            "states": ["u"],
            "drift": [f"{forcing} - u"],
            "diffusion": [0.5],
            "observation_covariance": 0.04,
        },
        "prior": {"time": 0, "mean": [1], "covariance": 0.1},
        "observations": {"values": [0.1 * (row % 5) for row in range(20)]},
        "method": {"step": 0.25, "members": [1000, 250, 60], "replicas": 4},
    }


def seconds_to_result(client: httpx.Client, job: dict) -> float:
    started = time.perf_counter()
    location = client.post("/jobs", json=job).raise_for_status().headers["Location"]
    while not (answer := client.get(location).json())["finished_at"]:
        pause(0.002, started)
    if answer["error"]:
        sys.exit(f"The job failed: {answer['error']}")
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ready_service(folder) as (_, cold):
            print(f"First start, compiling:       {cold:6.1f} s")

        warm, first_jobs = [], []
        for number in range(WARM_STARTS):
            with ready_service(folder) as (client, seconds):
                warm.append(seconds)
                first_jobs.append(seconds_to_result(client, new_job(number)))
        print(f"Warm start:                   {statistics.median(warm):6.1f} s  (worst {max(warm):.1f})")

        with ready_service(folder) as (client, _):
            later_jobs = [seconds_to_result(client, new_job(WARM_STARTS + n)) for n in range(NEW_MODELS)]
        for label, times in [("first after a start", first_jobs), ("later", later_jobs[1:])]:
            median, worst = 1000 * statistics.median(times), 1000 * max(times)
            print(f"{f'New model, {label}:':32}{median:4.0f} ms (worst {worst:.0f})")


if __name__ == "__main__":
    main()
