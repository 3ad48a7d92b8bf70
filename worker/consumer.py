"""Celery's consumer, made to come back promptly after an outage."""

from celery.worker.consumer import Consumer
from kombu import Connection


class PromptConsumer(Consumer):
    def ensure_connected(self, conn: Connection) -> Connection:
        """Retry for ever, once a second. Celery's own pauses grow to 30 s, and no setting limits them."""
        conn.ensure_connection(interval_start=1, interval_step=0)
        return conn
