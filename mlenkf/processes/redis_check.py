"""Whether a Redis server can serve us, found out before anything depends on it."""

import time

from redis import Redis, RedisError
from redis.exceptions import BusyLoadingError, NoPermissionError

from mlenkf.errors import CommandError
from mlenkf_worker.scripts import lua

_ANSWER_WAIT_SECONDS = 5
_OLDEST_REDIS = 7  # the first whose scripts declare flags


def wait_for_server(url: str, remedy: str = "check --redis-url and that the server is running") -> None:
    deadline = time.monotonic() + _ANSWER_WAIT_SECONDS
    with Redis.from_url(url, socket_timeout=2, socket_connect_timeout=2) as redis:
        while True:
            try:
                redis.ping()
                version = str(redis.info("server")["redis_version"])
                if int(version.partition(".")[0]) < _OLDEST_REDIS:
                    raise CommandError(f"Redis {version} is too old; use Redis {_OLDEST_REDIS} or later, or Valkey")
                redis.evalsha(redis.script_load(lua("census")), 0)  # which checks the permissions
                return
            except NoPermissionError as error:
                raise CommandError(
                    f"Redis refuses us ({error}); grant the permissions that docs/production.md lists"
                ) from None
            except BusyLoadingError:  # it is there, and reading its data takes as long as it takes
                deadline = time.monotonic() + _ANSWER_WAIT_SECONDS
            except (RedisError, OSError) as error:
                if time.monotonic() > deadline:
                    raise CommandError(f"cannot use Redis ({error}); {remedy}") from None
            time.sleep(0.02)
