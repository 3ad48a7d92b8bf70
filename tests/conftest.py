import pytest

from mlenkf_engine.warmup import warm_up


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compiled once, and not by each process that a test starts."""
    warm_up()
