import ssl

import pytest
from kombu import Connection
from redis import Redis

from mlenkf_worker.names import message_key
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.redis_url import broker_url, check_redis_url


@pytest.mark.parametrize(
    "url",
    [
        "localhost:6379",
        "http://:secret@localhost",
        "redis://",
        "redis://:secret@localhost:port",
        "redis://localhost/first",
        "redis://localhost?db=2",
        "unix://relative/path",
        "unix:///tmp/valkey.sock?db=x",
    ],
)
def test_a_doubtful_url_is_refused_without_its_password(url):
    with pytest.raises(ValueError, match="use redis://") as refusal:
        check_redis_url(url)
    assert "secret" not in str(refusal.value)


def test_celery_reads_the_same_server_and_verifies_tls():
    connection = Connection(broker_url(check_redis_url("rediss://me:p%40ss@localhost:6380/2")))
    assert (connection.userid, connection.password, connection.port) == ("me", "p@ss", 6380)
    assert connection.virtual_host == "2"
    assert connection.ssl["ssl_cert_reqs"] == ssl.CERT_REQUIRED


def test_messages_go_to_the_named_database(shared_redis_url, redis, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
    url = check_redis_url(f"{shared_redis_url}?db=3")
    queue = WorkQueue(url, "quick")
    queue.announce()
    queue.close()
    with Redis.from_url(url) as third:
        assert third.llen(message_key(queue.name)) == 1
    assert redis.dbsize() == 0
