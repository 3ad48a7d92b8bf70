"""A bar on standard error: the share that is done, the time that is left, and a fit's best values so far."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from tqdm import tqdm

from mlenkf_engine.errors import printable, refusal
from mlenkf_engine.result import BestSoFar

Progress: TypeAlias = bool | Callable[[float], object] | None

_SHAPE = "{percentage:3.0f}% |{bar:10}| {elapsed}{postfix}"
_MOST_PARAMETERS = 6
_LEAST_SHARE = 0.02  # before it, the time so far says little of the rest


class Bar:
    def __init__(self, line: "tqdm[Any] | None", listener: Callable[[float], object] | None) -> None:
        self._line, self._listener, self._best = line, listener, ""

    def advance(self, share: float, remaining_seconds: float | None = None) -> None:
        """A service has an estimate of its own, which leaves out the time in its queue."""
        if self._listener:
            self._listener(share)
        if self._line is None:
            return
        if remaining_seconds is None and share >= _LEAST_SHARE:
            remaining_seconds = self._line.format_dict["elapsed"] * (1 - share) / share
        left = "" if remaining_seconds is None else f"about {tqdm.format_interval(remaining_seconds + 0.5)} left"
        self._line.set_postfix_str("; ".join(filter(None, [left, self._best])), refresh=False)
        self._line.update(min(share, 0.99) - self._line.n)

    def show_best(self, best: BestSoFar) -> None:
        values = [f"{name} {value:.4g}" for name, value in best.parameters.items()][:_MOST_PARAMETERS]
        self._best = printable(f"best so far: {', '.join([*values, f'log-likelihood {best.log_likelihood:.6g}'])}")


@contextmanager
def shown(progress: Progress) -> Iterator[Bar]:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise refusal("progress", "must be True, False, or a function of the share that is done")
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    is_shown = is_watched if progress is None else progress is True
    listener = progress if callable(progress) else None
    if not is_shown:
        # Even a disabled tqdm starts a thread, takes a lock that forks share, and fixes multiprocessing's start method.
        yield Bar(None, listener)
        return
    delay = 0 if progress is True else 0.3  # most jobs end before anybody could read a bar
    with tqdm(total=1, bar_format=_SHAPE, leave=False, delay=delay, miniters=0) as line:
        yield Bar(line, listener)
