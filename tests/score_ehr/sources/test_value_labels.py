"""Stata and SPSS columns whose numbers have value labels."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from score_ehr.features.covariates import Covariate
from score_ehr.io.read_context import ReadContext
from score_ehr.options import CohortOptions
from score_ehr.workflows.read_cohort import read_cohort


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    def save(name, values, labels):
        frame = pd.DataFrame({"mrn": [f"p{n}" for n in range(len(values))], "J45": 1, name: values})
        write = getattr(pyreadstat, f"write_{request.param}")
        write(frame, tmp_path / "saved", variable_value_labels={name: labels})
        return tmp_path / "saved"

    return save


@pytest.mark.parametrize(
    ("values", "labels", "options", "expected"),
    [
        ([0, 1], {0: "case", 1: "control"}, {}, [1, 0]),
        ([0, 1], {0: "0. Yes", 1: "1. No"}, {}, [1, 0]),
        ([0, 1], {0: "No asthma", 1: "Asthma"}, {}, [0, 1]),
        ([0, 1, 9], {9: "Missing"}, {}, [0, 1, -1]),
        ([1, 2, 9], {1: "case", 2: "control", 9: "Not assessed"}, {}, [1, 0, -1]),
        ([1, 2], {1: "Well", 2: "Ill"}, {"case_values": ["ill"], "control_values": ["1"]}, [0, 1]),
    ],
)
def test_the_value_labels_say_who_is_a_case(files, labelled, values, labels, options, expected):
    result = files.read(labelled("label", values, labels), **options)
    assert (result.labels, result.warnings) == (expected, {})


@pytest.mark.parametrize("labels", [{0: "Asthma", 1: "No asthma"}, {0: "case"}])
def test_value_labels_that_contradict_the_numbers_must_be_declared(files, labelled, labels):
    saved = labelled("label", [0, 1], labels)
    assert "`case_values`" in files.refusal(saved).message
    assert files.read(saved, case_values=["0"], control_values=["1"]).labels == [1, 0]


def test_value_labels_that_do_not_say_who_is_a_case_are_a_warning(files, labelled):
    result = files.read(labelled("label", [0, 1], {0: "Group A", 1: "Group B"}))
    assert result.labels == [0, 1]
    assert "'Group B', and was read as a case" in result.warnings["value_labels"]


def test_a_category_with_an_unlabelled_value_stays_a_category(files, labelled):
    saved = labelled("site", [1, 1, 1, 2, 2, 3], {1: "North", 2: "South"})
    result = files.read(saved, covariates=["site"])
    assert result.covariate_columns == ["site=South", "site=3"]
    assert "in 1 rows" in result.warnings["value_labels"]


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([40, 60, 999], {999: "Don't know"}, [40, 60, 50]),
        ([1, 2, 3, 5], {1: "Poor", 3: "Fair", 5: "Excellent"}, [1, 2, 3, 5]),
        ([40, 90], {90: "90 or older"}, [40, 90]),
        ([1, 2, 9, 3], {1: "Yes", 2: "No", 9: "Refused"}, [1, 0, 0.5, 0.5]),
        ([0, 1], {0: "Yes", 1: "No"}, [1, 0]),
    ],
)
def test_a_labelled_number_is_read_by_its_meaning(files, labelled, values, labels, expected):
    result = files.read(labelled("v", values, labels), covariates=["v"])
    assert [row[0] for row in result.covariates] == expected


@pytest.mark.parametrize(
    ("values", "labels", "expected"),
    [
        ([0, 1, 2, 9], {0: "None", 1: "Once", 2: "Twice", 9: "Unknown"}, [0, 1, 2, 0]),
        ([0, 4, 99], {0: "None", 99: "Missing"}, [0, 4, 0]),
        ([1, 2], {1: "Yes", 2: "No"}, [1, 0]),
    ],
)
def test_labelled_counts_are_counted(files, labelled, values, labels, expected):
    result = files.read(labelled("F32", values, labels))
    assert [row.get("F32", 0) for row in result.counts] == expected


@pytest.mark.parametrize(
    ("values", "levels", "expected"),
    [([1, 2], [], [1, 2]), ([1, 2], ["1", "2"], [0, 1]), ([1, 2, 7, 8], ["Low", "High"], [0, 1])],
)
def test_a_scored_file_is_read_as_in_training(files, labelled, values, levels, expected):
    context = ReadContext(CohortOptions(covariates=["v"]))
    cohort = read_cohort(files.save(cohort=labelled("v", values, {1: "Low", 2: "High"})), context)
    covariate = Covariate(name="v", levels=levels, means=[0.5])
    encoded = covariate.encode_column(cohort.patient_rows.covariates["v"], context)
    assert np.ravel(encoded)[:2].tolist() == expected
