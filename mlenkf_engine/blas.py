"""Holds BLAS to one thread while the engine works, and leaves it as it was.

The engine's own threads fill the cores, and threads inside BLAS would change the order of sums. Some libraries have
a setting for each thread, which each run makes and undoes itself. Others have one for the whole process, which the
first of several overlapping runs makes, and only the last undoes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock, Thread

import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be found below
from threadpoolctl import ThreadpoolController

_LIBRARIES = ThreadpoolController().select(user_api="blas")


class _ProcessLimit:
    def __init__(self) -> None:
        self._lock, self._runs = Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                _in_a_passing_thread(self._limit)
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                _in_a_passing_thread(self._limiter.restore_original_limits)

    def _limit(self) -> None:
        self._limiter = _LIBRARIES.limit(limits=1)


def _in_a_passing_thread(change: Callable[[], None]) -> None:
    """threadpoolctl lets no other thread undo a change for as long as the one that made it lives."""
    thread = Thread(target=change)
    thread.start()
    thread.join()


_OF_THE_PROCESS = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _OF_THE_PROCESS, _LIBRARIES.limit(limits=1):
        yield
