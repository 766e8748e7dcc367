import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from score_ehr.errors import CohortError, LimitError
from score_ehr.io.cohort_files import ReadLimits
from score_ehr.persistence.archive import FORMAT
from score_ehr.scoring.phenotype_model import PhenotypeModel
from tests.score_ehr.workflows.support import patient


def members_of(model):
    with zipfile.ZipFile(io.BytesIO(model.to_bytes())) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load(members, **options):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return PhenotypeModel.from_bytes(content.getvalue(), **options)


def npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


def test_a_loaded_model_is_the_same_model(model):
    loaded = PhenotypeModel.from_bytes(model.to_bytes())
    patients = [patient(row) for row in range(5)]
    assert loaded.score_patients(patients, explain=True) == model.score_patients(
        patients, explain=True
    )
    assert (loaded.report, loaded.lineage) == (model.report, model.lineage)
    assert loaded.expected_inputs() == model.expected_inputs()
    assert loaded.to_bytes() == model.to_bytes()


def test_a_model_file_holds_no_patient_rows(model):
    members = members_of(model)
    manifest = members.pop("model.json").decode()
    assert not any(patient(row).patient_id in manifest for row in range(300))
    sizes = {size for data in members.values() for size in np.load(io.BytesIO(data)).shape}
    assert sizes
    assert not sizes & {300, 80}  # all rows, and the labelled ones


MANIFEST_FAULTS = {
    "newer": (lambda m: m.update(format=FORMAT + 1), "newer score-ehr"),
    "missing code": (lambda m: m["codes"].pop(0), "model"),
    "duplicate code": (lambda m: m["codes"].append(m["codes"][0]), "listed twice"),
    "unknown anchor": (lambda m: m["anchors"].append("X"), "anchor"),
    "missing covariate": (lambda m: m["covariates"].pop(), "covariates"),
    "missing level": (lambda m: m["covariates"][2]["levels"].pop(), "one mean"),
    "nan": (lambda m: m["report"].update(extra=float("nan")), "finite"),
    "missing figures": (lambda m: m["report"].pop("threshold"), "report.threshold"),
    "markup for a figure": (
        lambda m: m["report"]["performance"]["auc"].update(low="<b>"),
        "auc.low",
    ),
    "threshold": (lambda m: m["score"].update(threshold=7), "threshold"),
    "config": (lambda m: m["config"].update(model="../x"), "config.model"),
    "lineage": (lambda m: m["lineage"].pop("seed"), "lineage.seed"),
}


@pytest.mark.parametrize("name", MANIFEST_FAULTS)
def test_a_faulty_manifest_is_refused(model, name):
    change, cause = MANIFEST_FAULTS[name]
    members = members_of(model)
    manifest = json.loads(members["model.json"])
    change(manifest)
    with pytest.raises(CohortError, match=cause) as caught:
        load(members | {"model.json": json.dumps(manifest)})
    assert caught.value.field == "model"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("arrays/b.npy", npy(np.array([print], dtype=object)), "not an array of numbers"),
        (
            "arrays/b.npy",
            npy(np.zeros(1)).replace(b"(1,), }" + b" " * 11, b"(999999999999,), }"),
            "numbers",
        ),
        ("arrays/Lambda.npy", npy(-np.eye(6)), "Lambda"),
        ("arrays/Lambda.npy", npy(np.full((6, 6), np.nan)), "Lambda"),
        ("run.py", b"", "not part of a model"),
        ("model.json", b"[" * 100_000, "not JSON"),
    ],
    ids=["pickle", "false size", "indefinite", "nan", "unexpected file", "nesting"],
)
def test_a_faulty_member_is_refused(model, name, content, cause):
    with pytest.raises(CohortError, match=cause):
        load(members_of(model) | {name: content})


@pytest.mark.parametrize("limits", [ReadLimits(max_bytes=1000), ReadLimits(max_codes=3)])
def test_a_model_file_meets_the_limits(model, limits):
    with pytest.raises(LimitError):
        load(members_of(model), limits=limits)


@given(place=st.floats(0, 1), patch=st.binary(min_size=1, max_size=4))
def test_a_damaged_file_is_refused_or_unharmed(model, place, patch):
    content = bytearray(model.to_bytes())
    start = int(place * len(content))
    content[start : start + len(patch)] = patch
    try:
        loaded = PhenotypeModel.from_bytes(bytes(content))
    except CohortError:
        return
    assert loaded.to_bytes() == model.to_bytes()
