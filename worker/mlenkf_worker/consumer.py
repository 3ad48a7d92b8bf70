"""Celery's consumer, made to come back promptly after an outage."""

import time
from typing import Any

from celery.worker.consumer import Consumer
from kombu import Connection
from redis import RedisError


class PromptConsumer(Consumer):
    connection_errors: Any

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        # A full or read-only Redis refuses to declare the queue. That is an outage too, not a reason to die.
        self.connection_errors = (*self.connection_errors, RedisError)

    def ensure_connected(self, conn: Connection) -> Connection:
        """Retry for ever, once a second. Celery's own pauses grow to 30 s, and no setting limits them."""
        if self.restart_count > 0:
            time.sleep(0.3)  # a server that connects and then refuses would otherwise be asked without pause
        conn.ensure_connection(interval_start=1, interval_step=0)
        return conn
