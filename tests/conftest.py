import pytest

from mlenkf_engine.warmup import warm_up


@pytest.fixture(scope="session", autouse=True)
def kernels():
    """Compiled once, and not by each process that a test starts."""
    warm_up()


def pytest_collection_modifyitems(items):
    """The service's files are the slowest. If they came last, one process would work on while the other idles."""
    items.sort(key=lambda item: item.path.parent.name != "service")
