import pytest

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train import train_model
from tests.app.api.support import CONFIG, install, replica, simulated_table


@pytest.fixture(scope="session")
def table():
    return simulated_table()


@pytest.fixture(scope="session")
def cohort_file(table, tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "simulated.csv"
    table.write_csv(path)
    return path


@pytest.fixture(scope="session")
def models(cohort_file):
    """Two versions whose embeddings differ in length."""
    configs = [TrainingConfig(**CONFIG | {"rank": rank}) for rank in (4, 6)]
    return [train_model(CohortFiles(cohort_file), config, threads=1) for config in configs]


@pytest.fixture(scope="module")
def service(deploy, models):
    """Shared by a module's tests, which leave its registry alone."""
    with replica(install(deploy(), *models)) as running:
        yield running


@pytest.fixture
def fresh(deployment, models):
    """A service for one test, once on each database."""
    with replica(install(deployment, *models)) as running:
        yield running
