import pytest

from tests.score_ehr.panels.support import DEFINITIONS, train_panel


@pytest.fixture(scope="session")
def panel():
    trained, warned = train_panel(DEFINITIONS)
    assert not trained.failures
    assert warned.keys() <= {"too_few_labels"}
    return trained
