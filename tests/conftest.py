import pytest
from hypothesis import HealthCheck, settings
from joblib import cpu_count

from app.python_gc_tuning import reduce_garbage_collection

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

# These start a server, a database, a browser or a Dask cluster. A test that uses one of them,
# directly or through another fixture, gets the `service` marker.
SERVICE_FIXTURES = {"deploy", "new_deployment", "postgres", "private_postgres", "page", "cluster"}
_LONGEST_MODULES = ("test_real_cohort", "test_packaging", "test_whole_job", "test_pages")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Use one worker more than the cores, because many tests wait for a server or a lease."""
    return cpu_count() + 1


def pytest_itemcollected(item):
    if SERVICE_FIXTURES.intersection(item.fixturenames):
        item.add_marker("service")


def pytest_collection_modifyitems(items):
    """Run the longest tests first, so that no core is idle while they finish at the end."""
    items.sort(key=lambda item: item.path.stem not in _LONGEST_MODULES)
