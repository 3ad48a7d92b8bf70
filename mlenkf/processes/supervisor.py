"""Child processes that are restarted when they die, and that die with their parent."""

import logging
import os
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

# The shell becomes the child, after leaving a watcher on a pipe that only the parent holds open.
# However the parent ends, the pipe closes and the watcher sends SIGTERM to the child's process group.
# This works for any program, on Linux and macOS.
_LIFELINE = '{ { read -r _ <&3; kill 0; } & } 3<&0; exec "$@" </dev/null'

_POLL_SECONDS = 0.1
_STOP_SECONDS = 8
_MAX_PAUSE_SECONDS = 5.0

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Child:
    name: str
    command: Sequence[str]
    environment: Mapping[str, str] = field(default_factory=dict, repr=False)
    inherited_files: Sequence[int] = ()


@contextmanager
def supervised(children: Sequence[Child]) -> Iterator[None]:
    """Keep the children running for the length of the block."""
    stopping = threading.Event()
    keepers = [threading.Thread(target=_keep, args=[child, stopping], daemon=True) for child in children]
    for keeper in keepers:
        keeper.start()
    try:
        yield
    finally:
        stopping.set()
        for keeper in keepers:
            keeper.join()


def _keep(child: Child, stopping: threading.Event) -> None:
    pause = _POLL_SECONDS
    while not stopping.is_set():
        started = time.monotonic()
        try:
            ending = _run(child, stopping)
        except OSError as error:
            ending = f"could not start ({error.strerror})"
        if stopping.is_set():
            return
        logger.warning("The %s %s; starting it again", child.name, ending)
        died_young = time.monotonic() - started < _MAX_PAUSE_SECONDS
        pause = min(2 * pause, _MAX_PAUSE_SECONDS) if died_young else _POLL_SECONDS
        stopping.wait(pause)


def _run(child: Child, stopping: threading.Event) -> str:
    """Run the child until it dies or must stop, and say how it ended."""
    with subprocess.Popen(
        ["/bin/sh", "-c", _LIFELINE, "mlenkf", *child.command],
        stdin=subprocess.PIPE,
        env={**os.environ, **child.environment},
        pass_fds=child.inherited_files,
        # Its own group, which Ctrl-C does not reach: the parent picks the order. But not its own session, as
        # Linux may share the processor between sessions without regard to niceness.
        process_group=0,
    ) as process:
        while process.poll() is None and not stopping.wait(_POLL_SECONDS):
            pass
        process.terminate()
        try:
            process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            process.kill()
    code = process.returncode
    return f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
