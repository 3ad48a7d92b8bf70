"""Whether a Redis server can serve us, found out before anything depends on it."""

import logging
import time
from typing import Any

from redis import Redis, RedisError
from redis.exceptions import AuthenticationError, BusyLoadingError, NoPermissionError

from mlenkf.errors import CommandError
from mlenkf_worker.redis_url import NO_SENTINEL
from mlenkf_worker.scripts import lua

_ANSWER_WAIT_SECONDS = 5
_OLDEST_REDIS = 7  # the first whose scripts declare flags
_LOGIN_REMEDY = "check the user name and the password in --redis-url, where a % is written %25"
_EVICTION_REMEDY = "set maxmemory-policy to noeviction, which a managed Redis has among its parameters"

logger = logging.getLogger(__name__)


def wait_for_server(url: str, remedy: str = "check --redis-url and that the server is running") -> None:
    deadline = time.monotonic() + _ANSWER_WAIT_SECONDS
    with Redis.from_url(url, socket_timeout=2, socket_connect_timeout=2) as redis:
        while True:
            try:
                redis.ping()
                _check_kind(redis.info("server"))
                redis.evalsha(redis.script_load(lua("census")), 0)  # which checks the permissions
                _check_eviction(redis.info("memory"))  # a managed Redis often forbids CONFIG
                return
            except NoPermissionError as error:
                raise CommandError(
                    f"Redis refuses us ({error}); grant the permissions that docs/production.md lists"
                ) from None
            except BusyLoadingError:  # it is there, and reading its data takes as long as it takes
                deadline = time.monotonic() + _ANSWER_WAIT_SECONDS
            except (RedisError, OSError) as error:
                if time.monotonic() > deadline:
                    advice = _LOGIN_REMEDY if isinstance(error, AuthenticationError) else remedy
                    raise CommandError(f"{cannot_use_redis(error)}; {advice}") from None
            time.sleep(0.02)


def cannot_use_redis(error: Exception) -> str:
    """A server that does not know the command to log in repeats its arguments, and the password is one of them."""
    reason = str(error).partition(", with args")[0]
    return f"cannot use Redis ({reason})"


def _check_kind(server: dict[str, Any]) -> None:
    mode = server.get("redis_mode") or server.get("server_mode")  # the second is Valkey's
    if mode == "sentinel":
        raise CommandError(NO_SENTINEL)
    if mode == "cluster":
        raise CommandError("Redis Cluster and serverless Redis are not supported; use a server with cluster mode off")
    version = str(server["redis_version"])
    if int(version.partition(".")[0]) < _OLDEST_REDIS:
        raise CommandError(f"Redis {version} is too old; use Redis {_OLDEST_REDIS} or later, or Valkey")


def _check_eviction(memory: dict[str, Any]) -> None:
    """The volatile policies evict only keys that expire, which finished jobs have. The others break the queues too."""
    policy = memory.get("maxmemory_policy")
    if policy == "noeviction":
        return
    if policy is None:
        logger.warning("Redis does not tell its maxmemory-policy. Unless that is noeviction, jobs can vanish.")
        return
    setting = f"Redis has maxmemory-policy {policy}"
    if memory.get("maxmemory") == 0:
        logger.warning("%s, so it will drop jobs if its memory is ever limited; %s", setting, _EVICTION_REMEDY)
    elif policy.startswith("volatile"):
        logger.warning("%s, so finished jobs vanish when it is full; %s", setting, _EVICTION_REMEDY)
    else:
        raise CommandError(f"{setting}, so it drops even waiting and running jobs when it is full; {_EVICTION_REMEDY}")
