"""The Celery queue. A message names no job: it only says "there is work".

So a message that comes twice is harmless, and the work behind a lost one is found by the next sweep.
"""

import logging
import os
import threading
from collections.abc import Callable

from celery import Celery
from kombu.exceptions import OperationalError
from redis import RedisError

from mlenkf_worker.names import KEY_PREFIX, message_key
from mlenkf_worker.redis_url import broker_url

_TASK = "mlenkf.work"
_TIMEOUT_SECONDS = 3

logger = logging.getLogger(__name__)


class WorkQueue:
    def __init__(self, redis_url: str, name: str) -> None:
        self.name = name
        # Celery lets these override its settings, but they are meant for another application.
        for variable in [variable for variable in os.environ if variable.startswith("CELERY_")]:
            del os.environ[variable]
        self._celery = Celery("mlenkf")
        self._celery.conf.update(
            broker_url=broker_url(redis_url),
            broker_connection_retry_on_startup=True,
            broker_transport_options={
                "global_keyprefix": KEY_PREFIX,
                "ack_emulation": False,  # leases do that job
                "priority_steps": [0],  # one list, whose length a submission can read
                "max_retries": 0,  # a publisher gives up at once
                "socket_timeout": _TIMEOUT_SECONDS,
                "socket_connect_timeout": _TIMEOUT_SECONDS,
            },
            accept_content=["json"],
            task_serializer="json",
            task_default_queue=message_key(name).removeprefix(KEY_PREFIX),
            task_ignore_result=True,
            task_publish_retry=False,
            worker_consumer="mlenkf_worker.consumer:PromptConsumer",
            worker_disable_prefetch=True,
            worker_prefetch_multiplier=1,
            worker_enable_remote_control=False,
        )
        self._publishing = threading.Lock()
        self._connection = self._celery.connection_for_write()

    def announce(self, count: int = 1) -> None:
        """Wake up to `count` workers. The jobs are already stored, so failing only delays them."""
        # Callers do not queue up behind one that hangs on a frozen Redis.
        if not self._publishing.acquire(timeout=_TIMEOUT_SECONDS):
            return
        try:
            for _ in range(count):
                self._celery.send_task(_TASK, ignore_result=True, connection=self._connection)
        except (OperationalError, RedisError, OSError) as error:
            logger.warning("Could not wake a worker; the next sweep will find the work: %s", error)
            self._connection.collect()  # it may lead to a primary that has become a replica
            self._connection = self._celery.connection_for_write()
        finally:
            self._publishing.release()

    def consume(self, work: Callable[[], None]) -> None:
        """Be a Celery worker that calls `work` for each message, one at a time, for ever."""

        @self._celery.task(name=_TASK, shared=False)
        def task() -> None:
            work()

        self._celery.set_current()
        # The bare controller leaves signals and logging to us.
        self._celery.WorkController(
            pool_cls="solo", concurrency=1, without_gossip=True, without_mingle=True, without_heartbeat=True
        ).start()

    def close(self) -> None:
        self._connection.collect()
        self._celery.close()
