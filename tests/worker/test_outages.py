"""A worker retries only what can pass, and only while the job is wanted."""

import pytest
from redis.exceptions import OutOfMemoryError, ResponseError

from mlenkf_worker.outages import insist


def test_a_full_redis_is_outwaited_with_one_line_in_the_log(redis, caplog):
    turns = iter([1, 1, 0])

    def write():
        redis.config_set("maxmemory", next(turns))
        return redis.set("a", 1)

    assert insist(redis, write, lambda: True, "the-id")
    assert ["the-id waits for Redis" in line for line in caplog.messages] == [True]


def test_not_for_a_job_that_was_cancelled(redis):
    wanted = iter([True, False])
    redis.config_set("maxmemory", 1)
    try:
        with pytest.raises(OutOfMemoryError):
            insist(redis, lambda: redis.set("a", 1), lambda: next(wanted), "")
    finally:
        redis.config_set("maxmemory", 0)


def test_a_refusal_that_would_only_come_again_is_raised(redis):
    redis.set("a", 1)
    with pytest.raises(ResponseError, match="WRONGTYPE"):
        insist(redis, lambda: redis.hset("a", 1, 1), lambda: True, "")
