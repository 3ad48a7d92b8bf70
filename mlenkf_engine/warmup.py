"""Has the compiled kernels ready before the first job."""

import os
from contextlib import ExitStack, suppress
from typing import Any

from filelock import FileLock

from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES, generating_vector
from mlenkf_engine.kernels.cache import cache_directory
from mlenkf_engine.runner import run


def is_compiled() -> bool:
    return os.path.exists(cache_directory() / "complete")


def warm_up() -> None:
    """Compile or load every kernel. The cache may be read-only, or even out of reach."""
    if is_compiled():
        _run_every_kernel()
        return
    with ExitStack() as stack:
        with suppress(OSError):  # one process compiles while the others wait for it
            cache_directory().mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(cache_directory() / "lock"))
        _run_every_kernel()
        with suppress(OSError):
            (cache_directory() / "complete").touch()


def _run_every_kernel() -> None:
    job: dict[str, dict[str, Any]] = {
        "model": {"states": ["x"], "drift": ["-x"], "diffusion": 1, "observation_covariance": 1},
        "prior": {"mean": [0], "covariance": 1},
        "observations": {"values": [0, 1]},
    }
    for size in PLANNED_SIZES[PLANNED_SIZES < 5000].tolist():
        generating_vector(size)
    run({**job, "method": {"step": 1, "members": [32, 16]}})
    run({**job, "method": {"step": 1, "members": [32], "scheme": "rosenbrock"}})
    run({**job, "model": job["model"] | {"diffusion": "cos(x)"}})
    run({**job, "method": {"name": "kalman"}})
    for name in ("particle", "enkf"):  # a row with a limit calls the kernels from Python
        method = {"name": name, "step": 1, "members": [32], "scheme": "exact"}
        run({**job, "method": method, "observations": {"values": [0, "<1"]}, "smooth": True})
    run({**job, "method": {"step": 1, "members": [8], "update": "square_root", "localization": {"radius": 1}}})
    space = {"axes": {"s": [0, 1]}, "boundary": "periodic", "noise_length": 0.2}
    fields = {"model": job["model"] | {"space": space, "observe": ["at(x, 0)"]}}
    fields["prior"] = job["prior"] | {"correlation_length": 0.2}
    run({**job, **fields, "method": {"step": 1, "members": [16, 16], "grid": 4}})
