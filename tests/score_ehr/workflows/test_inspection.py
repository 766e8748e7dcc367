import json

import pytest

from score_ehr.errors import LimitError
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.options import TrainingConfig
from score_ehr.workflows.inspect import inspect_files
from tests.score_ehr.sources.support import Files, as_csv
from tests.shared_data import shared_file

EXPORT = "Cohort of March\n" + as_csv(
    [
        ["MRN", "Name", "Seen", "HF", "Age", "Sex", "BMI", "Utilization", "428.0", "250.10"],
        *(
            [
                f"secret{n}",
                f"Name{n}",
                f"2024-01-{n + 1:02}",
                ["yes", "no", ""][n % 3],
                50 + n,
                "FM"[n % 2],
                f"2{n},5",
                n,
                n % 3,
                1,
            ]
            for n in range(12)
        ),
    ],
    delimiter=";",
)


def inspect(tmp_path, config=None, **contents):
    return inspect_files(Files(tmp_path).save(**contents), TrainingConfig(**config or {}))


def test_a_refused_file_still_gives_what_a_form_needs(tmp_path):
    inspection = inspect(tmp_path, cohort=EXPORT)
    assert (inspection["ok"], inspection["problem"]["column"], inspection["layout"]) == (
        False,
        "Name",
        "wide",
    )
    assert inspection["files"] == [
        {"role": "cohort", "format": "text", "encoding": "utf-8", "delimiter": ";", "header_row": 2}
    ]
    kinds = ["id", "text", "date", "number", "count", "category", "number", *["count"] * 3]
    assert [column["kind"] for column in inspection["columns"]] == kinds
    assert [column["name"] for column in inspection["columns"] if column["binary"]] == [
        "HF",
        "250.10",
    ]
    assert inspection["suggested_config"] == {
        "id": "MRN",
        "label": "label",
        "covariates": ["Age", "Sex", "Utilization"],
        "log_covariates": ["Utilization"],
        "ignore": ["Name", "Seen", "HF", "BMI"],
    }
    codes = [(code["code"], code["rows"], code["total"]) for code in inspection["codes"]]
    assert codes == [("250.10", 12, 12), ("428.0", 8, 12)]
    assert "secret" not in json.dumps(inspection, allow_nan=False)


def test_the_suggested_config_is_accepted(tmp_path):
    config = inspect(tmp_path, {"label": "HF"}, cohort=EXPORT)["suggested_config"]
    inspection = inspect(tmp_path, config, cohort=EXPORT, embeddings="code,a,b\n428.0,1,2\n")
    assert (inspection["ok"], inspection["problem"]) == (True, None)
    assert [inspection["summary"][key] for key in ("rows", "labelled", "positives")] == [12, 8, 4]
    assert inspection["embedding_coverage"] == {"covered": 1, "codes": 2}
    assert inspection["covariates"][1]["levels"] == ["F", "M"]


def test_codes_are_listed_even_if_an_anchor_is_wrong(tmp_path):
    inspection = inspect(
        tmp_path, {"anchors": ["Z"]}, cohort="id,code\n1,A\n2,B\n", patients="id,label\n1,1\n2,0\n"
    )
    assert inspection["problem"]["field"] == "config.anchors"
    assert [code["code"] for code in inspection["codes"]] == ["A", "B"]
    assert [column["role"] for column in inspection["columns"]] == ["id", "label"]


def test_omop_offers_its_derived_covariates_before_there_are_labels(tmp_path):
    inspection = inspect(tmp_path, cohort=shared_file("formats/omop_cdm54"))
    assert (inspection["layout"], inspection["problem"]["field"]) == ("omop", "cohort")
    assert inspection["suggested_config"]["covariates"] == ["age", "female", "utilization"]
    assert inspection["suggested_config"]["log_covariates"] == ["utilization"]
    assert {code["code"].split(":")[0] for code in inspection["codes"]} >= {"SNOMED", "RxNorm"}


def test_only_a_limit_error_is_raised(tmp_path):
    assert "PDF" in inspect(tmp_path, cohort=b"%PDF-1.7")["problem"]["message"]
    with pytest.raises(LimitError):
        inspect_files(Files(tmp_path).save(cohort=EXPORT), limits=ReadLimits(max_bytes=10))


def test_the_summary_of_rejected_files_has_every_count_and_the_reason(tmp_path):
    def inspect(table, **options):
        return inspect_files(Files(tmp_path).save(cohort=table), TrainingConfig(**options))

    table = "patient_id,label,A,B\np,1,2,0\nq,0,0,1\nr,,1,1\n"
    accepted = inspect(table)["summary"]
    counts = accepted.keys() - {"unsure", "unanswered", "agreement"}
    assert "problem" not in accepted

    unreadable = inspect(table + "s,0,many,1\n")
    assert unreadable["summary"] == dict.fromkeys(counts) | {
        "layout": "wide",
        "problem": unreadable["problem"]["message"],
    }

    read_but_rejected = inspect(table, anchors=["C"])["summary"]
    assert read_but_rejected.keys() == counts | {"problem"}
    assert [read_but_rejected[name] for name in ("rows", "labelled", "positives")] == [3, 2, 1]
    assert (read_but_rejected["codes"], "'C'" in read_but_rejected["problem"]) == (None, True)
