import pytest

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train import train_model
from tests.harness.cohorts import SimulatedCohort


def quick_to_train(folders, n_patients):
    cohort = SimulatedCohort(folders.mktemp("cohort") / "cohort.csv", n_patients)
    cohort.config |= {"rank": 3, "max_em_steps": 2}
    return cohort


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    return quick_to_train(tmp_path_factory, 200)


@pytest.fixture(scope="session")
def slow_cohort(tmp_path_factory):
    """Takes long enough to train that a test can catch the job halfway."""
    return quick_to_train(tmp_path_factory, 1500)


@pytest.fixture(scope="session")
def models(cohort):
    """Two models that give different answers."""
    configs = [TrainingConfig(**cohort.config | {"rank": rank}) for rank in (3, 6)]
    return [train_model(CohortFiles(cohort.path), config, threads=1) for config in configs]
