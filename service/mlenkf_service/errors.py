"""Faults of a request itself, as opposed to those of the job in it."""

NO_SUCH_JOB = "There is no job with this id. It may have expired or been deleted, or belong to another key."


class RequestError(Exception):
    """A fault in a request that shows before the engine sees the job."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(f"{field}: {message}")
        self.errors = [(field, message)]
