import pytest

from tests.score_ehr.exports import clinic
from tests.score_ehr.sources.support import Files


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """Models of the simulated clinic, by layout and options, each trained once."""
    models = {}

    def model(layout, **options):
        key = repr((layout, options))
        if key not in models:
            models[key] = clinic.train(layout, tmp_path_factory.mktemp(layout), **options)
        return models[key]

    return model
