import pytest

from tests.service.harness import serve, wait_until


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    return tmp_path_factory.mktemp("data")


@pytest.fixture(scope="session")
def server(data_dir):
    """One `mlenkf serve` for all the tests that do it no harm."""
    with serve(data_dir, "--max-body-bytes", "1000000") as server:
        server.worker_pid()
        wait_until(lambda: server.http.get("/readyz").is_success)
        yield server
