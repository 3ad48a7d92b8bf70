"""Where compiled kernels are cached, and how to have them ready before the first job."""

import fcntl
import hashlib
import os
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent


@cache
def cache_directory() -> Path:
    """One directory for each state of the kernels' sources.

    numba notices a change only in a kernel's own file, not in the files it calls into.
    """
    sources = [*sorted((_PACKAGE / "kernels").glob("*.py")), _PACKAGE / "symbolic" / "operations.py"]
    stamps = [(str(source), source.stat().st_mtime, source.stat().st_size) for source in sources]
    digest = hashlib.sha256(repr((stamps, sys.version, version("numba"))).encode()).hexdigest()[:16]
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mlenkf"
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / digest


def is_compiled() -> bool:
    return (cache_directory() / "complete").exists()


def warm_up() -> None:
    """Compile or load every kernel, by running jobs that use them all."""
    from mlenkf_engine.runner import run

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
