"""Where the compiled kernels are kept."""

import hashlib
import os
import sys
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def cache_directory() -> Path:
    """One directory for each text of the kernels' sources, and each type of CPU.

    numba notices a change only in a kernel's own file, not in the files it calls into.
    """
    from llvmlite import binding  # noqa: PLC0415 - it is large, and the API never needs it

    sources = sorted(Path(__file__).parent.glob("*.py"))
    contents = [(source.name, source.read_bytes()) for source in sources]
    cpu = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    with suppress(RuntimeError):  # some systems do not tell
        cpu += [binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()]
    digest = hashlib.sha256(repr((contents, cpu, sys.version, version("numba"))).encode()).hexdigest()[:16]
    home = os.path.expanduser("~")  # which stays "~" for a user who has none
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.devnull if home == "~" else home, ".cache"))
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache / "mlenkf") / digest
