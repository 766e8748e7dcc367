import pytest
from hypothesis import HealthCheck, settings
from joblib import cpu_count

from app.garbage_collection import reduce_garbage_collection

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

reduce_garbage_collection()

pytest_plugins = ["tests.harness.fixtures"]
_LONGEST = ("test_real_cohort", "test_packaging", "test_whole_job")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than there are cores, because many tests wait for a server or a lease."""
    return cpu_count() + 1


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no core is left waiting for them at the end."""
    items.sort(key=lambda item: item.path.stem not in _LONGEST)
