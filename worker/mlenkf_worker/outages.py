"""Which of Redis's errors can pass, and how a client gets over them."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from redis import Redis, RedisError
from redis import exceptions as errors
from redis.backoff import NoBackoff
from redis.retry import Retry

# A pooled connection may date from before a restart of Redis, or lead to a primary that has become a replica.
# Connecting anew looks the name up again.
CURED_BY_RECONNECTING = (errors.ConnectionError, errors.ReadOnlyError)

_OUTAGES = (
    *CURED_BY_RECONNECTING,
    *(errors.TimeoutError, errors.OutOfMemoryError, errors.TryAgainError, errors.MasterDownError),
    errors.NoPermissionError,  # until an administrator mends it
)
_OUTAGE_CODES = ("BUSY", "MISCONF", "NOREPLICAS", "UNBLOCKED")
_TIMEOUT_SECONDS, _CONNECT_SECONDS, _PAUSE_SECONDS = 30, 3, 0.5
_MOST_DROPS = 5  # of the connection on one call, by a server that answers others

Answer = TypeVar("Answer")

logger = logging.getLogger(__name__)


def connect(url: str) -> Redis:
    retry = Retry(NoBackoff(), retries=1, supported_errors=CURED_BY_RECONNECTING)
    return Redis.from_url(url, socket_timeout=_TIMEOUT_SECONDS, socket_connect_timeout=_CONNECT_SECONDS, retry=retry)


def insist(redis: Redis, call: Callable[[], Answer], is_wanted: Callable[[], bool], job_id: str) -> Answer:
    """An outcome may have cost hours, so it outwaits any outage. Raises what cannot pass, or is no longer wanted."""
    drops, has_logged = 0, False
    while True:
        try:
            return call()
        except RedisError as error:
            # Redis and proxies refuse some commands by closing the connection, which looks like an outage.
            drops += isinstance(error, errors.ConnectionError) and _answers(redis)
            is_outage = isinstance(error, _OUTAGES) or str(error).startswith(_OUTAGE_CODES)
            if not (is_outage and drops < _MOST_DROPS and is_wanted()):
                raise
            if not has_logged:
                logger.warning("Job %s waits for Redis: %s", job_id, error)
            has_logged = True
            time.sleep(_PAUSE_SECONDS)


def _answers(redis: Redis) -> bool:
    with suppress(RedisError):
        return bool(redis.ping())
    return False
