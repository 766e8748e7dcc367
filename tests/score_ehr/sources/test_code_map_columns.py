"""Which column of a code map holds the cohort's codes."""

import pytest

from score_ehr.io.code_map import read_code_map
from score_ehr.io.read_context import ReadContext


@pytest.mark.parametrize("header", ["target,icd", "phenotype,source", "target,source"])
def test_one_named_column_shows_that_the_targets_come_first(header):
    code_map = read_code_map(f"{header}\nasthma,J45\n".encode(), ReadContext())
    assert code_map == {"J45": ["asthma"]}
