import pytest

from model_core import Score, simulate_ehr


@pytest.fixture(scope="session")
def ehr():
    return simulate_ehr(700, 100, seed=3)


@pytest.fixture(scope="session")
def guarded(ehr):
    return Score(anchors=(0, 1), rank=9).fit(
        ehr.counts,
        ehr.labels,
        ehr.covariates,
        code_names=ehr.codes,
        covariate_names=ehr.covariate_names,
    )
