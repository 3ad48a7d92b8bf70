"""The names of the queues, for those who need no Celery."""

QUICK, LONG = QUEUES = ("quick", "long")

KEY_PREFIX = "mlenkf:"  # of every key, Celery's own too


def message_key(queue: str) -> str:
    """The Redis list in which Celery keeps a queue's messages."""
    return f"{KEY_PREFIX}messages:{queue}"
