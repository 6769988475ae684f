import pytest
import sklearn.linear_model  # noqa: F401 - only the libraries that are loaded can be limited
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    """As in a run. On a busy machine, threads make these small fits many times slower."""
    with threadpool_limits(1):
        yield
