import pytest

from tests.score_ehr.sources.support import Files


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)
