import pytest

from tests.score_ehr.labs.support import long, train, wide


@pytest.fixture(scope="session")
def model():
    """Trained on a long table, so it knows the units."""
    trained, warned = train(long(wide()))
    assert not warned
    return trained
