"""How long a running job may still take."""

_SHORTEST_SECONDS = 1.0  # over which a pace is worth measuring


class Pace:
    """It is measured from the first progress on, as loading kernels or finding saved batches says nothing of the rest.

    Pauses count, because a job that has shared its worker so far is likely to go on sharing it.
    """

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def remaining_seconds(self, progress: float, now: float) -> float | None:
        if not progress:
            return None
        since, before = self._first = self._first or (now, progress)
        if now - since < _SHORTEST_SECONDS or progress <= before:
            return None
        return float(f"{(now - since) * (1 - progress) / (progress - before):.2g}")
