"""Has the compiled kernels ready before the first job."""

import fcntl
from typing import Any

from mlenkf_engine.kernels.cache import cache_directory
from mlenkf_engine.runner import run


def is_compiled() -> bool:
    return (cache_directory() / "complete").exists()


def warm_up() -> None:
    """Compile or load every kernel, by running jobs that use them all."""
    job: dict[str, dict[str, Any]] = {
        "model": {"states": ["x"], "drift": ["-x"], "diffusion": 1, "observation_covariance": 1},
        "prior": {"mean": [0], "covariance": 1},
        "observations": {"values": [0, 1]},
    }
    cache_directory().mkdir(parents=True, exist_ok=True)
    with (cache_directory() / "lock").open("w") as lock:
        if not is_compiled():  # one process compiles while the others wait for it
            fcntl.flock(lock, fcntl.LOCK_EX)
        run({**job, "method": {"step": 1, "members": [32, 16]}})
        run({**job, "method": {"step": 1, "members": [32], "scheme": "rosenbrock"}})
        run({**job, "method": {"step": 1, "members": [32], "scheme": "exact"}, "smooth": True})
        run({**job, "model": job["model"] | {"diffusion": "cos(x)"}})
        run({**job, "method": {"name": "kalman"}})
    (cache_directory() / "complete").touch()
