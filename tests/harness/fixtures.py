"""The harness as pytest fixtures."""

from contextlib import ExitStack, contextmanager

import pytest

from app.jobs import supervision
from tests.harness.deployment import Deployment
from tests.harness.fork_server import CAN_FORK, ForkedProcess
from tests.harness.postgres import PostgresCluster, find_binaries
from tests.shared_data import unavailable


def _new_cluster():
    if find_binaries() is None:
        unavailable("PostgreSQL is not installed")
    return PostgresCluster()


@contextmanager
def _deployment_factory(request, folders):
    with ExitStack() as deployments:

        def deploy(backend="sqlite", **settings):
            """Create a deployment on "sqlite", on "postgres" or on a given cluster.

            On PostgreSQL, it has only the privileges of the serving role.
            """
            if backend != "sqlite":
                cluster = request.getfixturevalue("postgres") if backend == "postgres" else backend
                settings["database_url"] = cluster.new_served_database()
            # The long checks measure memory and time, which forking would change.
            settings.setdefault("forked", request.path.parent.name != "slow")
            return deployments.enter_context(Deployment(folders.mktemp("deployment"), **settings))

        yield deploy


@pytest.fixture(scope="session", autouse=True)
def _forked_tasks():
    """A service that runs inside the test's process gets its tasks from the fork server."""
    with pytest.MonkeyPatch.context() as patch:
        if CAN_FORK:
            patch.setattr(supervision, "Popen", ForkedProcess)
        yield


@pytest.fixture(scope="session")
def postgres():
    """A cluster that all tests share, so no test may stop it."""
    with _new_cluster() as cluster:
        yield cluster


@pytest.fixture
def private_postgres():
    """A cluster for one test to stop, start or pause."""
    with _new_cluster() as cluster:
        yield cluster


@pytest.fixture(scope="module")
def deploy(request, tmp_path_factory):
    """A factory for deployments that last as long as the test module."""
    with _deployment_factory(request, tmp_path_factory) as factory:
        yield factory


@pytest.fixture
def new_deployment(request, tmp_path_factory):
    """A factory for deployments that last as long as the test."""
    with _deployment_factory(request, tmp_path_factory) as factory:
        yield factory


@pytest.fixture(params=["sqlite", "postgres"])
def deployment(request, new_deployment):
    return new_deployment(request.param)


@pytest.fixture(params=["sqlite", "postgres"])
def empty_deployment(request, new_deployment):
    """A deployment that is not yet migrated, and has the privileges to migrate."""
    if request.param == "sqlite":
        return new_deployment()
    return new_deployment(database_url=request.getfixturevalue("postgres").new_database())


@pytest.fixture
def sqlite_deployment(new_deployment):
    return new_deployment("sqlite")


@pytest.fixture
def postgres_deployment(new_deployment):
    return new_deployment("postgres")
