"""Mistakes of the user, which are reported without a traceback."""

NO_SUCH_JOB = "There is no job with this id. It may have expired or been deleted, or belong to another key."


class CommandError(Exception):
    """Its message is one line that names the cause and the remedy."""


class RequestError(Exception):
    """A fault in a request that shows before the engine sees the job."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(f"{field}: {message}")
        self.errors = [(field, message)]
