import ssl
from urllib.parse import quote

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from kombu import Connection
from redis import Redis
from redis.connection import parse_url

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
        "redis://:secret@localhost;second",
        "redis://localhost?password=x&asecret=y@secret",
        "redis://:se/cret?secret=1@localhost:port",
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


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.text(st.sampled_from(";/?#@:[]&=+%2 \\'\"é\N{FULLWIDTH NUMBER SIGN}x"), min_size=1))
@example("first;second")
@example("123/rest")
def test_both_libraries_read_any_password_whether_it_is_escaped_or_not(password):
    for written in (quote(password, safe=""), password.replace("%", "%25")):
        for place in ("redis://me:{}@localhost:6380/2", "rediss://me:{}@localhost:6380/2?ssl_ca_certs=/a@b;c"):
            url = check_redis_url(place.format(written))
            ours, celerys = parse_url(url), Connection(broker_url(url))
            assert (ours["username"], ours["password"], ours["host"], ours["db"]) == ("me", password, "localhost", 2)
            assert (celerys.userid, celerys.password, celerys.hostname) == ("me", password, "localhost")
        assert ours["ssl_ca_certs"] == celerys.ssl["ssl_ca_certs"] == "/a@b;c"


@pytest.mark.parametrize("scheme", ["sentinel", "redis+sentinel", "rediss+sentinel"])
def test_sentinel_is_refused_by_name(scheme):
    with pytest.raises(ValueError, match="Sentinel is not supported"):
        check_redis_url(f"{scheme}://:secret@localhost:26379;{scheme}://:secret@localhost:26380")


def test_messages_go_to_the_named_database(shared_redis_url, redis, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
    url = check_redis_url(f"{shared_redis_url}?db=3")
    queue = WorkQueue(url, "quick")
    queue.announce()
    queue.close()
    with Redis.from_url(url) as third:
        assert third.llen(message_key(queue.name)) == 1
    assert redis.dbsize() == 0
