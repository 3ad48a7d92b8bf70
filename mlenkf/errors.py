"""What can go wrong besides the engine's JobError and FilterError, which a `Client` raises too."""


class ServiceError(Exception):
    """The service gave no result. `job_id` is that of the job concerned, if there is one."""

    def __init__(self, message: str, job_id: str | None = None) -> None:
        super().__init__(message)
        self.job_id = job_id


class AuthenticationError(ServiceError):
    """The service needs a key, and got none or a wrong one. The same goes for a password that a proxy needs."""


class JobNotFoundError(ServiceError):
    """It never was, has expired or was deleted, or belongs to another key."""


class JobCancelledError(ServiceError):
    """Somebody cancelled the job."""


class ServiceUnavailableError(ServiceError, ConnectionError):
    """It could not be reached, or stayed too busy, for as long as the client retried."""


class WaitTimeoutError(ServiceError, TimeoutError):
    """The job has not ended yet. It goes on, and can be awaited again or cancelled."""


class CommandError(Exception):
    """A mistake at the command line. Its message is one line that names the cause and the remedy."""
