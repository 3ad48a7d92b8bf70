import pytest
from redis import Redis

from mlenkf.processes.redis_server import embedded_server


@pytest.fixture(scope="session")
def shared_redis_url(tmp_path_factory):
    with embedded_server(tmp_path_factory.mktemp("valkey")) as url:
        yield url


@pytest.fixture
def redis(shared_redis_url):
    with Redis.from_url(shared_redis_url) as client:
        client.flushall()
        yield client
