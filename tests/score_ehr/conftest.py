import pandas as pd
import pytest

import score_ehr
from tests.score_ehr.workflows.support import CONFIG, QUICK, simulated, wide_rows


@pytest.fixture(scope="session")
def frame():
    header, *rows = wide_rows()
    return pd.DataFrame(rows, columns=header)


@pytest.fixture(scope="session")
def options():
    return {**CONFIG, **QUICK, "anchors": simulated().anchors}


@pytest.fixture(scope="session")
def trained(frame, options):
    return score_ehr.train(frame, **options)
