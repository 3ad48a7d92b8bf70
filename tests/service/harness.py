"""Run `mlenkf` as its users do, and talk to it."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

import mlenkf_engine

ROOT = Path(__file__).parents[2]
PATIENCE_SECONDS = 180  # only ends a test that hangs; a first start compiles

SMALL_JOB = {
    "model": {"states": ["u"], "drift": ["-u"], "diffusion": [0.5], "observation_covariance": 0.04},
    "prior": {"time": 0, "mean": [1], "covariance": 0},
    "observations": {"times": [1, 2, 3], "values": [0.41, None, -0.2]},
    "method": {"step": 0.25, "members": [1000, 250], "replicas": 4, "seed": 7},
}
# Some 4e11 steps, so that it is still running whenever a test looks.
ENDLESS_JOB = SMALL_JOB | {
    "observations": {"values": [0.1] * 20_000},
    "method": {"name": "enkf", "scheme": "euler", "step": 0.001, "members": [20_000]},
}
# A few seconds' work in many batches.
LARGE_JOB = SMALL_JOB | {
    "observations": {"values": [0.1] * 20},
    "method": {"step": 0.005, "members": [8000], "replicas": 48, "seed": 7},
    "statistics": {"histogram_bins": 4},
}


def wait_until(condition):
    """The first true value of `condition`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def environment(**variables):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("MLENKF_")}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return inherited | {"PATH": path} | {name: str(value) for name, value in variables.items()}


def run(*command, **variables):
    return subprocess.run(
        command, env=environment(**variables), capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )


class Process:
    """A command in the background, stopped at the end of a `with` block."""

    def __init__(self, *command, **variables):
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self.popen = subprocess.Popen(command, env=environment(**variables), stdout=self._log, stderr=self._log)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        print(self.output)  # pytest shows it if the test fails
        self._log.close()

    @property
    def output(self):
        return os.pread(self._log.fileno(), 2**20, 0).decode(errors="replace")

    def wait_for(self, pattern):
        def found():
            assert self.popen.poll() is None, self.output
            return re.search(pattern, self.output)

        return wait_until(found)

    def worker_pid(self, queue="long"):
        """The id of the process that was last to become ready on that queue."""
        self.wait_for(f"Worker ready on the {queue}")
        return int(re.findall(rf"\[(\d+)\] Worker ready on the {queue}", self.output)[-1])

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(PATIENCE_SECONDS)


class Server(Process):
    """A command that serves the API, on a free loopback port."""

    def __init__(self, *command, **variables):
        super().__init__(*command, **variables | {"MLENKF_PORT": 0})
        try:
            self.url = self.wait_for(r"Serving on (http://127\.0\.0\.1:\d+)")[1]
        except BaseException:
            self.stop()
            raise
        self.http = httpx.Client(base_url=self.url, timeout=PATIENCE_SECONDS, trust_env=False)

    def __exit__(self, *_):
        self.http.close()
        super().__exit__()

    def submit(self, job):
        response = self.http.post("/jobs", json=job)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def job(self, job_id):
        return self.http.get(f"/jobs/{job_id}").raise_for_status().json()

    def finished(self, job_id):
        job = self.http.get(f"/jobs/{job_id}", headers={"Prefer": f"wait={PATIENCE_SECONDS - 10}"}).json()
        assert job["finished_at"], job
        return job

    def result(self, job):
        finished = self.finished(self.submit(job))
        assert finished["status"] == "succeeded", finished["error"]
        return finished["result"]


def serve(data_dir, *options, **variables):
    return Server("mlenkf", "serve", "--data-dir", data_dir, *options, **variables)


def numbers(result):
    """A result less the one field that differs between runs of a seed."""
    return result | {"plan": result["plan"] | {"seconds": None}}


def expected(job):
    return numbers(json.loads(mlenkf_engine.run(job).to_json()))


def is_running(pid):
    """A zombie has ended, even if nobody has collected it yet."""
    state = run("ps", "-o", "stat=", "-p", str(pid)).stdout.strip()
    return bool(state) and not state.startswith("Z")
