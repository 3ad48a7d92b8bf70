"""Where the compiled kernels are kept."""

import hashlib
import os
import sys
from functools import cache
from importlib.metadata import version
from pathlib import Path


@cache
def cache_directory() -> Path:
    """One directory for each state of the kernels' sources.

    numba notices a change only in a kernel's own file, not in the files it calls into.
    """
    sources = sorted(Path(__file__).parent.glob("*.py"))
    stamps = [(str(source), source.stat().st_mtime, source.stat().st_size) for source in sources]
    digest = hashlib.sha256(repr((stamps, sys.version, version("numba"))).encode()).hexdigest()[:16]
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mlenkf"
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / digest
