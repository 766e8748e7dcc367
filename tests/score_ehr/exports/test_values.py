"""Ordinary values that must be read, and placeholders that must not be taken for data."""

import pytest

from score_ehr.errors import CohortError
from score_ehr.features.covariates import Covariate


@pytest.mark.parametrize(
    ("name", "cell", "age"),
    [
        *(("age", cell, 90) for cell in ("> 89", ">89", "90+", ">=90", "≥ 90", "90 or older")),
        ("AgeAtIndex", "85+", 85),
        ("edad", ">89", 90),
    ],
)
def test_a_top_coded_age_is_the_lowest_age_of_its_group(files, name, cell, age):
    result = files.read(f"mrn,{name},J45\n1,{cell},1\n2,{cell},1\n3,41,2\n", covariates=[name])
    assert result.covariates == [[age], [age], [41]]
    assert Covariate(name=name, means=[60]).encode_value(cell, []) == [age]


def test_age_bands_are_categories(files):
    result = files.read("mrn,age,J45\n1,65+,1\n2,65+,1\n3,18-64,2\n", covariates=["age"])
    assert result.covariate_columns == ["age=18-64"]


def test_a_censored_measurement_is_not_read_as_an_age():
    with pytest.raises(CohortError, match="is not a number"):
        Covariate(name="dosage", means=[60]).encode_value(">60", [])
