import pytest

from score_ehr.io.cohort_files import CohortFiles
from score_ehr.options import TrainingConfig
from score_ehr.workflows.train import train_model
from tests.score_ehr.workflows.support import CONFIG, QUICK, simulated, wide_rows, write_csv


@pytest.fixture(scope="session")
def cohort_path(tmp_path_factory):
    return write_csv(tmp_path_factory.mktemp("cohort") / "cohort.csv", wide_rows())


@pytest.fixture(scope="session")
def model(cohort_path):
    """Trained with a code map, whose source ICD:1 maps to both anchors."""
    anchors = simulated().anchors[:2]
    pairs = [["from", "to"], *(["ICD:1", anchor] for anchor in anchors), ["ICD:2", anchors[0]]]
    files = CohortFiles(cohort_path, code_map=write_csv(cohort_path.with_name("map.csv"), pairs))
    return train_model(files, TrainingConfig(anchors=anchors, seed=5, **CONFIG, **QUICK))
