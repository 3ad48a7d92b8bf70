"""How long `mlenkf serve` takes to be ready, cold and warm, and to answer a job on a model that it never saw."""

import tempfile
import time
from statistics import median

from benchmarks.load import model_number
from benchmarks.timing import best_time
from tests.service.harness import serve, wait_until


def start_and_run(folder, models):
    """The seconds until the service is ready, and those that each model's job then takes."""
    started = time.perf_counter()
    with serve(f"{folder}/data", NUMBA_CACHE_DIR=f"{folder}/kernels") as server:
        wait_until(lambda: server.http.get("/readyz").is_success)
        ready = time.perf_counter() - started
        jobs = [model_number(number) | {"observations": {"values": [0.1] * 20}, "method": {}} for number in models]
        return ready, [best_time(lambda job=job: server.result(job), 1)[1] for job in jobs]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        cold, _ = start_and_run(folder, [])
        warm, jobs = zip(*(start_and_run(folder, range(10 * turn, 10 * turn + 10)) for turn in range(5)), strict=True)
    print(f"=> first start {cold:.1f} s; warm start {median(warm):.1f} s, at worst {max(warm):.1f} s")
    times = [1000 * seconds for turn in jobs for seconds in turn]
    print(f"=> a new model, 20 rows at the default accuracy: {median(times):.0f} ms, at worst {max(times):.0f} ms")
